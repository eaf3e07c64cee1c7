//! One client's buffers and login.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::gateway::nocan::event::{DecodeError, Event, MAX_VALUE_BYTES};

const LOGIN_LIMIT: Duration = Duration::from_secs(10);
/// How long a client that is being closed may take to read its last events.
const CLOSING_LIMIT: Duration = Duration::from_secs(5);
/// The longest value before authentication, and so the longest token.
pub(in crate::gateway::nocan) const MAX_TOKEN_BYTES: usize = 1024;
/// With this much unread, a client's requests wait.
const PAUSE_BYTES: usize = 256 << 10;
/// With this much unread, a client is dropped.
const MAX_OUTPUT_BYTES: usize = 4 << 20;

pub(in crate::gateway::nocan) struct ClientState {
    pub(super) authenticated: bool,
    pub(super) wrong_tokens: u8,
    /// The numbers of the broadcasts that it wants, as bits.
    subscriptions: u32,
    /// What it is waiting for, if anything. Its later requests wait too, so that answers keep their order.
    pub(super) awaits: Option<Awaited>,
    input: VecDeque<u8>,
    input_ended: bool,
    /// Whether `input` has been found to hold no whole event.
    starved: bool,
    output: VecDeque<u8>,
    closing: bool,
    pub(super) deadline: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Awaited {
    Publish,
    Reboot,
    Power,
}

impl ClientState {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            authenticated: false,
            wrong_tokens: 0,
            subscriptions: 0,
            awaits: None,
            input: VecDeque::new(),
            input_ended: false,
            starved: true,
            output: VecDeque::new(),
            closing: false,
            deadline: Some(now + LOGIN_LIMIT),
        }
    }

    /// Whether to read more. So the input never holds more than one event and one read.
    pub(in crate::gateway::nocan) fn wants_input(&self) -> bool {
        self.starved && !self.input_ended
    }

    /// Takes what was read. No bytes mean that the client has finished writing.
    pub(in crate::gateway::nocan) fn receive(&mut self, bytes: &[u8]) {
        self.input_ended |= bytes.is_empty();
        if !self.closing {
            self.input.extend(bytes);
            self.starved = false;
        }
    }

    pub(in crate::gateway::nocan) fn output(&mut self) -> &mut VecDeque<u8> {
        &mut self.output
    }

    /// Whether the socket can go. Closing it while the client still writes could destroy our last events.
    pub(in crate::gateway::nocan) fn is_over(&self) -> bool {
        self.is_finished() && (self.input_ended || self.deadline.is_none())
    }

    /// Whether nothing more will be written.
    pub(in crate::gateway::nocan) fn is_finished(&self) -> bool {
        self.closing && self.output.is_empty()
    }

    pub(super) fn has_work(&self) -> bool {
        !self.starved && self.awaits.is_none() && self.output.len() < PAUSE_BYTES
    }

    pub(super) fn next_request(&mut self, now: Instant) -> Result<Option<Event>, DecodeError> {
        let limit = if self.authenticated { MAX_VALUE_BYTES } else { MAX_TOKEN_BYTES };
        let Some((event, size)) = Event::decode(self.input.make_contiguous(), limit)? else {
            self.starved = true;
            if self.input_ended {
                self.close(now);
            }
            return Ok(None);
        };
        self.input.drain(..size);
        Ok(Some(event))
    }

    pub(super) fn subscribe(&mut self, numbers: &[u8]) {
        self.subscriptions =
            numbers.iter().filter_map(|&number| 1_u32.checked_shl(number.into())).fold(0, |a, b| a | b);
    }

    pub(super) fn subscribes_to(&self, packet: &[u8]) -> bool {
        self.subscriptions >> packet[0] & 1 != 0
    }

    /// Queues a packet. Gives false if that has just cost the client its connection.
    pub(super) fn send(&mut self, packet: &[u8], now: Instant) -> bool {
        if self.closing {
            return true;
        }
        self.output.extend(packet);
        let fits = self.output.len() <= MAX_OUTPUT_BYTES;
        if !fits {
            self.abort(now);
        }
        fits
    }

    /// Takes no more requests, and finishes once the output is written.
    pub(super) fn close(&mut self, now: Instant) {
        (self.closing, self.starved, self.input) = (true, true, VecDeque::new());
        self.deadline = Some(now + CLOSING_LIMIT);
    }

    pub(super) fn abort(&mut self, now: Instant) {
        self.close(now);
        (self.output, self.deadline) = (VecDeque::new(), None);
    }
}
