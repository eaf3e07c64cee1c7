//! Deciding what goes next, and giving it to a sink.

use std::time::Instant;

use super::{Fate, Flow, Gate, LaneChange, Line, Outbox};
use crate::net::{Lane, Sink};
use crate::wire::control::Pace;
use crate::wire::{Channel, messages};

/// The most that one system call is offered.
const WRITE_BYTES: usize = 64 << 10;
/// The most that one flow sends while others wait.
const TURN_BYTES: usize = 16 << 10;

/// Working memory for `flush`, shared by all the outboxes of a thread.
#[derive(Debug, Default)]
pub(crate) struct Scratch {
    bytes: Vec<u8>,
    shares: Vec<Share>,
    /// Channels whose gate has been counted for a line in this offer.
    gated: Vec<Channel>,
}

/// The bytes of one line that are on offer.
#[derive(Debug, Clone, Copy)]
struct Share {
    index: usize,
    length: usize,
}

impl Outbox {
    /// Gives `sink` all that it takes and drops what is stale or over budget, telling `record` of each.
    ///
    /// The result is when pacing will let more go. A sink that was full says by itself when it has room.
    pub(crate) fn flush(
        &mut self,
        sink: &mut dyn Sink,
        scratch: &mut Scratch,
        now: Instant,
        mut record: impl FnMut(Flow, Fate, usize),
    ) -> Option<Instant> {
        if std::mem::take(&mut self.packed) {
            sink.pack_datagrams();
        }
        let mut writer = Writer { sink, scratch, now, record: &mut record };
        self.open_lanes(&mut writer);
        while !self.is_empty() {
            self.drop_stale(&mut writer);
            let has_lanes = writer.sink.has_lanes();
            if !(if has_lanes { self.write_lanes(&mut writer) } else { self.write(Lane::Main, &mut writer) })
            {
                break;
            }
        }
        self.finish_lanes(&mut writer);
        let waiting = self.lines.iter().filter(|line| !line.queue.is_empty());
        let pacers = waiting.filter_map(|line| self.gates.get(line.flow.channel)?.pacer.as_ref());
        pacers.filter(|pacer| pacer.allowance(now) == 0).map(|pacer| pacer.next_wake(now)).min()
    }

    fn open_lanes(&mut self, writer: &mut Writer<'_>) {
        for (channel, Gate { lane_change, .. }) in self.gates.iter_mut() {
            match lane_change {
                Some(LaneChange::Open) if writer.sink.open_lane(channel) => *lane_change = None,
                Some(LaneChange::OpenAndFinish) if writer.sink.open_lane(channel) => {
                    *lane_change = Some(LaneChange::Finish)
                }
                _ => {}
            }
        }
    }

    fn finish_lanes(&mut self, writer: &mut Writer<'_>) {
        for (channel, Gate { lane_change, .. }) in self.gates.iter_mut() {
            let holds_frames =
                |line: &Line| line.flow.channel == channel && line.flow.reliable && !line.queue.is_empty();
            if lane_change
                .take_if(|change| *change == LaneChange::Finish && !self.lines.iter().any(holds_frames))
                .is_some()
            {
                writer.sink.finish_lane(channel);
            }
        }
    }

    fn drop_stale(&mut self, writer: &mut Writer<'_>) {
        for line in &mut self.lines {
            writer.record(line.flow, Fate::OverBudget, std::mem::take(&mut line.over_budget));
            writer.record(line.flow, Fate::Stale, line.queue.pop_stale(writer.now));
        }
    }

    /// One round over QUIC's lanes. Tells whether anything went.
    fn write_lanes(&mut self, writer: &mut Writer<'_>) -> bool {
        if !self.control.is_empty() {
            let taken = writer.sink.send(Lane::Main, &self.control);
            self.drain_control(taken);
        }
        // The line after the one served last decides, so lanes take turns just as flows do.
        let (first, count) = (self.cursor, self.lines.len());
        let (mut progressed, mut datagrams_tried) = (false, false);
        for index in (first..first + count).map(|index| index % count) {
            let line = &self.lines[index];
            if line.queue.is_empty() {
                continue;
            }
            if line.flow.reliable {
                progressed |= self.write(Lane::Reliable(line.flow.channel), writer);
            } else if !std::mem::replace(&mut datagrams_tried, true) {
                progressed |= self.write(Lane::Datagrams, writer);
            }
        }
        progressed
    }

    /// Offers a lane one turn of each of its flows in one piece. Tells whether anything went.
    fn write(&mut self, lane: Lane, writer: &mut Writer<'_>) -> bool {
        let control_bytes = if lane == Lane::Main { self.control.len() } else { 0 };
        self.share_out(lane, WRITE_BYTES.saturating_sub(control_bytes), writer);
        let Scratch { bytes, shares, .. } = &mut *writer.scratch;
        let offer = match shares[..] {
            [] => &self.control[..control_bytes],
            [Share { index, length }] if control_bytes == 0 => self.lines[index].queue.front(length),
            _ => {
                bytes.clear();
                bytes.extend_from_slice(&self.control[..control_bytes]);
                shares
                    .iter()
                    .for_each(|&Share { index, length }| bytes.extend(self.lines[index].queue.front(length)));
                bytes
            }
        };
        if offer.is_empty() {
            return false;
        }
        let taken = writer.sink.send(lane, offer);
        self.drain_control(taken.min(control_bytes));
        self.settle(taken.saturating_sub(control_bytes), writer);
        taken > 0
    }

    /// Chooses what each of a lane's flows may send now.
    fn share_out(&self, lane: Lane, mut room: usize, writer: &mut Writer<'_>) {
        let Scratch { shares, gated, .. } = &mut *writer.scratch;
        shares.clear();
        gated.clear();
        let count = self.lines.len();
        let turn = if count == 1 { WRITE_BYTES } else { TURN_BYTES };
        for index in (self.cursor..self.cursor + count).map(|index| index % count) {
            let Line { flow, queue, .. } = &self.lines[index];
            let on_lane = match lane {
                Lane::Main => true,
                Lane::Datagrams => !flow.reliable,
                Lane::Reliable(channel) => flow.reliable && flow.channel == channel,
            };
            // A gate's allowance goes to one flow at a time; the others have their turn in the next offer.
            if !on_lane || self.are_frames_held || queue.is_empty() || gated.contains(&flow.channel) {
                continue;
            }
            let fresh = queue.fresh(turn.min(room), writer.now);
            let limit = self.gates.get(flow.channel).and_then(|gate| gate.limit(*flow, fresh, writer.now));
            let length = limit.unwrap_or(fresh.len());
            if length > 0 {
                gated.extend(limit.map(|_| flow.channel));
                shares.push(Share { index, length });
                room -= length;
            }
        }
    }

    /// Removes the first `taken` bytes of the offer from their queues.
    fn settle(&mut self, mut taken: usize, writer: &mut Writer<'_>) {
        for share in 0..writer.scratch.shares.len() {
            let Share { index, length: offered } = writer.scratch.shares[share];
            let length = offered.min(taken);
            if length == 0 {
                break;
            }
            taken -= length;
            self.cursor = index + 1;
            let Line { flow, queue, .. } = &mut self.lines[index];
            let mut gate = self.gates.get_mut(flow.channel);
            if let Some(Gate { pacer: Some(pacer), fd_rates, .. }) = gate.as_deref_mut() {
                pacer.charge(queue.front(length), *fd_rates, writer.now);
            }
            let frames = queue.pop(length);
            if let Some(window) = gate.and_then(|gate| gate.window.as_mut()).filter(|_| flow.reliable) {
                *window -= frames as u32;
            }
            writer.record(*flow, Fate::Sent, frames);
        }
    }
}

impl Gate {
    /// How many bytes of `frames` may go now, if the gate has a say in this flow.
    fn limit(&self, flow: Flow, frames: &[u8], now: Instant) -> Option<usize> {
        let window = self.window.filter(|_| flow.reliable);
        if window.is_none() && self.pacer.is_none() {
            return None;
        }
        let mut allowance = self.pacer.as_ref().map_or(u64::MAX, |pacer| pacer.allowance(now));
        let affordable = |frame: &&[u8]| {
            let starts_in_time = allowance > 0;
            allowance = allowance.saturating_sub(Pace::bits(frame, self.fd_rates));
            starts_in_time
        };
        let in_window = messages(frames).take(window.map_or(usize::MAX, |frames| frames as usize));
        Some(in_window.take_while(affordable).map(<[u8]>::len).sum())
    }
}

/// The arguments of one `flush`.
struct Writer<'a> {
    sink: &'a mut dyn Sink,
    scratch: &'a mut Scratch,
    now: Instant,
    record: &'a mut dyn FnMut(Flow, Fate, usize),
}

impl Writer<'_> {
    fn record(&mut self, flow: Flow, fate: Fate, frames: usize) {
        if frames > 0 {
            (self.record)(flow, fate, frames);
        }
    }
}
