//! Messages and calls between the bus and the peer, under the link's rules.

use std::time::{Duration, Instant};

use super::FabricSession;
use crate::gateway::bus::{Answer, CALL_TIMEOUT, Call, CallError, Kind, Message, Payload, Topic};
use crate::gateway::fabric::line::{self, Line, Wants};

impl FabricSession {
    /// The first rule that matches decides. No payload means a removal.
    pub(super) fn import(&mut self, remote: &Topic, payload: Option<Payload>, retain: bool) {
        if self.stranger {
            self.stats.wrong_peer += 1;
            return;
        }
        let Some(local) = self.settings.import.iter().find_map(|rule| rule.inward(remote)) else {
            self.stats.not_imported += 1;
            return log::debug!("fabric {}: no rule imports {remote}", self.settings.name);
        };
        if retain {
            self.export.forget(&local);
        }
        match payload {
            Some(payload) if retain => self.port.retain(&local, payload),
            Some(payload) => self.port.publish(&local, payload),
            None => self.port.unretain(&local),
        }
    }

    pub(super) fn resume_exports(&mut self) {
        match &self.wants {
            Some(Wants { topics, once: true }) => {
                self.export.pause(&self.port);
                topics.iter().for_each(|pattern| self.port.replay(pattern));
            }
            Some(Wants { topics, once: false }) => self.export.resume(&self.port, topics),
            None => {
                let patterns: Vec<_> = self.settings.export.iter().map(|rule| rule.local().clone()).collect();
                self.export.resume(&self.port, &patterns);
            }
        }
    }

    pub(super) fn next_export(&mut self, now: Instant) -> Option<String> {
        while self.exported.is_empty() {
            let message = self.export.next(&self.port)?;
            self.encode_export(&message, now);
        }
        self.exported.pop_front()
    }

    /// Every rule that matches sends.
    fn encode_export(&mut self, message: &Message, now: Instant) {
        for topic in self.settings.clone().export.iter().filter_map(|rule| rule.outward(&message.topic)) {
            match self.encode_message(topic, message) {
                Ok(line) => self.exported.push_back(line),
                Err(why) => {
                    self.stats.unsendable += 1;
                    self.warn(format_args!("cannot export {}: {why}", message.topic), now);
                }
            }
        }
    }

    fn encode_message(&self, topic: Topic, message: &Message) -> Result<String, &'static str> {
        if !line::can_carry(&topic) {
            return Err("it has an empty token");
        }
        if !self.is_for_client() && !line::is_concrete(&topic) {
            return Err("the peer would take a token `+` or `#` for a wildcard");
        }
        let line = match message.kind {
            Kind::Removed => Line::Unretain { topic },
            kind => Line::Pub { topic, payload: message.payload.clone(), retain: kind != Kind::Plain },
        };
        self.fitting(&line).ok_or("its line is over `max_line`")
    }

    pub(super) fn handle_call(
        &mut self,
        id: String,
        remote: &Topic,
        payload: Payload,
        timeout: Option<Duration>,
        now: Instant,
    ) {
        self.stats.calls_in += 1;
        if !self.is_for_client() && !self.is_ready() {
            return self.send_reply(id, Err(CallError::failed("no_session: send hello first")));
        }
        let Some(local) = self.settings.call_in.iter().find_map(|rule| rule.inward(remote)) else {
            return self.send_reply(id, Err(CallError::NoRoute));
        };
        let left = timeout.unwrap_or(CALL_TIMEOUT).saturating_sub(self.input_delay);
        if left.is_zero() {
            self.stats.stale_call += 1;
            return self.send_reply(id, Err(CallError::Stale));
        }
        // A peer that restarts with its old `sid` counts its ids afresh, and must not get an old reply.
        self.calls_in.retain(|_, earlier| *earlier != id);
        let call = self.port.call(&local, payload, now + left);
        self.calls_in.insert(call, id);
        self.exchange_calls(now);
    }

    pub(super) fn handle_reply(&mut self, corr: &str, answer: Answer) {
        match self.calls_out.remove(corr) {
            Some(call) => self.port.reply(call.id, answer),
            None => self.stats.late_reply += 1,
        }
    }

    pub(super) fn exchange_calls(&mut self, now: Instant) {
        while let Some((call, answer)) = self.port.next_reply() {
            match self.calls_in.remove(&call) {
                Some(id) => self.send_reply(id, answer),
                None => self.stats.late_reply += 1,
            }
        }
        // The bus answers `timeout` for these.
        self.calls_out.retain(|_, call| now < call.deadline);
        self.calls_waiting.retain(|call| now < call.deadline);
        while let Some(call) = self.port.next_call() {
            if self.is_ready() {
                self.calls_waiting.push_back(call);
            } else {
                self.port
                    .reply(call.id, Err(CallError::failed("link_down: there is no session with the peer")));
            }
        }
    }

    pub(super) fn next_call(&mut self, now: Instant) -> Option<String> {
        while let Some(call) = self.calls_waiting.pop_front() {
            match self.encode_call(&call, now) {
                Ok(line) => {
                    self.stats.calls_out += 1;
                    self.calls_out.insert(self.wire_id(&call), call);
                    return Some(line);
                }
                Err(error) => self.port.reply(call.id, Err(error)),
            }
        }
        None
    }

    fn encode_call(&self, call: &Call, now: Instant) -> Result<String, CallError> {
        let left = call.deadline.checked_duration_since(now).ok_or(CallError::Timeout)?;
        let topic = self.settings.call_out.iter().find_map(|rule| rule.outward(&call.topic));
        let topic = topic.filter(line::is_concrete).ok_or(CallError::NoRoute)?;
        let line =
            Line::Call { id: self.wire_id(call), topic, payload: call.payload.clone(), timeout: Some(left) };
        self.fitting(&line).ok_or_else(|| self.too_large("call"))
    }

    /// With part of our `sid` in it, so that a reply meant for an earlier process matches nothing.
    fn wire_id(&self, call: &Call) -> String {
        format!("{:.8}-{}", self.sid, call.id)
    }

    pub(super) fn send_reply(&mut self, corr: String, answer: Answer) {
        let reply = self.fitting(&Line::Reply { corr: corr.clone(), answer });
        match reply.or_else(|| self.fitting(&Line::Reply { corr, answer: Err(self.too_large("reply")) })) {
            Some(line) => self.urgent.push_back(line),
            None => self.stats.unsendable += 1,
        }
    }

    /// Fails our calls and forgets the peer's, with whatever was about to be said to it.
    pub(super) fn abandon_calls(&mut self, reason: &str) {
        for call in self.calls_out.drain().map(|(_, call)| call).chain(self.calls_waiting.drain(..)) {
            self.port.reply(call.id, Err(CallError::failed(reason)));
        }
        self.calls_in.clear();
        self.stats.session_ended += self.urgent.drain(..).count() as u64;
    }

    fn fitting(&self, line: &Line) -> Option<String> {
        Some(line.encode()).filter(|line| line.len() <= self.settings.max_line)
    }

    fn too_large(&self, what: &str) -> CallError {
        CallError::failed(format_args!(
            "too_large: the {what} is over the limit of {} bytes",
            self.settings.max_line
        ))
    }
}
