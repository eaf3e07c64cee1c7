//! The fetches that the hub has asked for, as far as the connection is concerned: their credit and their turns.

use std::collections::VecDeque;
use std::time::Instant;

use super::engine::{Command, FetchKey};
use crate::net::background::Background;
use crate::wire::fetch::{CREDIT_BYTES, FetchData, FetchNumber, FetchReceipt, MAX_AGENT_FETCHES, WithTail};
use crate::wire::history::Query;

/// With less than this ready to send, the engine is asked for more. It then adds at most one block's frames.
const READY_BYTES: usize = 16 << 10;

struct Fetch {
    number: FetchNumber,
    key: FetchKey,
    ready: VecDeque<u8>,
    credit: usize,
    is_pulling: bool,
}

impl Fetch {
    fn sendable(&self) -> usize {
        self.ready.len().min(self.credit)
    }

    fn pull(&mut self, commands: &mut VecDeque<Command>) {
        if self.ready.len() < READY_BYTES && !std::mem::replace(&mut self.is_pulling, true) {
            commands.push_back(Command::Pull(self.key));
        }
    }
}

#[derive(Default)]
pub(super) struct Fetches {
    /// They take turns, from the front.
    open: VecDeque<Fetch>,
    /// Closed ones that the engine has yet to confirm.
    closing: usize,
    last_key: FetchKey,
    /// Of the present connection, once it has carried a fetch.
    link: Option<Background>,
}

impl Fetches {
    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub(super) fn has_room(&self) -> bool {
        self.open.len() < MAX_AGENT_FETCHES && self.closing < MAX_AGENT_FETCHES
    }

    pub(super) fn start(&mut self, number: FetchNumber, bus: &str, query: Query, now: Instant) -> Command {
        self.last_key.0 += 1;
        let key = self.last_key;
        self.open.push_back(Fetch {
            number,
            key,
            ready: VecDeque::new(),
            credit: CREDIT_BYTES,
            is_pulling: true,
        });
        self.link.get_or_insert_with(|| Background::new(now));
        Command::Start { key, bus: bus.to_owned(), query }
    }

    pub(super) fn close(&mut self, number: FetchNumber) -> Option<Command> {
        let fetch = self.open.remove(self.open.iter().position(|fetch| fetch.number == number)?)?;
        self.closing += 1;
        Some(Command::Close(fetch.key))
    }

    pub(super) fn handle_disconnected(&mut self, commands: &mut VecDeque<Command>) {
        self.closing += self.open.len();
        commands.extend(self.open.drain(..).map(|fetch| Command::Close(fetch.key)));
        self.link = None;
    }

    pub(super) fn handle_closed(&mut self) {
        self.closing = self.closing.saturating_sub(1);
    }

    pub(super) fn handle_credit(&mut self, number: FetchNumber, bytes: u32) {
        if let Some(fetch) = self.open.iter_mut().find(|fetch| fetch.number == number) {
            fetch.credit = fetch.credit.saturating_add(bytes as usize).min(CREDIT_BYTES);
        }
    }

    pub(super) fn handle_receipt(&mut self, receipt: FetchReceipt, now: Instant) {
        self.link.iter_mut().for_each(|link| link.handle_receipt(receipt, now));
    }

    pub(super) fn handle_bytes(&mut self, key: FetchKey, bytes: &[u8], commands: &mut VecDeque<Command>) {
        if let Some(fetch) = self.open.iter_mut().find(|fetch| fetch.key == key) {
            fetch.ready.extend(bytes);
            fetch.is_pulling = false;
            fetch.pull(commands);
        }
    }

    /// When `send` has something, if the connection has room.
    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.open.iter().find(|fetch| fetch.sendable() > 0)?;
        self.link.as_ref()?.next_wake(now)
    }

    /// Appends one message to `out`, if one is due.
    pub(super) fn send(
        &mut self,
        out: &mut Vec<u8>,
        commands: &mut VecDeque<Command>,
        now: Instant,
    ) -> Option<()> {
        self.open.rotate_left(self.open.iter().position(|fetch| fetch.sendable() > 0)?);
        let fetch = self.open.front_mut()?;
        let length = self.link.as_mut()?.take(fetch.sendable(), now)?;
        FetchData { fetch: fetch.number }.encode_with(&fetch.ready.make_contiguous()[..length], out);
        fetch.ready.drain(..length);
        fetch.credit -= length;
        fetch.pull(commands);
        self.open.rotate_left(1);
        Some(())
    }
}
