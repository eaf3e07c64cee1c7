//! The flight recorder: every frame into a ring of files, and back out to whoever fetches it.
//!
//! ```text
//! agent's loop                  recorder thread                    disk thread
//! tap ------- batches --------> engine: journal ---- appends ----> ring --> folder
//! fetches <-- items, pulled --- engine: cursors <--- blocks ------ ring <-- folder
//! ```
//!
//! Only `threads` and `disk` do I/O. The loop waits for neither thread, and the engine never for the disk.
//! A fetch reads what is on the disk, then the journal, then the block that is being filled: live frames are
//! the end of the same sequence, so there is no handover at which one could be lost or doubled.

mod cursor;
mod disk;
mod engine;
mod fetches;
mod journal;
mod ring;
mod tap;
#[cfg(test)]
pub(crate) mod testbed;
#[cfg(test)]
mod tests;
mod threads;
mod timeline;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::engine::{Command, Reply};
use self::fetches::Fetches;
use self::tap::{Batch, Tap};
pub(crate) use self::threads::{Options, StartError, Threads};
use super::port::BusIndex;
use crate::can::{Frame, Timestamp};
use crate::wire::fetch::{AgentFetch, FetchCredit, FetchEnd, FetchReceipt, FetchStatus, WithTail};
use crate::wire::history::{Query, RecorderStatus, Recording};
use crate::wire::{self, Malformed, Message};

/// The least time between two reports to the hub.
const STATUS_PERIOD: Duration = Duration::from_secs(2);
/// The same on a metered link, unless the disk has failed or recovered.
const METERED_PERIOD: Duration = Duration::from_secs(300);

/// The recorder as the agent's core sees it. By default it records nothing, and says so to whoever fetches.
#[derive(Default)]
pub(crate) struct Recorder {
    tap: Option<Tap>,
    buses: Vec<String>,
    fetches: Fetches,
    status: Option<Recording>,
    /// What the present connection was last told, and when.
    told: Option<(Recording, Instant)>,
    commands: VecDeque<Command>,
}

impl Recorder {
    /// The two times must be of one moment.
    pub(crate) fn new(buses: &[String], now: Instant, wall_time: Timestamp) -> Self {
        Self { tap: Some(Tap::new(buses.len(), now, wall_time)), buses: buses.to_vec(), ..Self::default() }
    }

    #[inline]
    fn on_tap(&mut self, act: impl FnOnce(&mut Tap) -> Option<Batch>) {
        if let Some(batch) = self.tap.as_mut().and_then(act) {
            self.commands.push_back(Command::Record(batch));
        }
    }

    #[inline]
    pub(crate) fn record(&mut self, bus: BusIndex, frame: &Frame, time: Timestamp, now: Instant) {
        self.on_tap(|tap| tap.record(bus, frame, time, now));
    }

    /// The kernel has dropped frames.
    pub(crate) fn record_overrun(&mut self, bus: BusIndex, frames: u64, now: Instant) {
        self.on_tap(|tap| tap.record_overrun(bus, frames, now));
    }

    pub(crate) fn set_down(&mut self, bus: BusIndex, is_down: bool) {
        self.tap.iter_mut().for_each(|tap| tap.set_down(bus, is_down));
    }

    /// Call on every turn, before reading the buses.
    pub(crate) fn handle_timeouts(&mut self, now: Instant, wall_time: Timestamp) {
        let is_followed = !self.fetches.is_empty();
        self.on_tap(|tap| tap.handle_timeouts(is_followed, now, wall_time));
    }

    /// When `handle_timeouts` or, on a connection that `has_room`, `send` next has work.
    pub(crate) fn next_wake(&self, has_room: bool, now: Instant) -> Option<Instant> {
        let batch = self.tap.as_ref()?.next_wake(!self.fetches.is_empty());
        Some(self.fetches.next_wake(now).filter(|_| has_room).map_or(batch, |send| send.min(batch)))
    }

    pub(crate) fn is_fetched_from(&self) -> bool {
        !self.fetches.is_empty()
    }

    /// Whether `handle_message` is for messages of this type.
    pub(crate) fn handles(kind: u8) -> bool {
        matches!(kind, AgentFetch::KIND | FetchCredit::KIND | FetchEnd::KIND | FetchReceipt::KIND)
    }

    /// Handles a message from the hub, and appends any answer to `out`.
    pub(crate) fn handle_message(
        &mut self,
        message: &[u8],
        out: &mut Vec<u8>,
        now: Instant,
    ) -> Result<(), Malformed> {
        match wire::kind(message) {
            AgentFetch::KIND => {
                let (request, query) = AgentFetch::decode_with(message)?;
                if let Err(status) = self.start(&request, query, now) {
                    FetchEnd::new(request.fetch, status).encode(out);
                }
            }
            FetchCredit::KIND => {
                let credit = FetchCredit::decode(message)?;
                self.fetches.handle_credit(credit.fetch, credit.bytes.get());
            }
            FetchEnd::KIND => self.commands.extend(self.fetches.close(FetchEnd::decode(message)?.fetch)),
            FetchReceipt::KIND => self.fetches.handle_receipt(FetchReceipt::decode(message)?, now),
            _ => {}
        }
        Ok(())
    }

    fn start(&mut self, request: &AgentFetch, query: &[u8], now: Instant) -> Result<(), FetchStatus> {
        self.tap.as_ref().ok_or(FetchStatus::NoRecorder)?;
        let is_ours = |bus: &&str| self.buses.iter().any(|ours| ours == bus);
        let bus = request.interface.get().filter(is_ours).ok_or(FetchStatus::NoSuchBus)?;
        let query = Query::decode(query).ok_or(FetchStatus::Invalid)?;
        if !self.fetches.has_room() {
            return Err(FetchStatus::TooMany);
        }
        // The engine's "now" is the end of the last batch.
        self.on_tap(|tap| tap.cut(now));
        self.commands.push_back(self.fetches.start(request.fetch, bus, query, now));
        Ok(())
    }

    pub(crate) fn handle_disconnected(&mut self) {
        self.fetches.handle_disconnected(&mut self.commands);
        self.told = None;
    }

    /// Appends one message to `out` if one is due, and tells whether. Call it only while nothing else waits to go.
    pub(crate) fn send(&mut self, out: &mut Vec<u8>, is_metered: bool, now: Instant) -> bool {
        self.send_status(out, is_metered, now)
            .or_else(|| self.fetches.send(out, &mut self.commands, now))
            .is_some()
    }

    fn send_status(&mut self, out: &mut Vec<u8>, is_metered: bool, now: Instant) -> Option<()> {
        let status = self.status?;
        if let Some((told, at)) = self.told {
            let may_wait = is_metered && told.is_failing == status.is_failing;
            let has_changed = told != Recording { oldest: told.oldest, newest: told.newest, ..status };
            (has_changed && now >= at + if may_wait { METERED_PERIOD } else { STATUS_PERIOD })
                .then_some(())?;
        }
        self.told = Some((status, now));
        RecorderStatus::from(status).encode(out);
        Some(())
    }

    fn handle_reply(&mut self, reply: Reply) {
        match reply {
            Reply::Recorded(status) => {
                self.status = Some(status);
                self.tap.iter_mut().for_each(Tap::handle_recorded);
            }
            Reply::Bytes(key, bytes) => self.fetches.handle_bytes(key, &bytes, &mut self.commands),
            Reply::Closed => self.fetches.handle_closed(),
        }
    }

    fn poll_command(&mut self) -> Option<Command> {
        self.commands.pop_front()
    }

    fn stop(&mut self, now: Instant) {
        self.on_tap(|tap| tap.cut(now));
        self.commands.push_back(Command::Stop);
    }
}
