//! One CAN bus as topics, without I/O.

use std::collections::VecDeque;
use std::time::Instant;

use serde::Deserialize;
use serde_json::json;

use super::signals::Signals;
use crate::can::dbc::Decoder;
use crate::can::log::Line;
use crate::can::{Frame, Timestamp, take_echoed};
use crate::client::BusName;
use crate::gateway::Counters;
use crate::gateway::bus::{Call, CallError, CallId, Payload, Port, Topic};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "{\"frame\":\"123#DEAD\"}")]
struct SendRequest {
    frame: String,
}

/// A frame that has gone to the hub for a call.
struct Sent {
    call: CallId,
    frame: Frame,
    deadline: Instant,
}

pub(super) struct Topics {
    port: Port,
    /// `agent/interface`.
    name: String,
    root: Topic,
    frame_topic: Topic,
    decoder: Option<Decoder>,
    signals: Signals,
    writable: bool,
    /// Why the bus cannot be used, unless it can.
    outage: Option<String>,
    /// Oldest first. The topic bus bounds the calls.
    awaiting_echo: VecDeque<Sent>,
    frames: u64,
    sent: u64,
    sends_refused: u64,
    sends_unconfirmed: u64,
}

impl Topics {
    pub(super) fn new(port: Port, bus: &BusName, decoder: Option<Decoder>, writable: bool) -> Self {
        let root = Topic::new(["can", bus.agent(), bus.interface()]);
        port.serve(&(&root.child("send")).into());
        let mut topics = Self {
            port,
            name: bus.to_string(),
            frame_topic: root.child("frame"),
            signals: Signals::new(root.child("signal")),
            root,
            decoder,
            writable,
            outage: None,
            awaiting_echo: VecDeque::new(),
            frames: 0,
            sent: 0,
            sends_refused: 0,
            sends_unconfirmed: 0,
        };
        topics.handle_offline("not connected yet");
        topics
    }

    pub(super) fn handle_online(&mut self) {
        self.outage = None;
        self.port.retain(&self.root.child("state"), Payload::json(json!({"online": true})));
    }

    pub(super) fn handle_offline(&mut self, reason: &str) {
        self.handle_gap();
        for sent in self.awaiting_echo.drain(..) {
            self.sends_unconfirmed += 1;
            let problem = format!("offline: the frame may or may not have been sent: {reason}");
            self.port.reply(sent.call, Err(CallError::Failed(problem)));
        }
        self.outage = Some(reason.to_owned());
        self.port
            .retain(&self.root.child("state"), Payload::json(json!({"online": false, "reason": reason})));
    }

    /// Publishes a frame, and tells how many messages that made. `own` marks the echo of one of ours.
    pub(super) fn handle_frame(&mut self, frame: &Frame, time: Timestamp, own: bool) -> usize {
        self.frames += 1;
        if own {
            self.confirm(frame, time);
        }
        let decoded = self.decoder.as_mut().and_then(|decoder| decoder.decode(&self.name, Some(time), frame));
        if self.port.is_wanted(&self.frame_topic) {
            let mut json = Vec::new();
            Line { time: Some(time), interface: &self.name, frame, decoded: decoded.as_ref() }
                .write_json_object(&mut json);
            self.port.publish(&self.frame_topic, Payload::bytes(&json));
        }
        1 + decoded.map_or(0, |decoded| self.signals.publish(&self.port, &decoded, time))
    }

    /// Frames of the bus were missed.
    pub(super) fn handle_gap(&mut self) {
        self.decoder.iter_mut().for_each(|decoder| decoder.interrupt(&self.name));
    }

    /// Serves the waiting calls. `send` hands a frame to the hub, or says why it cannot.
    pub(super) fn serve(&mut self, now: Instant, mut send: impl FnMut(&Frame) -> Result<(), CallError>) {
        let before = self.awaiting_echo.len();
        self.awaiting_echo.retain(|sent| now < sent.deadline);
        self.sends_unconfirmed += (before - self.awaiting_echo.len()) as u64;
        while let Some(call) = self.port.next_call() {
            match self.frame_of(&call).and_then(|frame| send(&frame).map(|()| frame)) {
                Ok(frame) => {
                    self.awaiting_echo.push_back(Sent { call: call.id, frame, deadline: call.deadline })
                }
                Err(error) => {
                    self.sends_refused += 1;
                    self.port.reply(call.id, Err(error));
                }
            }
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.awaiting_echo.iter().map(|sent| sent.deadline).min()
    }

    pub(super) fn report(&self, counters: &mut Counters) {
        counters.gauge("online", self.outage.is_none().into());
        counters.count("frames", self.frames);
        counters.count("sent", self.sent);
        counters.count("sends_refused", self.sends_refused);
        counters.dropped("send_unconfirmed", self.sends_unconfirmed);
        counters.dropped("j1939_transfers", self.decoder.as_ref().map_or(0, Decoder::incomplete_transfers));
        self.signals.report(counters);
    }

    fn frame_of(&self, call: &Call) -> Result<Frame, CallError> {
        if !self.writable {
            return Err(CallError::failed("read_only: this [[can]] section does not say `writable = true`"));
        }
        let frame = call.payload.parse::<SendRequest>()?.frame.parse::<Frame>();
        let frame = frame.map_err(|error| CallError::failed(format_args!("bad_request: {error}")))?;

        self.outage
            .as_ref()
            .map_or(Ok(frame), |reason| Err(CallError::failed(format_args!("offline: {reason}"))))
    }

    fn confirm(&mut self, echo: &Frame, time: Timestamp) {
        if let Some(sent) = take_echoed(&mut self.awaiting_echo, echo, |sent| &sent.frame) {
            self.sent += 1;
            self.port.reply(sent.call, Ok(Payload::json(json!({"time": time.as_secs_f64()}))));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::bus::{CALL_TIMEOUT, TopicBus};

    const TIME: Timestamp = Timestamp::from_micros(1_500_000);

    /// A bus that is online, with a call made for each of `frames`.
    fn sending(frames: &[&str], now: Instant) -> (Topics, Port, Vec<CallId>) {
        let bus = TopicBus::default();
        let (mut topics, caller) =
            (Topics::new(bus.port(), &"a#/b".parse().unwrap(), None, true), bus.port());
        topics.handle_online();
        let send = "can/a%23/b/send".parse().unwrap();
        let call = |frame| caller.call(&send, Payload::json(json!({"frame": frame})), now + CALL_TIMEOUT);
        let calls = frames.iter().map(call).collect();
        topics.serve(now, |_| Ok(()));
        (topics, caller, calls)
    }

    #[test]
    fn only_our_own_echo_of_the_same_frame_answers_a_call() {
        let (mut topics, caller, calls) = sending(&["123#01", "123#02", "123#02"], Instant::now());
        topics.handle_frame(&"123#01".parse().unwrap(), TIME, false);
        topics.handle_frame(&"00000123#01".parse().unwrap(), TIME, true);
        topics.handle_frame(&"123#02".parse().unwrap(), TIME, true);
        assert_eq!(caller.next_reply(), Some((calls[1], Ok(Payload::bytes(br#"{"time":1.5}"#)))));
        assert_eq!(caller.next_reply(), None);
    }

    #[test]
    fn a_frame_without_an_echo_is_never_a_success() {
        let (mut topics, caller, _) = sending(&["123#01"], Instant::now());
        topics.handle_offline("the hub left");
        assert!(caller.next_reply().unwrap().1.unwrap_err().to_string().contains("may or may not"));
        let (mut topics, _, _) = sending(&["123#01"], Instant::now());
        topics.serve(topics.next_wake().unwrap(), |_| Ok(()));
        assert_eq!((topics.sends_unconfirmed, topics.next_wake()), (1, None));
    }
}
