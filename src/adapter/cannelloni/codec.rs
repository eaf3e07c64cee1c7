//! cannelloni's records, its datagrams and its stream.

use crate::can::{Frame, FrameError, Kind, REMOTE_FLAG};

pub(super) const GREETING: &[u8] = b"CANNELLONIv1";
/// What a peer with the default MTU reads, over IPv6 too.
const MAX_DATAGRAM_BYTES: usize = 1452;
const MAX_RECORD_BYTES: usize = 70;
const VERSION: u8 = 2;
const DATA: u8 = 0;
/// In the length byte.
const FD: u8 = 0x80;
/// In the flags byte.
const BIT_RATE_SWITCH: u8 = 1;
const ERROR_PASSIVE: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Error {
    #[error("it is not cannelloni data of version 2")]
    Header,
    #[error("it did not greet with CANNELLONIv1")]
    Greeting,
    #[error("it ends in the middle of a frame")]
    Truncated,
    /// Nothing after this can be trusted.
    #[error("a frame claims to have {0} bytes")]
    Length(usize),
    /// The records after this one are good.
    #[error(transparent)]
    Frame(#[from] FrameError),
}

pub(super) fn encode(frame: &Frame, out: &mut Vec<u8>) {
    out.extend(frame.word().to_be_bytes());
    let length = frame.length() as u8;
    if frame.kind() == Kind::Fd {
        let flags = u8::from(frame.bit_rate_switch()) * BIT_RATE_SWITCH
            + u8::from(frame.error_passive()) * ERROR_PASSIVE;
        out.extend([length | FD, flags]);
    } else {
        out.push(length);
    }
    out.extend(frame.data());
}

/// Takes a record off the front of `bytes`, which stay as they are if it is truncated or has a bad length.
fn decode(bytes: &mut &[u8]) -> Result<Frame, Error> {
    let (&[word @ .., length], rest) = bytes.split_first_chunk::<5>().ok_or(Error::Truncated)?;
    let (word, is_fd, length) = (u32::from_be_bytes(word), length & FD != 0, usize::from(length & !FD));
    if length > if is_fd { 64 } else { 8 } {
        return Err(Error::Length(length));
    }
    let (&flags, rest) = if is_fd { rest.split_first().ok_or(Error::Truncated)? } else { (&0, rest) };
    let (payload, rest) = match word & REMOTE_FLAG {
        0 => rest.split_at_checked(length).ok_or(Error::Truncated)?,
        _ => (&[0; 64][..length], rest),
    };
    *bytes = rest;
    Ok(Frame::from_word(word, is_fd, payload)?
        .with_bit_rate_switch(flags & BIT_RATE_SWITCH != 0)
        .with_error_passive(flags & ERROR_PASSIVE != 0))
}

pub(super) struct Header {
    pub sequence: u8,
    pub count: u16,
}

/// The header of a datagram, and its frames up to the first damage.
pub(super) fn unpack(datagram: &[u8]) -> Result<(Header, impl Iterator<Item = Result<Frame, Error>>), Error> {
    let Some((&[VERSION, DATA, sequence, high, low], mut records)) = datagram.split_first_chunk() else {
        return Err(Error::Header);
    };
    let (count, mut is_intact) = (u16::from_be_bytes([high, low]), true);
    let frames = (0..count).map_while(move |_| {
        let frame = is_intact.then(|| decode(&mut records))?;
        is_intact = matches!(frame, Ok(_) | Err(Error::Frame(_)));
        Some(frame)
    });
    Ok((Header { sequence, count }, frames))
}

/// Gathers frames into numbered datagrams.
#[derive(Default)]
pub(super) struct Packer {
    records: Vec<u8>,
    count: u16,
    sequence: u8,
}

impl Packer {
    /// Adds a frame, and tells whether the datagram must be taken before the next.
    pub(super) fn push(&mut self, frame: &Frame) -> bool {
        encode(frame, &mut self.records);
        self.count += 1;
        5 + self.records.len() + MAX_RECORD_BYTES > MAX_DATAGRAM_BYTES
    }

    /// The datagram and the number of its frames, unless it has none.
    pub(super) fn take(&mut self) -> Option<(Vec<u8>, u16)> {
        let count = Some(std::mem::take(&mut self.count)).filter(|&count| count > 0)?;
        let datagram = [&[VERSION, DATA, self.sequence][..], &count.to_be_bytes(), &self.records].concat();
        self.records.clear();
        self.sequence = self.sequence.wrapping_add(1);
        Some((datagram, count))
    }
}

/// Reassembles what a TCP peer sends. Drained after each `push`, it keeps less than one record.
#[derive(Default)]
pub(super) struct Unpacker {
    bytes: Vec<u8>,
    consumed: usize,
    is_greeted: bool,
}

impl Unpacker {
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.consumed));
        self.bytes.extend(bytes);
    }

    pub(super) fn is_greeted(&self) -> bool {
        self.is_greeted
    }

    /// The next whole record. After any error but `Error::Frame` the connection must be closed.
    pub(super) fn next(&mut self) -> Option<Result<Frame, Error>> {
        if !self.is_greeted {
            if self.bytes.get(..GREETING.len())? != GREETING {
                return Some(Err(Error::Greeting));
            }
            (self.is_greeted, self.consumed) = (true, GREETING.len());
        }
        let mut rest = &self.bytes[self.consumed..];
        let frame = decode(&mut rest);
        self.consumed = self.bytes.len() - rest.len();
        Some(frame).filter(|frame| *frame != Err(Error::Truncated))
    }
}

/// Reads `input` as a datagram and as a stream, and checks that each frame survives encoding.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let mut stream = Unpacker::default();
    stream.push(&[GREETING, input].concat());
    let streamed = std::iter::from_fn(|| stream.next()).map_while(Result::ok);
    for frame in unpack(input).into_iter().flat_map(|(_, frames)| frames).flatten().chain(streamed) {
        let mut record = Vec::new();
        encode(&frame, &mut record);
        assert_eq!(decode(&mut record.as_slice()), Ok(frame));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::can::any_frame;

    fn unpacked(datagram: &str) -> Result<Vec<Result<String, Error>>, Error> {
        let bytes = hex::decode(datagram.replace(' ', "")).unwrap();
        Ok(unpack(&bytes)?.1.map(|frame| frame.map(|frame| frame.to_string())).collect())
    }

    #[test]
    fn records_match_those_of_the_real_encoder() {
        for (frame, record) in [
            ("123#112233", "0000012303112233"),
            ("1ABCDEF0#AA", "9abcdef001aa"),
            ("7FF#R4", "400007ff04"),
            ("001#", "0000000100"),
            ("456##1000102030405060708090A0B", "000004568c01000102030405060708090a0b"),
        ] {
            let mut packer = Packer::default();
            packer.push(&frame.parse().unwrap());
            let datagram = hex::encode(packer.take().unwrap().0);
            assert_eq!(datagram, format!("0200000001{record}"));
            assert_eq!(unpacked(&datagram), Ok(vec![Ok(frame.to_owned())]));
        }
    }

    #[test]
    fn damage_ends_a_datagram_and_spares_what_came_before() {
        let good = || Ok("001#".to_owned());
        assert_eq!(unpacked("0100000001 0000000100"), Err(Error::Header));
        assert_eq!(unpacked("0200000001 0000000100 0000000200"), Ok(vec![good()]));
        assert_eq!(unpacked("020000ffff 0000000100 000000020211"), Ok(vec![good(), Err(Error::Truncated)]));
        assert_eq!(unpacked("0200000003 0000000100 0000000209"), Ok(vec![good(), Err(Error::Length(9))]));
        let remote_fd = Err(FrameError::FdWithoutData.into());
        assert_eq!(unpacked("0200000002 400000018404 0000000100"), Ok(vec![remote_fd, good()]));
    }

    #[test]
    fn a_stream_needs_the_greeting() {
        let mut stream = Unpacker::default();
        stream.push(b"GET / HTTP/1.1");
        assert_eq!(stream.next(), Some(Err(Error::Greeting)));
    }

    proptest! {
        #[test]
        fn datagrams_fit_and_keep_every_frame(frames in vec(any_frame(), 0..300)) {
            let (mut packer, mut datagrams) = (Packer::default(), Vec::new());
            for frame in &frames {
                if packer.push(frame) {
                    datagrams.extend(packer.take());
                }
            }
            datagrams.extend(packer.take());
            prop_assert!(datagrams.iter().all(|(bytes, _)| bytes.len() <= MAX_DATAGRAM_BYTES));
            let read = datagrams.iter().flat_map(|(bytes, _)| unpack(bytes).unwrap().1);
            prop_assert_eq!(read.collect::<Result<Vec<_>, _>>(), Ok(frames));
        }

        #[test]
        fn a_stream_may_be_cut_anywhere(frames in vec(any_frame(), 0..20), piece in 1..90usize) {
            let (mut bytes, mut stream, mut read) = (GREETING.to_vec(), Unpacker::default(), Vec::new());
            frames.iter().for_each(|frame| encode(frame, &mut bytes));
            for piece in bytes.chunks(piece) {
                stream.push(piece);
                read.extend(std::iter::from_fn(|| stream.next()).map(Result::unwrap));
            }
            prop_assert_eq!(read, frames);
        }

        #[test]
        fn no_input_causes_a_panic(input in vec(prop_oneof![0..3u8, any::<u8>()], 0..200)) {
            fuzz(&input);
        }
    }
}
