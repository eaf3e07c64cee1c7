//! One end of a link, without I/O: bytes and the time go in, and lines come out in order of urgency.
//!
//! This file keeps the session alive. `routing` carries messages and calls over it.

mod routing;
mod settings;
mod stats;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub(super) use settings::{Liveness, Rule, Settings};
pub(super) use stats::Stats;

use super::framer::{Framer, Oversize};
use super::line::{Greeting, Line, LineError, VERSION, Wants};
use crate::base::{Printable, Throttle, clock};
use crate::gateway::bus::{Call, CallError, CallId, Payload, Port, Topic};
use crate::gateway::export::Export;

const BAD_FRAME_LIMIT: usize = 5;
const BAD_FRAME_WINDOW: Duration = Duration::from_secs(30);
/// The pause between the end of a session and the next `hello`.
const RESTART_DELAY: Duration = Duration::from_secs(1);
/// The next `hello` after this many comes with a warning.
const HELLOS_BEFORE_WARNING: u32 = 2;
/// With this many urgent lines unsent, the peer is not heard until it reads.
const MAX_URGENT_LINES: usize = 256;

#[derive(Debug, Clone, PartialEq)]
enum State {
    Opening,
    /// The rules are in force from the moment of the handshake, so there is no `session_up` before this.
    Ready {
        peer_sid: String,
    },
    Down {
        reason: String,
    },
}

pub(super) struct FabricSession {
    settings: Rc<Settings>,
    port: Port,
    /// Where the link's state is retained, through a port of its own so that the link can export it.
    status: Option<(Port, Topic)>,
    state: State,
    sid: String,
    /// Somebody other than the configured peer has greeted us, so nothing is imported.
    stranger: bool,
    framer: Framer,
    bad_frames: VecDeque<Instant>,
    /// How long the bytes now being received may have waited unread.
    pub(super) input_delay: Duration,

    started: Instant,
    next_hello: Option<Instant>,
    unanswered_hellos: u32,
    last_heard: Instant,
    last_sent: Instant,
    last_ping: Instant,

    /// The handshake, heartbeats and replies, which go before all else.
    urgent: VecDeque<String>,
    /// Local calls that wait for the wire. The bus bounds these and the next two.
    calls_waiting: VecDeque<Call>,
    /// Calls that the peer is serving, by their id on the wire.
    calls_out: HashMap<String, Call>,
    /// The peer's calls, with its ids for them.
    calls_in: HashMap<CallId, String>,
    export: Export,
    /// The lines of one exported message, which has one for each rule that it matches.
    exported: VecDeque<String>,
    wants: Option<Wants>,
    /// Left to `tick`, so that a burst of greetings costs one replay.
    replay_due: bool,

    stats: Stats,
    warnings: Throttle,
}

impl FabricSession {
    /// A session that is down until `open`.
    pub(super) fn new(
        settings: Rc<Settings>,
        port: Port,
        status: Option<(Port, Topic)>,
        now: Instant,
    ) -> Self {
        settings.call_out.iter().for_each(|rule| port.serve(rule.local()));
        let session = Self {
            framer: Framer::new(settings.max_line),
            settings,
            port,
            status,
            state: State::Down { reason: "not connected yet".to_owned() },
            sid: new_sid(),
            stranger: false,
            bad_frames: VecDeque::new(),
            input_delay: Duration::ZERO,
            started: now,
            next_hello: None,
            unanswered_hellos: 0,
            last_heard: now,
            last_sent: now,
            last_ping: now,
            urgent: VecDeque::new(),
            calls_waiting: VecDeque::new(),
            calls_out: HashMap::new(),
            calls_in: HashMap::new(),
            export: Export::default(),
            exported: VecDeque::new(),
            wants: None,
            replay_due: false,
            stats: Stats::default(),
            warnings: Throttle::default(),
        };
        session.announce();
        session
    }

    /// A transport has come.
    pub(super) fn open(&mut self, now: Instant) {
        self.framer = Framer::new(self.settings.max_line);
        self.stranger = false;
        self.unanswered_hellos = 0;
        self.urgent.clear();
        self.bad_frames.clear();
        self.next_hello = self.settings.liveness.map(|_| now);
        self.enter(State::Opening);
        self.tick(now);
    }

    /// The transport has gone, or cannot be had.
    pub(super) fn close(&mut self, reason: &str, now: Instant) {
        self.end(reason, now);
        self.next_hello = None;
    }

    pub(super) fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready { .. })
    }

    /// Why the session has ended. On a transport that stays, another begins after a rest.
    pub(super) fn failure(&self) -> Option<&str> {
        if let State::Down { reason } = &self.state { Some(reason) } else { None }
    }

    pub(super) fn wants_input(&self) -> bool {
        self.urgent.len() < MAX_URGENT_LINES
    }

    pub(super) fn receive(&mut self, mut bytes: &[u8], now: Instant) {
        while let Some(line) = self.framer.next(&mut bytes) {
            match line {
                Ok(line) if line.trim_ascii().is_empty() => {}
                Ok(line) => match Line::parse(&line) {
                    Ok(line) => self.handle(line, now),
                    Err(error) => self.handle_fault(&error, now),
                },
                Err(Oversize) => {
                    let limit = self.settings.max_line;
                    self.bad_frame(format_args!("a line is over the limit of {limit} bytes"), now);
                }
            }
        }
    }

    /// Runs the timers, and takes calls and replies from the bus.
    pub(super) fn tick(&mut self, now: Instant) {
        if std::mem::take(&mut self.replay_due) && self.is_ready() {
            self.resume_exports();
        }
        self.exchange_calls(now);
        let Some(liveness) = self.settings.liveness else { return };
        if self.next_hello.is_some_and(|due| due <= now) {
            self.next_hello = Some(now + liveness.hello_retry);
            self.send_hello(now);
        } else if self.is_ready() && now >= self.last_heard + liveness.stale {
            self.end(&format!("nothing was heard for {:?}", liveness.stale), now);
        } else if self.is_ready() && now >= self.ping_due(liveness) {
            self.ping(now);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let liveness = self.settings.liveness.filter(|_| self.is_ready());
        let heartbeat =
            liveness.map(|liveness| self.ping_due(liveness).min(self.last_heard + liveness.stale));
        clock::earliest([self.next_hello, heartbeat])
    }

    /// Whether the other end is a client of the gateway's own socket.
    pub(super) fn is_for_client(&self) -> bool {
        self.settings.peer.is_none()
    }

    pub(super) fn owes_replies(&self) -> bool {
        !self.calls_in.is_empty()
    }

    pub(super) fn has_output(&self) -> bool {
        !(self.urgent.is_empty() && self.calls_waiting.is_empty() && self.exported.is_empty())
            || self.export.has_next(&self.port)
    }

    /// The next line, without its line feed. Ask only when the wire has room, so that what waits can
    /// still be overtaken, merged or given up.
    pub(super) fn next_line(&mut self, now: Instant) -> Option<String> {
        let line = if self.wants.as_ref().is_some_and(|wants| wants.once) {
            self.next_export(now).or_else(|| self.urgent.pop_front())
        } else {
            self.urgent.pop_front().or_else(|| self.next_call(now)).or_else(|| self.next_export(now))
        }?;
        self.last_sent = now;
        self.stats.lines_out += 1;
        Some(line)
    }

    pub(super) fn stats(&self) -> Stats {
        let losses = self.port.losses();
        let session_ended = self.stats.session_ended + self.export.abandoned;
        Stats { slow_link: losses.dropped, merged: losses.merged, session_ended, ..self.stats }
    }

    fn handle(&mut self, line: Line, now: Instant) {
        self.stats.lines_in += 1;
        self.last_heard = now;
        match line {
            Line::Hello { from, peer, wants } => self.handle_hello(from, peer.as_deref(), wants, now),
            Line::HelloAck { from, ok } => self.handle_ack(from, ok, now),
            Line::Ping { ts, sid } => {
                self.notice_restart(sid);
                self.send(&Line::Pong { ts: ts.or(Some(self.ts(now))), sid: Some(self.sid.clone()) });
            }
            Line::Pong { sid, .. } => {
                self.notice_restart(sid);
                if self.is_ready() && !self.replay_due {
                    self.export.handle_pong();
                }
            }
            Line::Pub { topic, payload, retain } => self.import(&topic, Some(payload), retain),
            Line::Unretain { topic } => self.import(&topic, None, true),
            Line::Call { id, topic, payload, timeout } => self.handle_call(id, &topic, payload, timeout, now),
            Line::Reply { corr, answer } => self.handle_reply(&corr, answer),
        }
    }

    fn send_hello(&mut self, now: Instant) {
        self.enter(State::Opening);
        if self.unanswered_hellos == HELLOS_BEFORE_WARNING {
            let remedy = "check the wiring and `baud`, and restart the peer's link: \
                          the Lua one stays down once it has heard nothing for 45 s";
            self.warn(format_args!("still opening, since the peer answers no hello; {remedy}"), now);
        }
        self.unanswered_hellos = self.unanswered_hellos.saturating_add(1);
        if self.wants_input() {
            self.send(&Line::Hello { from: self.greeting(), peer: self.settings.peer.clone(), wants: None });
        }
    }

    fn handle_hello(&mut self, from: Greeting, to: Option<&str>, wants: Option<Wants>, now: Instant) {
        if let Some(problem) = self.check_greeting(&from, to) {
            return self.refuse(&problem, now);
        }
        self.wants = wants.filter(|_| self.is_for_client());
        // Even with the old `sid`: some peers use the same one after a restart.
        self.establish(from.sid);
        self.send(&Line::HelloAck { from: self.greeting(), ok: true });
        self.ping(now);
    }

    fn handle_ack(&mut self, from: Greeting, ok: bool, now: Instant) {
        let refusal = (!ok).then(|| "the peer refused the handshake".to_owned());
        if let Some(problem) = self.check_greeting(&from, None).or(refusal) {
            return self.refuse(&problem, now);
        }
        if !matches!(&self.state, State::Ready { peer_sid } if *peer_sid == from.sid) {
            self.establish(from.sid);
            self.ping(now);
        }
    }

    fn check_greeting(&self, from: &Greeting, to: Option<&str>) -> Option<String> {
        let Settings { node, peer, .. } = &*self.settings;
        if from.proto != VERSION {
            return Some(format!("the peer speaks version {}, and only {VERSION} is supported", from.proto));
        }
        let peer = peer.as_ref()?;
        if from.node != *peer {
            return Some(format!("the other end is {:.64}, but `peer` is {peer}", from.node));
        }
        to.filter(|to| to != node).map(|to| format!("the peer is calling {to:.64}, but `node` is {node}"))
    }

    /// Another device may have been plugged in, and must not get the calls meant for ours.
    fn refuse(&mut self, problem: &str, now: Instant) {
        self.stranger = true;
        if self.is_ready() {
            self.end(problem, now);
        }
        self.bad_frame(format_args!("{problem}"), now);
    }

    /// A heartbeat with another `sid` shows a restart whose `hello` was lost.
    fn notice_restart(&mut self, sid: Option<String>) {
        if let (State::Ready { peer_sid }, Some(sid)) = (&self.state, sid)
            && *peer_sid != sid
        {
            self.establish(sid);
        }
    }

    fn establish(&mut self, peer_sid: String) {
        let state = State::Ready { peer_sid };
        if self.state != state {
            if self.is_ready() {
                self.abandon_calls("session_replaced: the peer has restarted");
            }
            self.stats.sessions += 1;
            self.enter(state);
        }
        (self.stranger, self.next_hello, self.unanswered_hellos) = (false, None, 0);
        self.bad_frames.clear();
        self.replay_due = true;
    }

    fn end(&mut self, reason: &str, now: Instant) {
        self.abandon_calls("link_down: the session with the peer has ended");
        self.stats.session_ended += self.exported.drain(..).count() as u64;
        self.export.pause(&self.port);
        self.bad_frames.clear();
        self.sid = new_sid();
        self.next_hello =
            self.settings.liveness.map(|liveness| now + RESTART_DELAY.min(liveness.hello_retry));
        if self.status.is_some() && self.failure() != Some(reason) {
            self.warn(format_args!("down: {reason}"), now);
        }
        self.enter(State::Down { reason: reason.to_owned() });
    }

    fn handle_fault(&mut self, error: &LineError, now: Instant) {
        if let LineError::Malformed { call: Some(id), .. } = error {
            self.send_reply(id.clone(), Err(CallError::failed(error)));
        }
        if *error == LineError::UnknownType {
            self.stats.unknown_type += 1;
            self.warn(format_args!("{error}"), now);
        } else {
            self.bad_frame(format_args!("{error}"), now);
        }
    }

    fn bad_frame(&mut self, fault: fmt::Arguments<'_>, now: Instant) {
        self.stats.bad_frame += 1;
        self.warn(fault, now);
        self.bad_frames.retain(|when| now < *when + BAD_FRAME_WINDOW);
        self.bad_frames.push_back(now);
        if self.bad_frames.len() < BAD_FRAME_LIMIT {
            return;
        }
        self.bad_frames.clear();
        // Endless noise must not put off the next `hello` for ever.
        if self.failure().is_none() {
            self.end(
                &format!("{BAD_FRAME_LIMIT} bad frames within {BAD_FRAME_WINDOW:?}; the last: {fault}"),
                now,
            );
        }
    }

    /// Both silences count: the peer must hear from us, and we from it.
    fn ping_due(&self, liveness: Liveness) -> Instant {
        let quiet_since = self.last_sent.min(self.last_heard).max(self.last_ping);
        (if self.export.awaits_pong() { self.last_ping } else { quiet_since }) + liveness.ping
    }

    fn ping(&mut self, now: Instant) {
        self.last_ping = now;
        if self.settings.liveness.is_some() && self.wants_input() {
            self.send(&Line::Ping { ts: Some(self.ts(now)), sid: Some(self.sid.clone()) });
        }
    }

    fn ts(&self, now: Instant) -> i64 {
        now.saturating_duration_since(self.started).as_secs() as i64
    }

    fn greeting(&self) -> Greeting {
        Greeting { node: self.settings.node.clone(), sid: self.sid.clone(), proto: VERSION }
    }

    fn send(&mut self, line: &Line) {
        self.urgent.push_back(line.encode());
    }

    fn enter(&mut self, state: State) {
        if self.state != state {
            self.state = state;
            self.announce();
        }
    }

    fn announce(&self) {
        let Some((port, topic)) = &self.status else { return };
        let mut status = match &self.state {
            State::Opening => serde_json::json!({"state": "opening"}),
            State::Down { reason } => serde_json::json!({"state": "down", "reason": reason}),
            State::Ready { peer_sid } => {
                log::info!("fabric {}: ready", self.settings.name);
                serde_json::json!({"state": "ready", "sid": self.sid, "peer_sid": peer_sid})
            }
        };
        status["node"] = self.settings.node.clone().into();
        status["peer"] = self.settings.peer.clone().into();
        port.retain(topic, Payload::json(status));
    }

    fn warn(&mut self, problem: fmt::Arguments<'_>, now: Instant) {
        let problem = problem.to_string();
        self.warnings.warn(now, format_args!("fabric {}: {}", self.settings.name, Printable(&problem)));
    }
}

pub(super) fn new_sid() -> String {
    format!("{:016x}", fastrand::u64(..))
}
