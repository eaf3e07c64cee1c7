//! What the buses do.

use std::time::Instant;

use super::transmit::{Injection, Outcome};
use super::{Action, BusIndex, BusStatus, Core, Written};
use crate::can::{Frame, Timestamp};
use crate::net::dial::Parting;
use crate::net::outbox::Flow;
use crate::wire::control::Pace;
use crate::wire::extension::{ChannelState, LossCounts, LossReason, LossReport, Window};
use crate::wire::{FrameBuffer, Route};

/// How far a reliable uplink may fall behind its bus, which cannot be held back.
const MAX_RELIABLE_UPLINK_BYTES: usize = 4 << 20;
/// Frames kept while the hub's answer to REGISTER is on its way.
const MAX_EARLY_FRAMES: usize = 4096;

impl Core {
    /// A frame was on a bus. An echo is the kernel's confirmation of one that we wrote.
    pub(crate) fn handle_bus_frame(
        &mut self,
        bus: BusIndex,
        frame: &Frame,
        time: Timestamp,
        is_echo: bool,
        now: Instant,
    ) {
        let mut route = Route::default();
        if is_echo {
            let sent = self.buses[bus.0].transmitter.confirm(frame, now);
            route = Route::new(sent.is_bridged(), true, sent.origin());
        }
        let message = FrameBuffer::new(frame).timestamp(time.as_micros()).route(route);
        self.uplink(bus, message, now);
    }

    #[inline]
    fn uplink(&mut self, bus: BusIndex, message: FrameBuffer, heard_at: Instant) {
        let Some(session) = &mut self.session else {
            return self.counters.uplink_dropped.add(LossReason::Offline, 1);
        };
        let Some(binding) = session.bindings.get(bus.0) else {
            if session.early_frames.len() == MAX_EARLY_FRAMES {
                return session.early_losses[bus.0].add(LossReason::AgentBacklog, 1);
            }
            return session.early_frames.push((bus, message, heard_at));
        };
        let flow = Flow::of(binding.channel, binding.is_reliable);
        let expires = (!flow.reliable).then_some(heard_at + self.settings.max_frame_age);
        session.contact.outbox.push(flow, message.channel(flow.channel).bytes(), 1, expires);
    }

    /// Passes on, or counts as lost, what the buses did while the hub's answer to REGISTER was awaited.
    pub(super) fn settle_early(
        &mut self,
        frames: Vec<(BusIndex, FrameBuffer, Instant)>,
        losses: Vec<LossCounts>,
        now: Instant,
    ) {
        frames.into_iter().for_each(|(bus, message, heard_at)| self.uplink(bus, message, heard_at));
        for (index, counts) in losses.iter().enumerate() {
            for reason in LossReason::ALL.into_iter().filter(|&reason| counts.get(reason) > 0) {
                // No uplink is reliable yet, so this cannot end the connection.
                let _ = self.handle_bus_loss(BusIndex(index), reason, counts.get(reason), now);
            }
        }
    }

    /// Frames were on a bus and cannot be passed on.
    pub(crate) fn handle_bus_loss(
        &mut self,
        bus: BusIndex,
        reason: LossReason,
        frames: u64,
        now: Instant,
    ) -> Result<(), Parting> {
        match &mut self.session {
            None => self.counters.uplink_dropped.add(reason, frames),
            Some(session) if session.bindings.is_empty() => session.early_losses[bus.0].add(reason, frames),
            Some(session) => {
                let binding = session.bindings[bus.0];
                return self.lose_reliably(
                    Flow::of(binding.channel, binding.is_reliable),
                    reason,
                    frames,
                    now,
                );
            }
        }
        Ok(())
    }

    /// Empties reliable uplinks that have outgrown their bound. Call after each flush.
    pub(crate) fn limit_uplinks(&mut self, now: Instant) -> Result<(), Parting> {
        for index in 0..self.buses.len() {
            let Some(session) = self.session.as_mut().filter(|session| !session.bindings.is_empty()) else {
                break;
            };
            let (outbox, flow) =
                (&mut session.contact.outbox, Flow::of(session.bindings[index].channel, true));
            if session.bindings[index].is_reliable
                && outbox.queued_bytes(|other| other == flow) > MAX_RELIABLE_UPLINK_BYTES
            {
                let frames: usize =
                    outbox.discard(|other| other == flow).iter().map(|(_, frames)| frames).sum();
                self.lose_reliably(flow, LossReason::AgentBacklog, frames as u64, now)?;
            }
        }
        Ok(())
    }

    /// A hub that cannot be told of a reliable channel's loss learns of it by losing the connection.
    fn lose_reliably(
        &mut self,
        flow: Flow,
        reason: LossReason,
        frames: u64,
        now: Instant,
    ) -> Result<(), Parting> {
        self.lose_uplink(flow, reason, frames, now);
        if flow.reliable && self.session.as_ref().is_some_and(|session| !session.contact.is_extended()) {
            return Err(Parting::Other(format!("a reliable channel lost frames: {reason}")));
        }
        Ok(())
    }

    pub(super) fn lose_uplink(&mut self, flow: Flow, reason: LossReason, frames: u64, now: Instant) {
        self.counters.uplink_dropped.add(reason, frames);
        self.warnings.warn(now, format_args!("{frames} frames from a bus did not reach the hub: {reason}"));
        let flags = if flow.reliable { LossReport::RELIABLE } else { 0 };
        self.report(
            LossReport {
                channel: flow.channel,
                reason: reason as u8,
                flags,
                origin: 0,
                frames: frames.into(),
            },
            now,
        );
    }

    fn report(&mut self, report: LossReport, now: Instant) {
        let Some(session) = self.session.as_mut().filter(|session| session.contact.is_extended()) else {
            return;
        };
        session.losses.add(report);
        if report.flags & LossReport::RELIABLE != 0 {
            session.report_due = now;
        }
    }

    pub(crate) fn handle_bus_status(&mut self, bus: BusIndex, status: BusStatus, now: Instant) {
        let state = &mut self.buses[bus.0];
        let old = std::mem::replace(&mut state.status, status);
        if !status.is_up {
            state.transmitter.abandon_unconfirmed();
            state.transmitter.clear(LossReason::Offline);
            self.settle_injections(bus, now);
        }
        if (old.is_up, old.carries_fd) != (status.is_up, status.carries_fd) {
            self.report_state(bus);
        }
        if old.bitrate != status.bitrate {
            self.report_paces();
        }
    }

    pub(super) fn report_state(&mut self, bus: BusIndex) {
        let Some(session) = self.session.as_mut().filter(|session| session.contact.is_extended()) else {
            return;
        };
        let (Some(binding), status) = (session.bindings.get(bus.0), self.buses[bus.0].status) else { return };
        let state = if status.is_up { ChannelState::ONLINE } else { ChannelState::BUS_DOWN };
        let flags = if status.carries_fd { ChannelState::CARRIES_FD } else { 0 };
        session.contact.outbox.send(&ChannelState { channel: binding.channel, state, flags, reserved: 0 });
    }

    /// Offers `write` a bus's waiting frames, in order and only while they are fresh. Tells whether it took any.
    pub(crate) fn transmit(
        &mut self,
        bus: BusIndex,
        now: Instant,
        write: impl FnMut(&Frame) -> Written,
    ) -> bool {
        let transmitter = &mut self.buses[bus.0].transmitter;
        let wrote = transmitter.transmit(now, write);
        self.settle_injections(bus, now);
        wrote
    }

    /// Books what has left a bus's queues, and holds back a hub that keeps to no window.
    pub(super) fn settle_injections(&mut self, bus: BusIndex, now: Instant) {
        let mut outcomes = std::mem::take(&mut self.buses[bus.0].transmitter.outcomes);
        for (injection, outcome) in outcomes.drain(..) {
            if matches!(outcome, Outcome::Dropped(LossReason::Stale | LossReason::AgentBacklog)) {
                self.buses[bus.0].credit.note_dropped();
            }
            self.book_injection(bus, &injection, outcome, now);
        }
        let transmitter = &mut self.buses[bus.0].transmitter;
        transmitter.outcomes = outcomes;
        let Some(session) = self.session.as_mut().filter(|session| !session.contact.is_extended()) else {
            return;
        };
        let Some(binding) = session.bindings.get_mut(bus.0) else { return };
        let is_full = transmitter.reliable_waiting() >= Window::FRAMES as usize;
        if std::mem::replace(&mut binding.is_paused, is_full) != is_full {
            self.actions.push_back(Action::Pause(binding.channel, is_full));
        }
    }

    pub(super) fn book_injection(
        &mut self,
        bus: BusIndex,
        injection: &Injection,
        outcome: Outcome,
        now: Instant,
    ) {
        let session = self.session.as_mut().filter(|session| session.contact.is_extended());
        let mut binding = session.and_then(|session| session.bindings.get_mut(bus.0));
        // An unconfirmed frame gave its room back when it was written.
        if let Some(binding) =
            binding.as_mut().filter(|_| outcome != Outcome::Dropped(LossReason::Unconfirmed))
        {
            binding.room_owed += u32::from(injection.is_reliable());
        }
        let (channel, state) = (binding.map(|binding| binding.channel), &mut self.buses[bus.0]);
        let Outcome::Dropped(reason) = outcome else {
            self.counters.written += 1;
            return state.credit.note_written(Pace::frame_bits(injection.frame.length()));
        };
        state.tx_dropped += 1;
        self.counters.injections_dropped.add(reason, 1);
        self.warnings
            .warn(now, format_args!("frames for {} were dropped: {reason}", self.settings.interfaces[bus.0]));
        if let Some(channel) = channel {
            let flags = LossReport::INJECTED | if injection.is_reliable() { LossReport::RELIABLE } else { 0 };
            let origin = injection.route.origin().0;
            self.report(LossReport { channel, reason: reason as u8, flags, origin, frames: 1.into() }, now);
        }
    }
}
