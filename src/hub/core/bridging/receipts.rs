//! Frames that clients have written to a group, until every member that took one has had it on its bus.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::can::Frame;
use crate::hub::core::bus::ClientWriter;
use crate::hub::core::context::BridgeId;

/// Beyond it the oldest is forgotten, and its writer gets no echo.
const MAX_RECEIPTS: usize = 4096;
/// An echo that the network has lost is awaited no longer than this.
const ECHO_LIMIT: Duration = Duration::from_secs(5);

struct Receipt {
    writer: ClientWriter,
    frame: Frame,
    awaited: Vec<BridgeId>,
    has_failed: bool,
    written_at: Instant,
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Receipts(VecDeque<Receipt>);

impl Receipts {
    pub(super) fn add(&mut self, writer: ClientWriter, frame: Frame, awaited: Vec<BridgeId>, now: Instant) {
        self.expire(now);
        self.0.drain(..self.0.len().saturating_sub(MAX_RECEIPTS - 1));
        self.0.push_back(Receipt { writer, frame, awaited, has_failed: false, written_at: now });
    }

    fn expire(&mut self, now: Instant) {
        let is_over =
            |receipt: &&Receipt| receipt.awaited.is_empty() || now >= receipt.written_at + ECHO_LIMIT;
        self.0.drain(..self.0.iter().take_while(is_over).count());
    }

    /// The writer, if this was the last echo that its frame needed.
    pub(super) fn confirm(&mut self, outlet: BridgeId, echo: &Frame, now: Instant) -> Option<ClientWriter> {
        self.expire(now);
        let receipt = self
            .0
            .iter_mut()
            .find(|receipt| echo.is_echo_of(&receipt.frame) && receipt.awaited.contains(&outlet))?;
        receipt.awaited.retain(|other| *other != outlet);
        (receipt.awaited.is_empty() && !receipt.has_failed).then_some(receipt.writer)
    }

    /// The oldest frames for one member are lost. Gives the writer of each that had not failed already.
    pub(super) fn fail(&mut self, outlet: BridgeId, frames: u64) -> Vec<ClientWriter> {
        let lost = self.0.iter_mut().filter(|receipt| receipt.awaited.contains(&outlet));
        let newly_failed = |receipt: &mut Receipt| {
            receipt.awaited.retain(|other| *other != outlet);
            (!std::mem::replace(&mut receipt.has_failed, true)).then_some(receipt.writer)
        };
        lost.take(usize::try_from(frames).unwrap_or(usize::MAX)).filter_map(newly_failed).collect()
    }

    /// Those with frames on their way, without repeating one that has several in a row.
    pub(super) fn writers(&self) -> impl Iterator<Item = &ClientWriter> {
        let mut last = None;
        let waiting =
            self.0.iter().filter(|receipt| !receipt.awaited.is_empty()).map(|receipt| &receipt.writer);
        waiting.filter(move |writer| last.replace(*writer) != Some(*writer))
    }
}
