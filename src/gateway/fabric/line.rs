//! The messages, one to a line. Reading forgives what real peers send, and writing suits the strictest.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::gateway::bus::{Answer, CallError, Pattern, Payload, Topic};

pub(super) const VERSION: i64 = 1;
/// A longer timeout is not taken seriously.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(600);
/// Each costs a walk through the retained values.
const MAX_WANTED_PATTERNS: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Line {
    Hello { from: Greeting, peer: Option<String>, wants: Option<Wants> },
    HelloAck { from: Greeting, ok: bool },
    Ping { ts: Option<i64>, sid: Option<String> },
    Pong { ts: Option<i64>, sid: Option<String> },
    Pub { topic: Topic, payload: Payload, retain: bool },
    Unretain { topic: Topic },
    Call { id: String, topic: Topic, payload: Payload, timeout: Option<Duration> },
    Reply { corr: String, answer: Answer },
}

/// Who is speaking.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Greeting {
    pub(super) node: String,
    pub(super) sid: String,
    pub(super) proto: i64,
}

/// Our own entry in `caps`, under `wants`, by which a client of the gateway's socket chooses its topics.
#[derive(Debug, Clone, PartialEq, Deserialize)]
pub(crate) struct Wants {
    pub(crate) topics: Vec<Pattern>,
    /// Only the retained values, all of which come before the `hello_ack`.
    #[serde(default)]
    pub(crate) once: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum LineError {
    #[error("a line is not a JSON object with a string `t`")]
    NotAMessage,
    #[error(
        "a line has `type` instead of `t`: the peer speaks the later fabric protocol, which is not supported"
    )]
    NewerPeer,
    #[error("a line has an unknown `t`")]
    UnknownType,
    #[error("bad_message: `{field}` must be {expected}")]
    Malformed {
        field: &'static str,
        expected: &'static str,
        /// The id of a call, which is owed a reply even so.
        call: Option<String>,
    },
}

/// Every key of every message. A null counts as absent.
#[derive(Deserialize)]
struct Fields {
    t: Option<String>,
    #[serde(rename = "type")]
    newer_type: Field,
    node: Field,
    peer: Field,
    sid: Field,
    proto: Field,
    caps: Field,
    ok: Field,
    ts: Field,
    topic: Field,
    payload: Field,
    retain: Field,
    id: Field,
    timeout_ms: Field,
    corr: Field,
    err: Field,
}

type Field = Option<Box<RawValue>>;

impl Line {
    pub(crate) fn parse(line: &[u8]) -> Result<Self, LineError> {
        let fields =
            serde_json::from_slice::<Fields>(line).ok().filter(|_| line.trim_ascii().starts_with(b"{"));
        let fields = fields.ok_or(LineError::NotAMessage)?;
        let (ts, sid) = (|| integer(&fields.ts), || read(&fields.sid).filter(|sid: &String| !sid.is_empty()));
        Ok(match fields.t.as_deref() {
            Some("hello") => Self::Hello {
                from: fields.greeting()?,
                peer: fields.peer.as_ref().map(|_| name(&fields.peer, "peer")).transpose()?,
                wants: fields.wants()?,
            },
            Some("hello_ack") => {
                Self::HelloAck { from: fields.greeting()?, ok: flag(&fields.ok, "ok", Some(true))? }
            }
            Some("ping") => Self::Ping { ts: ts(), sid: sid() },
            Some("pong") => Self::Pong { ts: ts(), sid: sid() },
            Some("pub") => Self::Pub {
                topic: fields.topic()?,
                payload: fields.payload(),
                retain: flag(&fields.retain, "retain", Some(false))?,
            },
            Some("unretain") => Self::Unretain { topic: fields.topic()? },
            Some("call") => fields.call()?,
            Some("reply") => Self::Reply { corr: name(&fields.corr, "corr")?, answer: fields.answer()? },
            Some(_) => return Err(LineError::UnknownType),
            None if fields.newer_type.is_some() => return Err(LineError::NewerPeer),
            None => return Err(LineError::NotAMessage),
        })
    }

    /// The text, without its line feed.
    pub(crate) fn encode(&self) -> String {
        let head = match self {
            Self::Hello { from, peer, wants } => {
                let mut caps = json!({"pub": true, "call": true});
                if let Some(Wants { topics, once }) = wants {
                    caps["wants"] = json!({"topics": topics.iter().map(Pattern::as_str).collect::<Value>(), "once": once});
                }
                json!({"t": "hello", "node": from.node, "peer": peer, "sid": from.sid, "proto": from.proto, "caps": caps})
            }
            Self::HelloAck { from, ok } => {
                json!({"t": "hello_ack", "node": from.node, "sid": from.sid, "proto": from.proto, "ok": ok})
            }
            Self::Ping { ts, sid } => json!({"t": "ping", "ts": ts, "sid": sid}),
            Self::Pong { ts, sid } => json!({"t": "pong", "ts": ts, "sid": sid}),
            Self::Pub { topic, payload, retain } => {
                return format!(
                    r#"{{"t":"pub","topic":{},"payload":{},"retain":{retain}}}"#,
                    tokens(topic),
                    payload.to_json()
                );
            }
            Self::Unretain { topic } => json!({"t": "unretain", "topic": tokens(topic)}),
            Self::Call { id, topic, payload, timeout } => {
                let (id, topic, payload) = (json!(id), tokens(topic), payload.to_json());
                let millis = timeout.map(|timeout| timeout.as_micros().div_ceil(1000).max(1));
                let timeout = millis.map(|millis| format!(r#","timeout_ms":{millis}"#)).unwrap_or_default();
                return format!(r#"{{"t":"call","id":{id},"topic":{topic},"payload":{payload}{timeout}}}"#);
            }
            Self::Reply { corr, answer: Ok(payload) } => {
                return format!(
                    r#"{{"t":"reply","corr":{},"ok":true,"payload":{}}}"#,
                    json!(corr),
                    payload.to_json()
                );
            }
            Self::Reply { corr, answer: Err(error) } => {
                json!({"t": "reply", "corr": corr, "ok": false, "err": error.to_string()})
            }
        };
        without_nulls(head).to_string()
    }
}

impl Fields {
    fn greeting(&self) -> Result<Greeting, LineError> {
        let proto = if self.proto.is_some() { integer(&self.proto) } else { Some(VERSION) };
        let proto = proto.ok_or(malformed("proto", "a whole number"))?;
        Ok(Greeting { node: name(&self.node, "node")?, sid: name(&self.sid, "sid")?, proto })
    }

    fn wants(&self) -> Result<Option<Wants>, LineError> {
        let wants = read::<Value>(&self.caps).and_then(|mut caps| caps.get_mut("wants").map(Value::take));
        let is_modest = |wants: &Wants| wants.topics.len() <= MAX_WANTED_PATTERNS;
        let fault = || malformed("caps.wants", "an object whose `topics` are 64 patterns at most");
        wants.map(|wants| serde_json::from_value(wants).ok().filter(is_modest).ok_or_else(fault)).transpose()
    }

    fn topic(&self) -> Result<Topic, LineError> {
        let names = read::<Vec<String>>(&self.topic).filter(|names| !names.is_empty());
        let topic = names.map(Topic::new).filter(|topic| can_carry(topic) && topic.is_within_limits());
        topic.ok_or(malformed("topic", "1 to 32 non-empty strings, of 1024 bytes at most"))
    }

    fn payload(&self) -> Payload {
        Payload::bytes(self.payload.as_deref().map_or("null", RawValue::get).as_bytes())
    }

    fn call(&self) -> Result<Line, LineError> {
        let id = name(&self.id, "id")?;
        let Some(topic) = self.topic().ok().filter(is_concrete) else {
            let expected = "1 to 32 non-empty strings, none of them a wildcard";
            return Err(LineError::Malformed { field: "topic", expected, call: Some(id) });
        };
        let timeout = read::<f64>(&self.timeout_ms)
            .filter(|millis| (1.0..=MAX_TIMEOUT.as_millis() as f64).contains(millis))
            .map(|millis| Duration::from_millis(millis as u64));
        Ok(Line::Call { id, topic, payload: self.payload(), timeout })
    }

    fn answer(&self) -> Result<Answer, LineError> {
        if flag(&self.ok, "ok", None)? {
            return Ok(Ok(self.payload()));
        }
        Ok(Err(CallError::Failed(read(&self.err).unwrap_or_else(|| "call failed".to_owned()))))
    }
}

/// Fabric has no empty token.
pub(super) fn can_carry(topic: &Topic) -> bool {
    topic.names().all(|name| !name.is_empty())
}

/// Whether a peer could take no token for a wildcard, as a call requires.
pub(super) fn is_concrete(topic: &Topic) -> bool {
    topic.names().all(|name| !matches!(&*name, "" | "+" | "#"))
}

fn tokens(topic: &Topic) -> Value {
    topic.names().collect()
}

fn without_nulls(mut message: Value) -> Value {
    if let Some(fields) = message.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    message
}

fn read<T: DeserializeOwned>(field: &Field) -> Option<T> {
    serde_json::from_str(field.as_ref()?.get()).ok()
}

/// Lua writes large integers as floats.
fn integer(field: &Field) -> Option<i64> {
    read(field)
        .or_else(|| read::<f64>(field).filter(|number| number.fract() == 0.0).map(|number| number as i64))
}

fn name(field: &Field, key: &'static str) -> Result<String, LineError> {
    read(field).filter(|name: &String| !name.is_empty()).ok_or(malformed(key, "a non-empty string"))
}

fn flag(field: &Field, key: &'static str, default: Option<bool>) -> Result<bool, LineError> {
    if field.is_some() { read(field) } else { default }.ok_or(malformed(key, "true or false"))
}

fn malformed(field: &'static str, expected: &'static str) -> LineError {
    LineError::Malformed { field, expected, call: None }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(mut input: &[u8]) {
    let mut framer = super::framer::Framer::new(4096);
    while let Some(line) = framer.next(&mut input) {
        let Some(message) = line.ok().and_then(|line| Line::parse(&line).ok()) else { continue };
        let text = message.encode();
        assert!(!text.contains(['\n', '\r']));
        assert_eq!(Line::parse(text.as_bytes()).map(|again| again.encode()), Ok(text));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every example line of the specification.
    const EXAMPLES: [&str; 17] = [
        r#"{"t":"hello","node":"cm5-local","peer":"mcu-1","sid":"9e3b...","proto":1,"caps":{"pub":true,"call":true}}"#,
        r#"{"t":"hello_ack","node":"mcu-1","sid":"a12f...","proto":1,"ok":true}"#,
        r#"{"t":"ping","ts":1712345678,"sid":"9e3b..."}"#,
        r#"{"t":"pong","ts":1712345678,"sid":"a12f..."}"#,
        r#"{"t":"pub","topic":["state","mcu","health"],"payload":{"ok":true},"retain":false}"#,
        r#"{"t":"unretain","topic":["state","mcu","health"]}"#,
        r#"{"t":"call","id":"f6a2...","topic":["rpc","hal","read_state"],"payload":{"ns":"config","key":"services"},"timeout_ms":5000}"#,
        r#"{"t":"reply","corr":"f6a2...","ok":true,"payload":{"found":true,"data":"..."}}"#,
        r#"{"t":"reply","corr":"f6a2...","ok":false,"err":"timeout"}"#,
        r#"{"t":"call","id":"...","topic":["rpc","mcu","reboot_to_bootloader"],"payload":{"reason":"update"},"timeout_ms":5000}"#,
        r#"{"t":"call","id":"...","topic":["rpc","hal","read_state"],"payload":{"ns":"config","key":"services"},"timeout_ms":5000}"#,
        r#"{"t":"reply","corr":"...","ok":false,"err":"no_route"}"#,
        r#"{"t":"pub","topic":["config","device"],"payload":{"schema":"devicecode.mcu/1","rev":3,"data":{"mode":"normal"}},"retain":true}"#,
        r#"{"t":"pub","topic":["state","mcu","health"],"payload":{"ok":true,"temp_c":41.2},"retain":true}"#,
        r#"{"t":"pub","topic":["state","net","link","wan0"],"payload":null,"retain":false}"#,
        r#"{"t":"call","id":"1234","topic":["rpc","mcu","reboot_to_bootloader"],"payload":{"reason":"update"},"timeout_ms":5000}"#,
        r#"{"t":"reply","corr":"1234","ok":true,"payload":{"accepted":true}}"#,
    ];

    #[test]
    fn every_example_is_read_and_written_back_byte_for_byte() {
        for example in EXAMPLES {
            assert_eq!(Line::parse(example.as_bytes()).unwrap().encode(), example);
        }
    }

    #[test]
    fn the_habits_of_real_peers_are_understood() {
        for (given, plain) in [
            (
                "{\"sid\":\"s\",\"x\":[],\"ts\":1.7123456781235e+15,\"t\":\"ping\"}\r",
                r#"{"t":"ping","ts":1712345678123500,"sid":"s"}"#,
            ),
            (
                r#"{"t":"pub","topic":["a\/b","+"]}"#,
                r#"{"t":"pub","topic":["a/b","+"],"payload":null,"retain":false}"#,
            ),
            (
                r#"{"t":"hello_ack","node":"n","sid":"s"}"#,
                r#"{"t":"hello_ack","node":"n","sid":"s","proto":1,"ok":true}"#,
            ),
            (r#"{"t":"reply","corr":"1","ok":true}"#, r#"{"t":"reply","corr":"1","ok":true,"payload":null}"#),
            (
                r#"{"t":"call","id":"1","topic":["a"],"timeout_ms":250.0}"#,
                r#"{"t":"call","id":"1","topic":["a"],"payload":null,"timeout_ms":250}"#,
            ),
            (
                r#"{"t":"call","id":"1","topic":["a"],"timeout_ms":1e300}"#,
                r#"{"t":"call","id":"1","topic":["a"],"payload":null}"#,
            ),
            (
                r#"{"t":"call","id":"1","topic":["a"],"timeout_ms":0}"#,
                r#"{"t":"call","id":"1","topic":["a"],"payload":null}"#,
            ),
        ] {
            assert_eq!(Line::parse(given.as_bytes()).unwrap().encode(), plain);
        }
    }

    #[test]
    fn each_fault_is_named() {
        let topics = vec!["#"; MAX_WANTED_PATTERNS + 1];
        let greedy =
            json!({"t": "hello", "node": "n", "sid": "s", "caps": {"wants": {"topics": topics}}}).to_string();
        for (line, words) in [
            ("boot ok", "not a JSON object"),
            (&greedy, "64 patterns"),
            (r#"{"t":7}"#, "not a JSON object"),
            (r#"{"type":"hello","proto":"fabric-jsonl/1"}"#, "later fabric protocol"),
            (r#"{"t":"chunk"}"#, "unknown `t`"),
            (r#"{"t":"pub","topic":"a/b"}"#, "`topic`"),
            (r#"{"t":"pub","topic":{}}"#, "`topic`"),
            (r#"{"t":"pub","topic":["a",""]}"#, "`topic`"),
            (r#"{"t":"pub","topic":["a"],"retain":1}"#, "`retain`"),
            (r#"{"t":"call","id":"1","topic":["a","+"]}"#, "wildcard"),
            (r#"{"t":"reply","corr":"1"}"#, "`ok`"),
            (r#"{"t":"hello","node":"n"}"#, "`sid`"),
        ] {
            let error = Line::parse(line.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(words), "{line}: {error}");
        }
    }

    proptest::proptest! {
        #[test]
        fn damaged_lines_are_refused_or_survive_a_round_trip(
            example in proptest::sample::select(&EXAMPLES[..]),
            place: proptest::sample::Index,
            removed in 0..4_usize,
            inserted in "[ -~\r\té]{0,3}",
        ) {
            let (before, after) = example.split_at(place.index(example.len()));
            fuzz(format!("{before}{inserted}{}\n", after.get(removed..).unwrap_or("")).as_bytes());
        }
    }
}
