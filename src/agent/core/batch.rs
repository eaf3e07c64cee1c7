//! The uplink of a metered agent: frames wait a little, and then go in compact blocks on the control stream.
//!
//! They wait in an outbox of their own, so they are aged, bounded and counted like any others. A frame that has
//! been encoded cannot be taken back, so a window keeps what is on its way to what the link carries promptly.

use std::time::{Duration, Instant};

use crate::can::Timestamp;
use crate::can::block::{self, Encoder};
use crate::net::outbox::{Fate, Flow, Outbox, Scratch};
use crate::net::{Lane, Sink};
use crate::wire::block::{BlockHead, Receipt};
use crate::wire::{self, Channel, ChannelMap, FrameBuffer, FrameView, MAX_MESSAGE_BYTES, Route};

/// For this long after an echo, a bus's frames may be answers, and do not wait for the batch.
const ANSWER_TIME: Duration = Duration::from_millis(200);
/// Meanwhile a busy bus gets a few packets at once and then one in this time, or it would fill a slow link.
const ANSWER_SPACING: Duration = Duration::from_millis(4);
const ANSWER_BURST: u32 = 4;
/// With this much waiting, the batch goes early: it fills packets anyway.
const FULL_BATCH_BYTES: usize = 128 << 10;
/// How often frames that wait for the window are looked at, to count those that have gone stale.
const BLOCKED_PERIOD: Duration = Duration::from_millis(100);
/// A block ends at this size, so that any one frame more would still fit in its message.
const FULL_BLOCK_BYTES: usize = MAX_MESSAGE_BYTES - BlockHead::BYTES - block::MAX_FRAME_BYTES;

pub(super) struct Batcher {
    /// The frames that wait.
    pub outbox: Outbox,
    encoders: ChannelMap<Encoder>,
    window: Window,
    batch_time: Duration,
    /// The longest that a thinned frame waits.
    thinned_time: Duration,
    due: Option<Instant>,
    waiting_bytes: usize,
    /// Until when each bus's frames may be answers.
    answering: ChannelMap<Instant>,
    /// When the packets so far would all have gone, at one for each `ANSWER_SPACING`.
    spaced_until: Instant,
}

impl Batcher {
    pub(super) fn new(batch_time: Duration, max_frame_age: Duration, now: Instant) -> Self {
        Self {
            outbox: Outbox::default(),
            encoders: ChannelMap::default(),
            window: Window::default(),
            batch_time,
            thinned_time: max_frame_age / 2,
            due: None,
            waiting_bytes: 0,
            answering: ChannelMap::default(),
            spaced_until: now,
        }
    }

    /// Takes note of a frame that has been put in `outbox`. Its readers want one of its id in `every`.
    pub(super) fn schedule(&mut self, frame: &FrameBuffer, every: Duration, now: Instant) {
        let Ok(view) = FrameView::parse(frame.bytes()) else { return };
        self.waiting_bytes += frame.bytes().len();
        let due = if view.route().is_writers_echo() {
            *self.answering.slot(view.channel()) = Some(now + ANSWER_TIME);
            now
        } else if self.waiting_bytes >= FULL_BATCH_BYTES {
            now
        } else if self.answering.get(view.channel()).is_some_and(|until| now < *until) {
            let backlog = self.spaced_until.saturating_duration_since(now);
            now + backlog.saturating_sub(ANSWER_SPACING * ANSWER_BURST).min(self.batch_time)
        } else {
            // Thinned frames are few, and a packet for each would cost ten times what they do.
            now + self.batch_time.max((every / 4).min(self.thinned_time))
        };
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
    }

    pub(super) fn handle_receipt(&mut self, receipt: Receipt) {
        self.window.reopen(receipt);
    }

    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.due.map(|due| if due > now { due } else { now + BLOCKED_PERIOD })
    }

    /// Appends the blocks that are due to `control`. If other messages wait there, all frames go in their packet.
    ///
    /// `hub_time` is the latest that it can be.
    pub(super) fn flush(
        &mut self,
        control: &mut Vec<u8>,
        hub_time: u64,
        scratch: &mut Scratch,
        now: Instant,
        record: impl FnMut(Flow, Fate, usize),
    ) {
        if !self.due.is_some_and(|due| now >= due || !control.is_empty()) {
            return;
        }
        let (encoders, window) = (&mut self.encoders, &mut self.window);
        self.outbox.flush(&mut BlockWriter { encoders, window, control, hub_time }, scratch, now, record);
        (self.due, self.waiting_bytes) = ((!self.outbox.is_empty()).then_some(now), 0);
        let burst_end = now + ANSWER_SPACING * ANSWER_BURST;
        self.spaced_until = self.spaced_until.clamp(now, burst_end) + ANSWER_SPACING;
    }
}

/// How much may await its receipt. It grows while blocks arrive promptly, and shrinks while they do not.
struct Window {
    size: usize,
    in_flight: usize,
}

impl Default for Window {
    fn default() -> Self {
        Self { size: 2 * Self::MIN, in_flight: 0 }
    }
}

impl Window {
    /// Room to go on sending while a receipt is on its way.
    const MIN: usize = 2 * Receipt::EVERY;
    const PROMPT_MILLIS: u16 = 100;

    fn is_open(&self) -> bool {
        self.in_flight < self.size
    }

    fn reopen(&mut self, receipt: Receipt) {
        let weight = usize::from(receipt.weight.get()).min(self.in_flight);
        if receipt.lateness_millis.get() > Self::PROMPT_MILLIS {
            self.size = self.size.saturating_sub(weight / 2).max(Self::MIN);
        } else if !self.is_open() {
            self.size = (self.size + weight).min(Receipt::MAX_WINDOW);
        }
        self.in_flight -= weight;
    }
}

/// Takes FRAME messages as a connection would, and makes blocks of them.
struct BlockWriter<'a> {
    encoders: &'a mut ChannelMap<Encoder>,
    window: &'a mut Window,
    control: &'a mut Vec<u8>,
    hub_time: u64,
}

impl BlockWriter<'_> {
    /// Makes one block of the first frames, and tells how many bytes of them it took.
    fn write_block(&mut self, frames: &[u8], channel: Channel, route: Route) -> usize {
        let (encoder, mut taken) = (self.encoders.slot(channel).get_or_insert_default(), 0);
        for message in wire::messages(frames) {
            let is_alike = |frame: &FrameView<'_>| frame.channel() == channel && frame.route() == route;
            let room = (BlockHead::BYTES + encoder.size()) * BlockHead::MAX_EXPANSION;
            let fits = encoder.size() < FULL_BLOCK_BYTES && taken + message.len() <= room;
            let Some(frame) = FrameView::parse(message).ok().filter(|frame| fits && is_alike(frame)) else {
                break;
            };
            encoder.push(Timestamp::from_micros(frame.timestamp()), &frame.to_frame());
            taken += message.len();
        }
        let mut block = Vec::with_capacity(encoder.size());
        encoder.finish(&mut block);
        BlockHead::new(channel, route, self.hub_time).encode_with(&block, self.control);
        self.window.in_flight += Receipt::weight_of(BlockHead::BYTES + block.len());
        taken
    }
}

impl Sink for BlockWriter<'_> {
    fn has_lanes(&self) -> bool {
        false
    }

    fn send(&mut self, _: Lane, frames: &[u8]) -> usize {
        let mut taken = 0;
        while self.window.is_open()
            && let Ok(first) = FrameView::parse(&frames[taken..])
        {
            taken += self.write_block(&frames[taken..], first.channel(), first.route());
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::can::{Frame, Id, any_frame};
    use crate::net::blocks::Expander;
    use crate::net::{Arrival, Inbound};
    use crate::wire::control::{Hello, Role, capability};
    use crate::wire::{Message, Origin};

    const MS: Duration = Duration::from_millis(1);

    fn push(batcher: &mut Batcher, frame: FrameBuffer, every: Duration, now: Instant) {
        let flow = Flow::of(FrameView::channel_of(frame.bytes()).unwrap(), true);
        batcher.outbox.push(flow, frame.bytes(), 1, None);
        batcher.schedule(&frame, every, now);
    }

    fn flush(batcher: &mut Batcher, now: Instant) -> Vec<u8> {
        let mut control = Vec::new();
        batcher.flush(&mut control, 0, &mut Scratch::default(), now, |_, _, _| ());
        control
    }

    /// The frames that a hub makes of all that waits, if it sends a receipt for each read.
    fn deliver(batcher: &mut Batcher, now: Instant) -> Vec<u8> {
        let (mut expander, mut frames, mut control) = (Expander::default(), Vec::new(), Vec::new());
        Hello { role: Role::Agent.into(), capabilities: capability::METERED.into(), ..Hello::default() }
            .encode(&mut control);
        while !batcher.outbox.is_empty() {
            let mut inbound = Inbound::default();
            control.extend(flush(batcher, now));
            let range = inbound.buffer.append(&std::mem::take(&mut control));
            inbound.note(Lane::Main, range);
            expander.expand(&mut inbound).unwrap();
            for arrival in &inbound.arrivals {
                if let Arrival::Block(block) = arrival {
                    frames.extend(inbound.buffer.get(block.frames.clone()));
                    batcher.handle_receipt(Receipt {
                        weight: (block.weight as u16).into(),
                        ..Receipt::default()
                    });
                }
            }
        }
        frames
    }

    #[test]
    fn a_frame_waits_by_what_it_is() {
        let (now, plain) = (Instant::now(), FrameBuffer::new(&"123#".parse().unwrap()));
        let wait = |frame, every| {
            let mut batcher = Batcher::new(100 * MS, 500 * MS, now);
            push(&mut batcher, frame, every * MS, now);
            batcher.due.unwrap() - now
        };
        let [echo, of_a_transaction] =
            [Origin(1), Origin::NONE].map(|origin| plain.route(Route::new(false, true, origin)));
        let waits =
            [wait(echo, 0), wait(of_a_transaction, 0), wait(plain, 0), wait(plain, 600), wait(plain, 9000)];
        assert_eq!(waits, [0, 100, 100, 150, 250].map(|millis| millis * MS));
    }

    #[test]
    fn a_busy_bus_makes_few_packets_while_answers_are_awaited() {
        let (start, plain) = (Instant::now(), FrameBuffer::new(&"123#".parse().unwrap()));
        let mut batcher = Batcher::new(100 * MS, 500 * MS, start);
        push(&mut batcher, plain.route(Route::new(false, true, Origin(1))), Duration::ZERO, start);
        let mut packets = Vec::new();
        for millis in 0..100 {
            push(&mut batcher, plain, Duration::ZERO, start + millis * MS);
            packets.extend((!flush(&mut batcher, start + millis * MS).is_empty()).then_some(millis));
        }
        assert_eq!(packets[..4], [0, 1, 2, 3]);
        assert!(packets.len() <= 31 && packets.is_sorted_by(|a, b| b - a <= 4), "{packets:?}");
    }

    #[test]
    fn the_window_grows_while_it_is_full_and_prompt_and_shrinks_while_blocks_are_late() {
        let mut window = Window::default();
        let mut size_after = |lateness: u16, is_full: bool| {
            for _ in 0..200 {
                window.in_flight = if is_full { window.size } else { 1024 };
                window.reopen(Receipt { weight: 1024.into(), lateness_millis: lateness.into() });
            }
            window.size
        };
        let sizes = [size_after(0, false), size_after(0, true), size_after(101, true)];
        assert_eq!(sizes, [2 * Window::MIN, Receipt::MAX_WINDOW, Window::MIN]);
    }

    #[test]
    fn frames_that_shrink_to_nothing_or_not_at_all_keep_within_the_hubs_bounds() {
        let mut random = fastrand::Rng::with_seed(1);
        for is_noise in [false, true] {
            let (now, mut sent) = (Instant::now(), Vec::<u8>::new());
            let mut batcher = Batcher::new(Duration::ZERO, 500 * MS, now);
            for _ in 0..3000 {
                let data: [u8; 64] = std::array::from_fn(|_| if is_noise { random.u8(..) } else { 0 });
                let frame = FrameBuffer::new(&Frame::fd(Id::standard(1).unwrap(), &data).unwrap());
                push(&mut batcher, frame, Duration::ZERO, now);
                sent.extend(frame.bytes());
            }
            assert!(deliver(&mut batcher, now) == sent);
        }
    }

    proptest! {
        #[test]
        fn the_hub_gets_the_very_frames(frames in vec((any_frame(), any::<u64>(), 0..8_u8), 1..60)) {
            let (now, mut sent) = (Instant::now(), Vec::<u8>::new());
            let mut batcher = Batcher::new(Duration::ZERO, 500 * MS, now);
            for (frame, time, route) in frames {
                let frame = FrameBuffer::new(&frame).channel(Channel(3)).timestamp(time).route(route.into());
                push(&mut batcher, frame, Duration::ZERO, now);
                sent.extend(frame.bytes());
            }
            prop_assert_eq!(deliver(&mut batcher, now), sent);
        }
    }
}
