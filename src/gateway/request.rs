//! Calls for protocols that have none: a publish to a call's topic makes it, and `TOPIC/reply` answers.

use std::collections::HashMap;
use std::time::Instant;

use super::bus::{Answer, CALL_TIMEOUT, CallId, Payload, Port, Topic};

const REPLY: &str = "reply";

/// The calls that await their replies. The bus bounds their number.
#[derive(Default)]
pub(super) struct Requests(HashMap<CallId, Topic>);

impl Requests {
    /// A reply is never a call, or two gateways that serve `rpc/#` would answer each other for ever.
    pub(super) fn is_call(port: &Port, topic: &Topic) -> bool {
        port.is_served(topic) && topic.as_str().rsplit('/').next() != Some(REPLY)
    }

    pub(super) fn call(&mut self, port: &Port, topic: &Topic, payload: &[u8], now: Instant) {
        self.0.insert(port.call(topic, Payload::bytes(payload), now + CALL_TIMEOUT), topic.clone());
    }

    /// A topic, and the JSON to publish there.
    pub(super) fn next_reply(&mut self, port: &Port) -> Option<(Topic, String)> {
        let (call, answer) = port.next_reply()?;
        Some(Self::reply(&self.0.remove(&call)?, answer))
    }

    /// Where and how a call to `topic` is answered.
    pub(super) fn reply(topic: &Topic, answer: Answer) -> (Topic, String) {
        let json = match answer {
            Ok(payload) => format!(r#"{{"ok":true,"payload":{}}}"#, payload.to_json()),
            Err(error) => serde_json::json!({"ok": false, "err": error.to_string()}).to_string(),
        };
        (topic.child(REPLY), json)
    }
}
