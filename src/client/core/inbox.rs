//! Events that the program has not taken yet.

use std::collections::VecDeque;

use crate::client::{ChannelId, Direction, Event, Loss, LossReason};

/// Beyond this many events, the older half of the lossy frames is dropped.
const MAX_LOSSY_EVENTS: usize = 65_536;
/// With this many reliable frames the connection is no longer read, which bounds them.
const PAUSE_RELIABLE_FRAMES: usize = 16_384;
/// Of the news other than frames, this much survives making room.
const MAX_KEPT_NEWS: usize = 4096;

#[derive(Default)]
pub(super) struct Inbox {
    /// Each with whether it is a reliable frame.
    events: VecDeque<(Event, bool)>,
    reliable_frames: usize,
}

impl Inbox {
    pub(super) fn push(&mut self, event: Event, is_reliable_frame: bool) {
        self.reliable_frames += usize::from(is_reliable_frame);
        self.events.push_back((event, is_reliable_frame));
    }

    pub(super) fn pop(&mut self) -> Option<Event> {
        let (event, is_reliable_frame) = self.events.pop_front()?;
        self.reliable_frames -= usize::from(is_reliable_frame);
        Some(event)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub(super) fn wants_pause(&self) -> bool {
        self.reliable_frames >= PAUSE_RELIABLE_FRAMES
    }

    /// Drops what is oldest if there is too much, leaves a `Lost` in its place, and tells of the new losses.
    pub(super) fn make_room(&mut self, mut on_drop: impl FnMut(ChannelId)) {
        let Some(excess @ 1..) = (self.events.len() - self.reliable_frames).checked_sub(MAX_LOSSY_EVENTS)
        else {
            return;
        };
        let (mut to_remove, mut news) = (excess + MAX_LOSSY_EVENTS / 2, 0);
        let mut losses: Vec<(ChannelId, Loss)> = Vec::new();
        self.events.retain(|(event, is_reliable_frame)| {
            let (channel, loss) = match event {
                _ if to_remove == 0 || *is_reliable_frame => return true,
                Event::Frame(received) => {
                    on_drop(received.channel);
                    (
                        received.channel,
                        Loss { direction: Direction::Incoming, reason: LossReason::ClientBacklog, frames: 1 },
                    )
                }
                Event::Lost { channel, loss } => (*channel, *loss),
                _ => {
                    news += 1;
                    to_remove -= usize::from(news > MAX_KEPT_NEWS);
                    return news <= MAX_KEPT_NEWS;
                }
            };
            match losses
                .iter_mut()
                .find(|(on, sum)| (*on, sum.direction, sum.reason) == (channel, loss.direction, loss.reason))
            {
                Some((_, sum)) => sum.frames = sum.frames.saturating_add(loss.frames),
                None => losses.push((channel, loss)),
            }
            to_remove -= 1;
            false
        });
        losses
            .into_iter()
            .for_each(|(channel, loss)| self.events.push_front((Event::Lost { channel, loss }, false)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::Timestamp;
    use crate::client::Received;

    #[test]
    fn a_program_that_stops_reading_loses_its_oldest_lossy_frames_and_is_told() {
        let (mut inbox, frame) = (Inbox::default(), "123#".parse().unwrap());
        for serial in 0..200_000 {
            let (channel, time) = (ChannelId(u64::from(serial % 100 == 0)), Timestamp::from_micros(serial));
            inbox.push(
                Event::Frame(Received { channel, frame, time, echo: false, own: false, bridged: false }),
                channel.0 == 1,
            );
            inbox.make_room(|_| ());
            assert!(inbox.events.len() <= MAX_LOSSY_EVENTS + 2000);
        }
        let (mut accounted, mut last) = ([0, 0], 0);
        while let Some(event) = inbox.pop() {
            match event {
                Event::Frame(received) => {
                    accounted[received.channel.0 as usize] += 1;
                    last = received.time.as_micros();
                }
                Event::Lost { channel: ChannelId(0), loss } => accounted[0] += loss.frames,
                other => panic!("{other:?}"),
            }
        }
        assert_eq!((accounted, last), ([198_000, 2000], 199_999));
    }
}
