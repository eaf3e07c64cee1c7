//! Frames on their way from the buses to the hub.

use std::time::{Duration, Instant};

use super::batch::Batcher;
use super::connection::Connection;
use crate::agent::port::BusIndex;
use crate::base::Throttle;
use crate::net::Sink;
use crate::net::dial::DisconnectReason;
use crate::net::outbox::{Fate, Flow, Outbox, Scratch};
use crate::wire::FrameBuffer;
use crate::wire::block::Receipt;
use crate::wire::extension::{LossCounts, LossReason, LossReport};

/// How far a reliable uplink may fall behind its bus, which cannot be held back.
const MAX_RELIABLE_BYTES: usize = 4 << 20;
/// Frames kept while the hub's answer to REGISTER is on its way.
const MAX_EARLY_FRAMES: usize = 4096;

/// A frame from before the hub's answer to REGISTER. The hub tells readers that a bus is online before it tells us.
struct EarlyFrame {
    bus: BusIndex,
    message: FrameBuffer,
    heard_at: Instant,
}

#[derive(Debug, Clone, Copy, Default)]
struct BusUplink {
    /// Whether some reliable channel depends on it.
    is_reliable: bool,
    early_losses: LossCounts,
}

pub(super) struct Uplink {
    max_frame_age: Duration,
    buses: Vec<BusUplink>,
    early_frames: Vec<EarlyFrame>,
    /// On a metered connection, frames wait here and not in its outbox.
    batcher: Option<Batcher>,
    /// Frames that were handed to a connection.
    pub sent: u64,
    pub dropped: LossCounts,
    warnings: Throttle,
    scratch: Scratch,
}

impl Uplink {
    pub(super) fn new(buses: usize, max_frame_age: Duration) -> Self {
        Self {
            max_frame_age,
            buses: vec![BusUplink::default(); buses],
            early_frames: Vec::new(),
            batcher: None,
            sent: 0,
            dropped: LossCounts::default(),
            warnings: Throttle::default(),
            scratch: Scratch::default(),
        }
    }

    fn flow(&self, bus: BusIndex, connection: &Connection) -> Option<Flow> {
        Some(Flow::of(connection.channel(bus)?, self.buses[bus.0].is_reliable))
    }

    fn outbox<'a>(&'a mut self, connection: &'a mut Connection) -> &'a mut Outbox {
        self.batcher.as_mut().map_or(&mut connection.contact.outbox, |batcher| &mut batcher.outbox)
    }

    /// From now on, until the connection ends, frames go in blocks.
    pub(super) fn start_batching(&mut self, batch_time: Duration, now: Instant) {
        self.batcher = Some(Batcher::new(batch_time, self.max_frame_age, now));
    }

    pub(super) fn handle_receipt(&mut self, receipt: Receipt) {
        self.batcher.iter_mut().for_each(|batcher| batcher.handle_receipt(receipt));
    }

    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.batcher.as_ref()?.next_wake(now)
    }

    /// Queues a frame whose readers need one of its id in `every`, or each if that is zero.
    #[inline]
    pub(super) fn push(
        &mut self,
        bus: BusIndex,
        message: FrameBuffer,
        every: Duration,
        heard_at: Instant,
        connection: Option<&mut Connection>,
    ) {
        let Some(connection) = connection else { return self.dropped.add(LossReason::Offline, 1) };
        match self.flow(bus, connection) {
            Some(flow) => {
                let expires = (!flow.reliable).then_some(heard_at + self.max_frame_age);
                let message = message.channel(flow.channel);
                self.outbox(connection).push(flow, message.bytes(), 1, expires);
                if let Some(batcher) = &mut self.batcher {
                    batcher.schedule(&message, every, heard_at);
                }
            }
            None if self.early_frames.len() < MAX_EARLY_FRAMES => {
                self.early_frames.push(EarlyFrame { bus, message, heard_at })
            }
            None => self.buses[bus.0].early_losses.add(LossReason::AgentBacklog, 1),
        }
    }

    /// Frames were on a bus and cannot be passed on.
    pub(super) fn lose(
        &mut self,
        bus: BusIndex,
        reason: LossReason,
        frames: u64,
        connection: Option<&mut Connection>,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        let Some(connection) = connection else {
            self.dropped.add(reason, frames);
            return Ok(());
        };
        let Some(flow) = self.flow(bus, connection) else {
            self.buses[bus.0].early_losses.add(reason, frames);
            return Ok(());
        };
        self.report(flow, reason, frames, connection, now);
        // A hub that cannot be told of a reliable channel's loss learns of it by losing the connection.
        if flow.reliable && !connection.is_extended() {
            return Err(DisconnectReason::Other(format!("a reliable channel lost frames: {reason}")));
        }
        Ok(())
    }

    fn report(
        &mut self,
        flow: Flow,
        reason: LossReason,
        frames: u64,
        connection: &mut Connection,
        now: Instant,
    ) {
        self.dropped.add(reason, frames);
        self.warnings.warn(now, format_args!("{frames} frames from a bus did not reach the hub: {reason}"));
        connection.report_loss(LossReport {
            channel: flow.channel,
            reason: reason as u8,
            flags: if flow.reliable { LossReport::RELIABLE } else { 0 },
            origin: 0,
            frames: frames.into(),
        });
    }

    /// Passes on what the buses did while the answer to REGISTER was awaited, or without a connection counts it.
    pub(super) fn release_early(&mut self, mut connection: Option<&mut Connection>, now: Instant) {
        for EarlyFrame { bus, message, heard_at } in std::mem::take(&mut self.early_frames) {
            self.push(bus, message, Duration::ZERO, heard_at, connection.as_deref_mut());
        }
        for index in 0..self.buses.len() {
            let counts = std::mem::take(&mut self.buses[index].early_losses);
            for reason in LossReason::ALL.into_iter().filter(|&reason| counts.get(reason) > 0) {
                // No uplink is reliable yet, so this cannot end the connection.
                let _ =
                    self.lose(BusIndex(index), reason, counts.get(reason), connection.as_deref_mut(), now);
            }
        }
    }

    pub(super) fn set_reliable(
        &mut self,
        bus: BusIndex,
        on: bool,
        connection: &mut Connection,
        now: Instant,
    ) {
        let Some(channel) = connection.channel(bus) else { return };
        self.buses[bus.0].is_reliable = on;
        // Frames that wait change sides too, so that none is overtaken or left without a stream.
        let expires = (!on).then_some(now + self.max_frame_age);
        self.outbox(connection).transfer(Flow::of(channel, !on), Flow::of(channel, on), expires);
    }

    /// Gives `sink` all that it takes of the connection's outbox.
    pub(super) fn flush(&mut self, connection: &mut Connection, sink: &mut dyn Sink, now: Instant) {
        let mut lost = Vec::new();
        let mut record = |flow, fate, frames| match fate {
            Fate::Sent => self.sent += frames as u64,
            Fate::Stale => lost.push((flow, LossReason::Stale, frames)),
            Fate::OverBudget => lost.push((flow, LossReason::AgentBacklog, frames)),
        };
        let contact = &mut connection.contact;
        if let Some(batcher) = &mut self.batcher {
            let hub_time = contact.clock.latest(now).unwrap_or_default();
            batcher.flush(contact.outbox.control(), hub_time, &mut self.scratch, now, &mut record);
        }
        contact.outbox.flush(sink, &mut self.scratch, now, record);
        for (flow, reason, frames) in lost {
            self.report(flow, reason, frames as u64, connection, now);
        }
    }

    /// Empties reliable uplinks that have outgrown their bound.
    pub(super) fn limit(
        &mut self,
        connection: &mut Connection,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        for bus in (0..self.buses.len()).map(BusIndex) {
            let Some(flow) = self.flow(bus, connection).filter(|flow| flow.reliable) else { continue };
            let outbox = self.outbox(connection);
            if outbox.queued_bytes(|other| other == flow) > MAX_RELIABLE_BYTES {
                let frames =
                    outbox.discard(|other| other == flow).iter().map(|(_, frames)| *frames as u64).sum();
                self.lose(bus, LossReason::AgentBacklog, frames, Some(connection), now)?;
            }
        }
        Ok(())
    }

    pub(super) fn handle_disconnected(&mut self, mut connection: Connection, now: Instant) {
        let unsent = self.outbox(&mut connection).discard(|_| true);
        self.batcher = None;
        self.dropped.add(LossReason::Offline, unsent.iter().map(|(_, frames)| *frames as u64).sum());
        self.release_early(None, now);
        self.buses.fill(BusUplink::default());
    }
}
