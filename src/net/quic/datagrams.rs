//! Frames in DATAGRAMs.
//!
//! A packed datagram has a `Sequence` mark before each channel's frames. From the marks the receiver counts
//! the frames that the network lost, and drops those that it reordered.

use crate::net::{Arrival, Inbound, Lane};
use crate::wire::extension::Sequence;
use crate::wire::{self, Channel, ChannelMap, FrameView, HEADER_BYTES, Message, messages};

const MARK_BYTES: usize = HEADER_BYTES + size_of::<Sequence>();
/// How often a channel that has gone quiet repeats its mark, so that the loss of its last frames shows.
const TRAILING_MARKS: u8 = 3;

#[derive(Debug, Default)]
struct Sent {
    frames: u32,
    /// Above `TRAILING_MARKS` while the channel is busy.
    marks_owed: u8,
}

#[derive(Debug, Default)]
pub(super) struct Sequences {
    sent: ChannelMap<Sent>,
    expected: ChannelMap<u32>,
}

impl Sequences {
    /// Packs from the front of `frames` into `room` bytes, and tells how many bytes of them it took.
    pub(super) fn pack(&mut self, frames: &[u8], room: usize) -> (Vec<u8>, usize) {
        let mut datagram = Vec::with_capacity(room.min(frames.len() + MARK_BYTES));
        let mut taken = 0;
        while let Some(channel) = FrameView::channel_of(&frames[taken..]) {
            let fitting = room.saturating_sub(datagram.len() + MARK_BYTES).min(frames.len() - taken);
            let run = messages(&frames[taken..taken + fitting]);
            let run = run.take_while(|frame| FrameView::channel_of(frame) == Some(channel));
            let (length, count) =
                run.fold((0, 0), |(length, count), frame| (length + frame.len(), count + 1));
            if count == 0 {
                break;
            }
            let sent = self.sent.slot(channel).get_or_insert_default();
            mark(channel, sent.frames, &mut datagram);
            *sent = Sent { frames: sent.frames.wrapping_add(count), marks_owed: TRAILING_MARKS + 1 };
            datagram.extend_from_slice(&frames[taken..taken + length]);
            taken += length;
        }
        (datagram, taken)
    }

    /// Takes back frames that were packed and then not sent.
    pub(super) fn unpack(&mut self, frames: &[u8]) {
        for channel in messages(frames).filter_map(FrameView::channel_of) {
            if let Some(sent) = self.sent.get_mut(channel) {
                sent.frames = sent.frames.wrapping_sub(1);
            }
        }
    }

    /// The marks of channels that have sent nothing since the last call.
    pub(super) fn trailing_marks(&mut self, room: usize) -> Vec<u8> {
        let mut datagram = Vec::new();
        for (channel, sent) in self.sent.iter_mut().filter(|(_, sent)| sent.marks_owed > 0) {
            if sent.marks_owed <= TRAILING_MARKS {
                if datagram.len() + MARK_BYTES > room {
                    continue;
                }
                mark(channel, sent.frames, &mut datagram);
            }
            sent.marks_owed -= 1;
        }
        datagram
    }

    /// Passes on the frames of a datagram, packed or not.
    pub(super) fn read(&mut self, mut datagram: &[u8], inbound: &mut Inbound) {
        while !datagram.is_empty() {
            let mark = Sequence::decode(datagram).ok().filter(|_| wire::kind(datagram) == Sequence::KIND);
            let body = &datagram[mark.map_or(0, |_| MARK_BYTES)..];
            let run = messages(body).take_while(|message| wire::kind(message) != Sequence::KIND);
            let (length, count) =
                run.fold((0, 0), |(length, count), frame| (length + frame.len(), count + 1));
            if mark.is_none_or(|mark| self.is_in_order(mark, count, inbound)) {
                let range = inbound.buffer.append(&body[..length]);
                inbound.note(Lane::Datagrams, range);
            }
            if mark.is_none() && length == 0 {
                // What is left is cut short. Its type byte alone lets the reader count it as malformed.
                let range = inbound.buffer.append(&[wire::kind(datagram), 0, 0, 0]);
                return inbound.note(Lane::Datagrams, range);
            }
            datagram = &body[length..];
        }
    }

    /// Late frames were counted as a gap when their successors came.
    fn is_in_order(&mut self, mark: Sequence, count: u32, inbound: &mut Inbound) -> bool {
        let expected = self.expected.slot(mark.channel).get_or_insert(0);
        let gap = mark.sent_before.get().wrapping_sub(*expected);
        if gap > u32::MAX / 2 {
            return false;
        }
        if gap > 0 {
            inbound.arrivals.push(Arrival::Gap(mark.channel, gap));
        }
        *expected = mark.sent_before.get().wrapping_add(count);
        true
    }
}

fn mark(channel: Channel, sent_before: u32, out: &mut Vec<u8>) {
    Sequence { channel, reserved: [0; 3], sent_before: sent_before.into() }.encode(out);
}

/// Whatever a datagram holds, only whole messages come out of it.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let mut inbound = Inbound::default();
    Sequences::default().read(input, &mut inbound);
    let read = inbound.buffer.get(0..inbound.buffer.filled());
    assert_eq!(messages(read).map(<[u8]>::len).sum::<usize>(), read.len());
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::FrameBuffer;

    proptest! {
        #[test]
        fn frames_arrive_in_order_or_are_counted_as_lost(
            channels in proptest::collection::vec(0..3u8, 1..300),
            deliveries in proptest::collection::vec(any::<prop::sample::Index>(), 0..40),
        ) {
            let frame = FrameBuffer::new(&"123#00".parse().unwrap());
            let numbered = |(serial, &channel)| frame.channel(Channel(channel)).timestamp(serial as u64).bytes().to_vec();
            let frames: Vec<u8> = channels.iter().enumerate().flat_map(numbered).collect();
            let (mut sender, mut receiver, mut inbound) = <(Sequences, Sequences, Inbound)>::default();
            let (mut datagrams, mut rest) = (Vec::new(), &frames[..]);
            while !rest.is_empty() {
                let (_, refused) = sender.pack(rest, 100);
                sender.unpack(&rest[..refused]);
                let (datagram, taken) = sender.pack(rest, 300);
                prop_assert!(datagram.len() <= 300);
                datagrams.push(datagram);
                rest = &rest[taken..];
            }
            deliveries.iter().for_each(|index| receiver.read(&datagrams[index.index(datagrams.len())], &mut inbound));
            (0..2).for_each(|_| receiver.read(&sender.trailing_marks(300), &mut inbound));

            for channel in (0..3).map(Channel) {
                let read = messages(inbound.buffer.get(0..inbound.buffer.filled())).map(|each| FrameView::parse(each).unwrap());
                let serials: Vec<u64> = read.filter(|each| each.channel() == channel).map(FrameView::timestamp).collect();
                let gap = |arrival: &Arrival| match arrival {
                    Arrival::Gap(on, frames) if *on == channel => *frames as usize,
                    _ => 0,
                };
                prop_assert!(serials.is_sorted_by(|a, b| a < b));
                let offered = channels.iter().filter(|&&each| each == channel.0).count();
                prop_assert_eq!(serials.len() + inbound.arrivals.iter().map(gap).sum::<usize>(), offered);
            }
        }

        #[test]
        fn no_datagram_upsets_the_reader(
            input in proptest::collection::vec(prop_oneof![Just(0), Just(8), Just(0x66), any::<u8>()], 0..80),
        ) {
            fuzz(&input);
        }
    }
}
