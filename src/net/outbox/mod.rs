//! The TX budget: what waits for one peer, bounded in bytes and in age, and fair between its flows.
//!
//! Hub, agent and client all send through one. It does no I/O: `flush` offers its content to a `Sink`.

mod budget;
mod flush;
mod pacer;
mod queue;
#[cfg(test)]
pub(crate) mod tests;

use std::time::Instant;

use self::budget::Budget;
#[cfg(test)]
pub(crate) use self::budget::LOSSY_BUDGET_BYTES;
pub(crate) use self::flush::Scratch;
use self::pacer::Pacer;
use self::queue::FrameQueue;
use crate::can::interface::FdRates;
use crate::wire::{Channel, ChannelMap, Message, Origin, message_length, messages};

/// Frames that keep their order among themselves, and take turns with other flows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Flow {
    pub channel: Channel,
    /// Tells the writers of one bus apart, so that a flood from one delays no other.
    pub origin: Origin,
    /// A reliable flow drops nothing; its owner bounds it by looking at `queued_bytes`.
    pub reliable: bool,
}

impl Flow {
    /// The only flow of its kind on `channel`.
    pub(crate) fn of(channel: Channel, reliable: bool) -> Self {
        Self { channel, origin: Origin::NONE, reliable }
    }
}

/// What became of some frames. Every frame that is pushed meets exactly one fate, or is `discard`ed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Sent,
    Stale,
    OverBudget,
}

#[derive(Debug)]
struct Line {
    flow: Flow,
    queue: FrameQueue,
    /// Frames that were dropped for the budget, and whose fate is yet to be told.
    over_budget: usize,
    used_since_sweep: bool,
}

impl Line {
    fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.over_budget == 0
    }
}

/// What holds back all flows of a channel.
#[derive(Debug, Default)]
struct Gate {
    pacer: Option<Pacer>,
    fd_rates: Option<FdRates>,
    /// How many more reliable frames the peer has room for, if it says.
    window: Option<u32>,
    lane_change: Option<LaneChange>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum LaneChange {
    Open,
    /// Once the channel's reliable frames have all gone.
    Finish,
    /// It was finished before the sink had room to open it.
    OpenAndFinish,
}

#[derive(Debug, Default)]
pub(crate) struct Outbox {
    control: Vec<u8>,
    /// How many of the first bytes of `control` are the rest of a message that has partly gone.
    control_rest: usize,
    lines: Vec<Line>,
    /// The line that was pushed to last. The next push is mostly for the same, or for the one after it.
    last_pushed: usize,
    budget: Budget,
    gates: ChannelMap<Gate>,
    /// The line whose turn comes first.
    cursor: usize,
    /// The sink has yet to be told to pack.
    packed: bool,
    are_frames_held: bool,
}

impl Outbox {
    /// Queues a control message, which is never dropped and goes before any waiting frame.
    pub(crate) fn send(&mut self, message: &impl Message) {
        message.encode(&mut self.control);
    }

    /// The waiting control messages, to append to. The owner bounds them.
    pub(crate) fn control(&mut self) -> &mut Vec<u8> {
        &mut self.control
    }

    /// Takes the waiting control messages for a connection that ends: as many whole ones as fit in `limit` bytes.
    pub(crate) fn take_control(&mut self, limit: usize) -> Vec<u8> {
        let (control, rest) = (std::mem::take(&mut self.control), std::mem::take(&mut self.control_rest));
        let room = &control[rest..control.len().min(limit.max(rest))];
        control[..rest + messages(room).map(<[u8]>::len).sum::<usize>()].to_vec()
    }

    /// Forgets control bytes that the sink has taken.
    fn drain_control(&mut self, taken: usize) {
        let mut boundary = self.control_rest;
        while boundary < taken {
            boundary += message_length(&self.control[boundary..]).unwrap_or(taken - boundary);
        }
        self.control_rest = boundary - taken;
        self.control.drain(..taken);
    }

    /// Queues `count` encoded frames, and lends the copy for readdressing.
    #[inline]
    pub(crate) fn push(
        &mut self,
        flow: Flow,
        frames: &[u8],
        count: usize,
        expires: Option<Instant>,
    ) -> &mut [u8] {
        if self.lines.get(self.last_pushed).is_none_or(|line| line.flow != flow) {
            self.last_pushed = self.find_or_add(flow);
        }
        self.budget.make_room(&mut self.lines, self.last_pushed, frames.len());
        let line = &mut self.lines[self.last_pushed];
        line.used_since_sweep = true;
        line.queue.push(frames, count, expires)
    }

    fn find_or_add(&mut self, flow: Flow) -> usize {
        let start = self.last_pushed.min(self.lines.len());
        (start..self.lines.len())
            .chain(0..start)
            .find(|&index| self.lines[index].flow == flow)
            .unwrap_or_else(|| {
                self.lines.reserve_exact(usize::from(self.lines.is_empty()));
                self.lines.push(Line {
                    flow,
                    queue: FrameQueue::default(),
                    over_budget: 0,
                    used_since_sweep: true,
                });
                self.lines.len() - 1
            })
    }

    /// Whether the reliable flows together hold more than `limit` bytes. It is cheap enough to ask for each frame.
    #[inline]
    pub(crate) fn reliable_exceeds(&mut self, limit: usize) -> bool {
        self.budget.reliable_exceeds(&self.lines, limit)
    }

    /// The memory that the queues hold, used or not.
    #[cfg(test)]
    pub(crate) fn allocated_bytes(&self) -> usize {
        self.lines.iter().map(|line| line.queue.allocated_bytes()).sum()
    }

    pub(crate) fn queued_bytes(&self, mut which: impl FnMut(Flow) -> bool) -> usize {
        self.lines.iter().filter(|line| which(line.flow)).map(|line| line.queue.len_bytes()).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.control.is_empty() && self.lines.iter().all(Line::is_empty)
    }

    /// Empties the chosen flows, and tells how many frames each held.
    pub(crate) fn discard(&mut self, mut which: impl FnMut(Flow) -> bool) -> Vec<(Flow, usize)> {
        let chosen = self.lines.iter_mut().filter(|line| which(line.flow) && !line.is_empty());
        chosen
            .map(|line| (line.flow, std::mem::take(&mut line.over_budget) + line.queue.pop(usize::MAX)))
            .collect()
    }

    /// Moves all that waits in one flow to the end of another.
    pub(crate) fn transfer(&mut self, from: Flow, to: Flow, expires: Option<Instant>) {
        let Some(line) = self.lines.iter_mut().find(|line| line.flow == from) else { return };
        let queue = std::mem::take(&mut line.queue);
        for frame in messages(queue.front(queue.len_bytes())) {
            self.push(to, frame, 1, expires);
        }
    }

    /// Frees the memory that flows have not needed since the last call.
    pub(crate) fn sweep(&mut self) {
        self.lines.retain_mut(|line| std::mem::take(&mut line.used_since_sweep) || !line.is_empty());
        self.lines.iter_mut().for_each(|line| line.queue.shrink_to_peak());
        self.control.shrink_to(1024);
    }

    /// While frames are held, they age and only control messages go.
    pub(crate) fn hold_frames(&mut self, are_held: bool) {
        self.are_frames_held = are_held;
    }

    /// From now on the peer reads packed datagrams.
    pub(crate) fn pack_datagrams(&mut self) {
        self.packed = true;
    }

    fn gate(&mut self, channel: Channel) -> &mut Gate {
        self.gates.slot(channel).get_or_insert_default()
    }

    /// Holds a channel to `bits_per_second`; 0 lets it run free.
    pub(crate) fn set_rate(&mut self, channel: Channel, bits_per_second: u32, now: Instant) {
        match (&mut self.gate(channel).pacer, bits_per_second) {
            (pacer, 0) => *pacer = None,
            (Some(pacer), rate) => pacer.set_rate(rate),
            (pacer, rate) => *pacer = Some(Pacer::new(rate, now)),
        }
    }

    /// Has a channel's FD frames count against its rate by the time that they really take.
    pub(crate) fn set_fd_rates(&mut self, channel: Channel, rates: Option<FdRates>) {
        self.gate(channel).fd_rates = rates;
    }

    /// Lets `frames` more reliable frames go on a channel, which from then on sends no more than it is granted.
    pub(crate) fn grant(&mut self, channel: Channel, frames: u32) {
        let window = self.gate(channel).window.get_or_insert(0);
        *window = window.saturating_add(frames);
    }

    /// Opens a channel's reliable lane, or keeps one that was about to be finished.
    pub(crate) fn open_lane(&mut self, channel: Channel) {
        let change = &mut self.gate(channel).lane_change;
        *change = (*change != Some(LaneChange::Finish)).then_some(LaneChange::Open);
    }

    /// Finishes a channel's reliable lane after the frames that wait for it.
    pub(crate) fn finish_lane(&mut self, channel: Channel) {
        let change = &mut self.gate(channel).lane_change;
        *change = Some(if *change == Some(LaneChange::Open) {
            LaneChange::OpenAndFinish
        } else {
            LaneChange::Finish
        });
    }
}
