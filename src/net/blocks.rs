//! Turning a metered agent's blocks back into frames, in the loop that has read them and not in the router.

use std::ops::Range;

use super::{Arrival, Inbound, Lane};
use crate::can::block::Decoder;
use crate::wire::block::{BlockHead, Receipt};
use crate::wire::control::{Hello, Role, capability};
use crate::wire::{
    self, ChannelMap, FrameBuffer, MAX_INTERFACES, MAX_MESSAGE_BYTES, Malformed, Message, Route,
};

/// The shortest FRAME.
const FRAME_BYTES: usize = 20;

/// A block whose frames are in the read buffer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Block {
    pub head: BlockHead,
    /// What the agent awaits a receipt for.
    pub weight: usize,
    pub frames: Range<usize>,
}

/// One connection's decoders: at most 256 KiB for each of 16 buses. One read expands to at most 2 MiB.
#[derive(Default)]
pub(crate) enum Expander {
    #[default]
    AwaitingHello,
    /// The peer sends no blocks, and what it sends is not looked at.
    Plain,
    Metered(Box<Decoders>),
}

#[derive(Default)]
pub(crate) struct Decoders(ChannelMap<Decoder>);

impl Expander {
    /// Replaces the blocks among the arrivals, which are all this connection's. Those after an error are removed.
    #[inline]
    pub(crate) fn expand(&mut self, inbound: &mut Inbound) -> Result<(), Malformed> {
        if let Self::AwaitingHello = self {
            self.look_for_hello(inbound);
        }
        let Self::Metered(decoders) = self else { return Ok(()) };
        let mut weight = 0;
        for arrival in std::mem::take(&mut inbound.arrivals) {
            match arrival {
                Arrival::Messages(Lane::Main, range) => decoders.expand(range, &mut weight, inbound)?,
                other => inbound.arrivals.push(other),
            }
        }
        Ok(())
    }

    fn look_for_hello(&mut self, inbound: &Inbound) {
        let first = inbound.arrivals.iter().find_map(|arrival| match arrival {
            Arrival::Messages(Lane::Main, range) => wire::messages(inbound.buffer.get(range.clone())).next(),
            _ => None,
        });
        let Some(first) = first else { return };
        let hello = Hello::decode(first).ok().filter(|_| wire::kind(first) == Hello::KIND);
        let is_metered = hello.is_some_and(|hello| {
            hello.role == u8::from(Role::Agent) && hello.capabilities.get() & capability::METERED != 0
        });
        *self = if is_metered { Self::Metered(Box::default()) } else { Self::Plain };
    }
}

impl Decoders {
    fn expand(
        &mut self,
        mut rest: Range<usize>,
        weight: &mut usize,
        inbound: &mut Inbound,
    ) -> Result<(), Malformed> {
        let mut frames = Vec::new();
        loop {
            let Some(message) = wire::messages(inbound.buffer.get(rest.clone())).next() else {
                return Ok(());
            };
            let place = rest.start..rest.start + message.len();
            rest.start = place.end;
            if wire::kind(message) != BlockHead::KIND {
                inbound.note(Lane::Main, place);
                continue;
            }
            // No receipt can have gone for any of these yet.
            if *weight >= Receipt::MAX_WINDOW {
                return Err(malformed("blocks beyond the window"));
            }
            *weight += Receipt::weight_of(place.len());
            let head = self.decode(message, &mut frames)?;
            let frames = inbound.buffer.append(&frames);
            inbound.arrivals.push(Arrival::Block(Block {
                head,
                weight: Receipt::weight_of(place.len()),
                frames,
            }));
        }
    }

    fn decode(&mut self, message: &[u8], frames: &mut Vec<u8>) -> Result<BlockHead, Malformed> {
        let (head, block) = BlockHead::split(message)?;
        if usize::from(head.channel.0) >= MAX_INTERFACES {
            return Err(malformed("no such channel"));
        }
        frames.clear();
        let room = message.len().min(MAX_MESSAGE_BYTES) * BlockHead::MAX_EXPANSION;
        let decoder = self.0.slot(head.channel).get_or_insert_default();
        let decoded = decoder.decode(block, room / FRAME_BYTES, |time, frame| {
            let frame = FrameBuffer::new(frame).channel(head.channel).timestamp(time.as_micros());
            frames.extend_from_slice(frame.route(Route::from(head.route)).bytes());
        });
        match decoded {
            Ok(_) if frames.len() <= room => Ok(head),
            Err(crate::can::block::BlockError::Damaged) => Err(malformed("the block is damaged")),
            _ => Err(malformed("the block expands too far")),
        }
    }
}

fn malformed(reason: &'static str) -> Malformed {
    Malformed { kind: BlockHead::KIND, reason }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::block::Encoder;
    use crate::can::{Frame, Timestamp};
    use crate::wire::Channel;

    const PING: [u8; 4] = [0x7F, 0, 0, 0];

    fn hello(capabilities: u32) -> Vec<u8> {
        let mut bytes = Vec::new();
        Hello { role: Role::Agent.into(), capabilities: capabilities.into(), ..Hello::default() }
            .encode(&mut bytes);
        bytes
    }

    fn frame() -> Frame {
        "123#1122334455667788".parse().unwrap()
    }

    fn block(channel: u8, frames: usize) -> Vec<u8> {
        let (mut encoder, mut coded, mut message) = (Encoder::default(), Vec::new(), Vec::new());
        (0..frames).for_each(|_| encoder.push(Timestamp::from_micros(7), &frame()));
        encoder.finish(&mut coded);
        BlockHead::new(Channel(channel), Route::default(), 0).encode_with(&coded, &mut message);
        message
    }

    /// What each arrival holds afterwards.
    fn expand(messages: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, &'static str> {
        let mut inbound = Inbound::default();
        let range = inbound.buffer.append(&messages.concat());
        inbound.note(Lane::Main, range);
        Expander::default().expand(&mut inbound).map_err(|error| error.reason)?;
        let content = |arrival: &Arrival| match arrival {
            Arrival::Messages(_, range) | Arrival::Block(Block { frames: range, .. }) => {
                inbound.buffer.get(range.clone()).to_vec()
            }
            other => panic!("{other:?}"),
        };
        Ok(inbound.arrivals.iter().map(content).collect())
    }

    #[test]
    fn blocks_become_frames_in_their_place_among_other_messages() {
        let frames = FrameBuffer::new(&frame()).channel(Channel(2)).timestamp(7).bytes().repeat(3);
        let hello = hello(capability::METERED);
        assert_eq!(expand(&[hello.clone(), block(2, 3), PING.into()]), Ok(vec![hello, frames, PING.into()]));
    }

    #[test]
    fn nothing_is_decoded_for_a_peer_that_is_not_metered() {
        let messages = [hello(0), block(2, 3)];
        assert_eq!(expand(&messages), Ok(vec![messages.concat()]));
    }

    #[test]
    fn every_bound_is_enforced() {
        let mut damaged = block(0, 3);
        damaged[BlockHead::BYTES] = 2;
        for (blocks, reason) in [
            (block(16, 1), "no such channel"),
            (block(0, 1000), "the block expands too far"),
            (block(0, 50), "the block expands too far"),
            ([&damaged[..2], &[7, 0], &damaged[4..11]].concat(), "the block is damaged"),
            (block(0, 0).repeat(1000), "blocks beyond the window"),
        ] {
            assert_eq!(expand(&[hello(capability::METERED), blocks]), Err(reason));
        }
    }
}
