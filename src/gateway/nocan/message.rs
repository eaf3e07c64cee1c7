//! Messages on the CAN bus: their identifiers, and how they are cut into frames and joined again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::network::{ChannelId, MAX_MESSAGE_BYTES, NodeId};
use crate::can::{Frame, Id, Kind};

const FIRST: u32 = 1 << 28;
const NODE_SHIFT: u32 = 21;
const LAST: u32 = 1 << 20;
const SYSTEM: u32 = 1 << 18;
const RESERVED: u32 = 0b1011 << 16;
const FRAME_BYTES: usize = 8;

/// Two for each address.
const MAX_UNFINISHED: usize = 256;
/// Frames have no sequence number, so an old beginning must not wait for some other message's end.
const MAX_UNFINISHED_AGE: Duration = Duration::from_secs(2);

/// The parameter of an acknowledgement that says no.
pub(super) const FAILED: u8 = 0xFF;

/// What a system message is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Function(u8);

impl Function {
    pub(super) const ADDRESS_REQUEST: Self = Self(1);
    pub(super) const ADDRESS_CONFIGURE: Self = Self(2);
    pub(super) const ADDRESS_ACK: Self = Self(3);
    pub(super) const BOOT: Self = Self(6);
    pub(super) const BOOT_ACK: Self = Self(7);
    pub(super) const PING: Self = Self(8);
    pub(super) const PING_ACK: Self = Self(9);
    pub(super) const REGISTER: Self = Self(10);
    pub(super) const UNREGISTER: Self = Self(12);
    pub(super) const SUBSCRIBE: Self = Self(14);
    pub(super) const UNSUBSCRIBE: Self = Self(15);
    pub(super) const LOOKUP: Self = Self(16);
    pub(super) const SIGNATURE: Self = Self(18);
    pub(super) const SET_ADDRESS: Self = Self(20);
    pub(super) const WRITE: Self = Self(22);
    pub(super) const READ: Self = Self(24);
    pub(super) const LEAVE: Self = Self(26);
    pub(super) const ERASE: Self = Self(28);
    pub(super) const DEBUG_TEXT: Self = Self(31);

    /// The function that answers this one.
    pub(super) const fn ack(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    pub(super) fn is_bootloader_ack(self) -> bool {
        matches!(self.0, 19 | 21 | 23 | 25 | 27 | 29)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Publish(ChannelId),
    /// A function and its parameter.
    System(Function, u8),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Message {
    /// The sender of a publish. In a system message, the node concerned, whichever way it goes.
    pub node: NodeId,
    pub subject: Subject,
    /// At most `MAX_MESSAGE_BYTES`.
    pub data: Vec<u8>,
}

impl Message {
    pub(super) fn system(node: NodeId, function: Function, parameter: u8, data: &[u8]) -> Self {
        Self { node, subject: Subject::System(function, parameter), data: data.to_vec() }
    }

    pub(super) fn publish(node: NodeId, channel: ChannelId, data: &[u8]) -> Self {
        Self { node, subject: Subject::Publish(channel), data: data.to_vec() }
    }

    /// One frame at least, even for no data.
    pub(super) fn frames(&self) -> impl Iterator<Item = Frame> {
        let shared = u32::from(self.node.0 & 0x7F) << NODE_SHIFT
            | match self.subject {
                Subject::Publish(channel) => channel.0.into(),
                Subject::System(function, parameter) => {
                    SYSTEM | u32::from(function.0) << 8 | u32::from(parameter)
                }
            };
        let last = self.data.len().saturating_sub(1) / FRAME_BYTES;
        (0..=last).map(move |index| {
            let word = shared | if index == 0 { FIRST } else { 0 } | if index == last { LAST } else { 0 };
            let data = self.data.chunks(FRAME_BYTES).nth(index).unwrap_or_default();
            Id::extended(word).and_then(|id| Frame::new(id, data)).expect("29 bits and 8 bytes fit a frame")
        })
    }

    /// Whom and what a frame is about, unless it is of another protocol.
    pub(super) fn header(frame: &Frame) -> Option<(NodeId, Subject)> {
        let word = frame.id().value();
        let [_, _, high, low] = word.to_be_bytes();
        let subject = match word & SYSTEM {
            0 => Subject::Publish(ChannelId(word as u16)),
            _ => Subject::System(Function(high), low),
        };
        let is_ours = frame.kind() == Kind::Classic && frame.id().is_extended() && word & RESERVED == 0;
        is_ours.then_some((NodeId((word >> NODE_SHIFT) as u8 & 0x7F), subject))
    }
}

/// Joins frames into messages. Those of different nodes and subjects may interleave.
#[derive(Debug, Default)]
pub(super) struct Assembler {
    /// Oldest first.
    unfinished: VecDeque<(Message, Instant)>,
    /// Messages given up: cut short, too long, or with no beginning or end.
    pub broken: u64,
}

impl Assembler {
    pub(super) fn push(&mut self, frame: &Frame, now: Instant) -> Option<Message> {
        let (node, subject) = Message::header(frame)?;
        while self.unfinished.front().is_some_and(|(_, began)| now > *began + MAX_UNFINISHED_AGE) {
            self.give_up(0);
        }
        let word = frame.id().value();
        let mut index = self.unfinished.iter().position(|(it, _)| (it.node, it.subject) == (node, subject));
        if word & FIRST != 0 {
            if let Some(in_the_way) = index.or((self.unfinished.len() == MAX_UNFINISHED).then_some(0)) {
                self.give_up(in_the_way);
            }
            index = Some(self.unfinished.len());
            self.unfinished.push_back((Message { node, subject, data: Vec::new() }, now));
        }
        let Some(index) = index else {
            self.broken += 1;
            return None;
        };
        let data = &mut self.unfinished[index].0.data;
        data.extend_from_slice(frame.data());
        let is_last = word & LAST != 0;
        let is_whole =
            if is_last { frame.length() > 0 || data.is_empty() } else { frame.length() == FRAME_BYTES };
        if !is_whole || data.len() > MAX_MESSAGE_BYTES {
            self.give_up(index);
            return None;
        }
        is_last.then(|| self.unfinished.remove(index))?.map(|(message, _)| message)
    }

    /// For when frames may have been missed, so that no beginning takes an end from beyond the gap.
    pub(super) fn interrupt(&mut self) {
        self.broken += std::mem::take(&mut self.unfinished).len() as u64;
    }

    fn give_up(&mut self, index: usize) {
        self.unfinished.remove(index);
        self.broken += 1;
    }
}

/// Reads frames of an identifier, a length and 8 bytes each. Whatever they add up to survives being cut again.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let (mut assembler, now) = (Assembler::default(), Instant::now());
    for [a, b, c, d, length, data @ ..] in input.as_chunks::<13>().0 {
        let id = Id::extended(u32::from_be_bytes([a & 0x1F, *b, *c, *d])).unwrap();
        let frame = Frame::new(id, &data[..usize::from(*length).min(FRAME_BYTES)]).unwrap();
        if let Some(message) = assembler.push(&frame, now) {
            let mut again = Assembler::default();
            assert_eq!(message.frames().find_map(|frame| again.push(&frame, now)), Some(message.clone()));
        }
        assert!(assembler.unfinished.len() <= MAX_UNFINISHED);
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn assemble(frames: &[&str]) -> (Vec<String>, u64) {
        let (mut assembler, now) = (Assembler::default(), Instant::now());
        let messages = frames.iter().filter_map(|frame| assembler.push(&frame.parse().unwrap(), now));
        (messages.map(|message| hex::encode(message.data)).collect(), assembler.broken)
    }

    #[test]
    fn messages_of_one_node_may_interleave() {
        let (messages, broken) = assemble(&["10200001#0101010101010101", "10300002#02", "00300001#03"]);
        assert_eq!((messages, broken), (vec!["02".to_owned(), "010101010101010103".to_owned()], 0));
    }

    #[test]
    fn a_message_with_a_hole_is_never_delivered() {
        let (first, middle) = ("10200001#0101010101010101", "00200001#0202020202020202");
        assert_eq!(assemble(&["00300001#03"]), (vec![], 1));
        assert_eq!(assemble(&[first, "00200001#02", "00300001#03"]), (vec![], 2));
        assert_eq!(assemble(&[first, "00300001#"]), (vec![], 1));
        assert_eq!(assemble(&[&[first][..], &[middle; 7], &["00300001#03"]].concat()), (vec![], 1));
        assert_eq!(assemble(&[first, "10300001#04"]), (vec!["04".to_owned()], 1));
    }

    #[test]
    fn an_old_beginning_does_not_take_a_new_end() {
        let (mut assembler, now) = (Assembler::default(), Instant::now());
        assembler.push(&"10200001#0101010101010101".parse().unwrap(), now);
        assert_eq!(assembler.push(&"00300001#03".parse().unwrap(), now + 2 * MAX_UNFINISHED_AGE), None);
    }

    #[test]
    fn other_protocols_are_left_alone() {
        assert_eq!(assemble(&["123#01", "10310001#01", "10300001##001", "10300001#R"]), (vec![], 0));
    }

    proptest! {
        #[test]
        fn any_message_survives_fragmentation(node in 0..128_u8, system: bool, low: [u8; 2], data in vec(any::<u8>(), 0..=64)) {
            let message = match system {
                true => Message::system(NodeId(node), Function(low[0]), low[1], &data),
                false => Message::publish(NodeId(node), ChannelId(u16::from_be_bytes(low)), &data),
            };
            let (mut assembler, now) = (Assembler::default(), Instant::now());
            let joined: Vec<_> = message.frames().filter_map(|frame| assembler.push(&frame, now)).collect();
            prop_assert_eq!(joined, [message]);
        }

        #[test]
        fn any_frames_are_joined_or_dropped(input in vec(prop_oneof![Just(0), Just(0x10), any::<u8>()], 0..2000)) {
            fuzz(&input);
        }
    }
}
