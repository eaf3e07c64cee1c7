//! FRAME, the one message of the data plane.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{Channel, HEADER_BYTES, Header, Malformed};
use crate::can::interface::FdRates;
use crate::can::{ERROR_FLAG, EXTENDED_FLAG, Frame, Kind, REMOTE_FLAG};

const HEAD_BYTES: usize = 20;
const FD: u8 = 1;
const BIT_RATE_SWITCH: u8 = 1 << 1;
/// The id bits that only an extended frame may use.
const HIGH_ID_BITS: u32 = 0x1FFF_F800;

/// Bits of the header's flags byte, used only between our own programs.
pub(crate) mod frame_flag {
    /// To a client: this is the echo of a frame that the channel sent.
    pub(crate) const OWN: u8 = 1;
    /// Towards a bus: the timestamp is the hub time at which the frame was made.
    pub(crate) const STAMPED: u8 = 1 << 1;
    /// To an agent: the frame never goes stale, and counts against the window.
    pub(crate) const RELIABLE: u8 = 1 << 2;
    /// To an agent: it may have overtaken a DEMAND, which its answer may depend on.
    pub(crate) const AHEAD_OF_DEMAND: u8 = 1 << 3;
}

layout!(FrameHead, HEAD_BYTES, {
    header: Header,
    can_id: U32,
    timestamp: U64,
    channel: Channel,
    payload_length: u8,
    frame_flags: u8,
    route_flags: u8,
});

/// The six-bit token that ties an echo to the writer of its frame, within one bus.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Origin(pub u8);

impl Origin {
    pub(crate) const NONE: Self = Self(0);
}

/// The route flags byte.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Route(u8);

impl Route {
    pub(crate) fn new(bridged: bool, echo: bool, origin: Origin) -> Self {
        Self(u8::from(bridged) | u8::from(echo) << 1 | origin.0 << 2)
    }

    pub(crate) fn is_bridged(self) -> bool {
        self.0 & 1 != 0
    }

    pub(crate) fn is_echo(self) -> bool {
        self.0 & 2 != 0
    }

    /// Whether it is the echo of an injection, which its writer waits for, and not of a transaction's frame.
    pub(crate) fn is_writers_echo(self) -> bool {
        self.is_echo() && self.origin() != Origin::NONE
    }

    pub(crate) fn origin(self) -> Origin {
        Origin(self.0 >> 2)
    }
}

/// The extent of frames that need no change.
pub(crate) struct PlainRun {
    pub bytes: usize,
    pub frames: usize,
}

impl From<u8> for Route {
    fn from(flags: u8) -> Self {
        Self(flags)
    }
}

impl From<Route> for u8 {
    fn from(route: Route) -> Self {
        route.0
    }
}

/// A valid FRAME, read in place.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FrameView<'a> {
    head: &'a FrameHead,
    payload: &'a [u8],
}

impl<'a> FrameView<'a> {
    pub(crate) const KIND: u8 = 0x40;

    /// Checks that a bus could have carried the frame in `message`.
    #[inline]
    pub(crate) fn parse(message: &'a [u8]) -> Result<Self, Malformed> {
        const MALFORMED: Malformed = Malformed { kind: FrameView::KIND, reason: "no bus could carry it" };
        let (head, rest) = FrameHead::ref_from_prefix(message).map_err(|_| MALFORMED)?;
        let payload = rest.get(..head.payload_length.into()).ok_or(MALFORMED)?;
        let word = head.can_id.get();
        let fits = if head.frame_flags & FD == 0 {
            payload.len() <= 8
        } else {
            payload.len() <= 64 && word & (REMOTE_FLAG | ERROR_FLAG) == 0
        };
        let id_fits = word & (EXTENDED_FLAG | ERROR_FLAG) != 0 || word & HIGH_ID_BITS == 0;
        if fits && id_fits { Ok(Self { head, payload }) } else { Err(MALFORMED) }
    }

    /// Measures the frames at the start of `messages` that readers can be given just as they are: valid
    /// data frames of `channel`, with no flags to strip and no spare bytes.
    #[inline]
    pub(crate) fn plain_run(messages: &[u8], channel: Channel) -> PlainRun {
        let (mut rest, mut count) = (messages, 0);
        while let Ok(frame) = FrameView::parse(rest) {
            let length = HEAD_BYTES + frame.payload.len();
            let header =
                Header { kind: Self::KIND, flags: 0, length: U16::new((length - HEADER_BYTES) as u16) };
            let head = frame.head;
            if head.header != header || head.channel != channel || head.route_flags != 0 || frame.is_error() {
                break;
            }
            (rest, count) = (&rest[length..], count + 1);
        }
        PlainRun { bytes: messages.len() - rest.len(), frames: count }
    }

    /// The channel byte of a FRAME that may be invalid otherwise.
    pub(crate) fn channel_of(message: &[u8]) -> Option<Channel> {
        FrameHead::ref_from_prefix(message).ok().map(|(head, _)| head.channel)
    }

    /// Readdresses valid FRAMEs in place.
    #[inline]
    pub(crate) fn set_channel(mut frames: &mut [u8], channel: Channel) {
        while let Ok((head, rest)) = FrameHead::mut_from_prefix(frames) {
            head.channel = channel;
            frames = &mut rest[head.payload_length.into()..];
        }
    }

    /// Sets the bits of `frame_flag` in one FRAME, in place.
    pub(crate) fn set_flags(frame: &mut [u8], flags: u8) {
        if let Ok((header, _)) = Header::mut_from_prefix(frame) {
            header.flags = flags;
        }
    }

    /// The size of the payload in a FRAME of `message_bytes`.
    pub(crate) fn payload_bytes(message_bytes: usize) -> usize {
        message_bytes.saturating_sub(HEAD_BYTES)
    }

    pub(crate) fn channel(self) -> Channel {
        self.head.channel
    }

    /// The id with SocketCAN's flags.
    pub(crate) fn word(self) -> u32 {
        self.head.can_id.get()
    }

    pub(crate) fn timestamp(self) -> u64 {
        self.head.timestamp.get()
    }

    pub(crate) fn route(self) -> Route {
        Route(self.head.route_flags)
    }

    /// Whether a bit of `frame_flag` is set.
    pub(crate) fn has_flag(self, flag: u8) -> bool {
        self.head.header.flags & flag != 0
    }

    pub(crate) fn is_error(self) -> bool {
        self.word() & ERROR_FLAG != 0
    }

    pub(crate) fn is_fd(self) -> bool {
        self.head.frame_flags & FD != 0
    }

    /// How long an FD frame holds a bus with these rates, in bits of the nominal one.
    pub(crate) fn fd_bits(self, rates: FdRates) -> u64 {
        let switches_rate = self.head.frame_flags & BIT_RATE_SWITCH != 0;
        rates.frame_bits(self.word() & EXTENDED_FLAG != 0, switches_rate, self.payload.len())
    }

    pub(crate) fn to_frame(self) -> Frame {
        Frame::from_word(self.word(), self.is_fd(), self.payload)
            .expect("`parse` checks all that `from_word` does")
            .with_bit_rate_switch(self.head.frame_flags & BIT_RATE_SWITCH != 0)
    }
}

/// A FRAME being made. It starts with no flags, on channel 0, at time 0.
#[derive(Clone, Copy, IntoBytes, zerocopy::Immutable)]
#[repr(C)]
pub(crate) struct FrameBuffer {
    head: FrameHead,
    payload: [u8; 64],
}

impl FrameBuffer {
    #[inline]
    pub(crate) fn new(frame: &Frame) -> Self {
        let fd = if frame.kind() == Kind::Fd { FD } else { 0 };
        let fast = if frame.bit_rate_switch() { BIT_RATE_SWITCH } else { 0 };
        Self::from_parts(frame.word(), fd | fast, frame.payload())
    }

    /// The same frame and timestamp, without anything else that its sender put in.
    #[inline]
    pub(crate) fn copy_of(frame: FrameView<'_>) -> Self {
        let flags = frame.head.frame_flags & (FD | BIT_RATE_SWITCH);
        Self::from_parts(frame.word(), flags, frame.payload).timestamp(frame.timestamp())
    }

    #[inline]
    fn from_parts(word: u32, frame_flags: u8, data: &[u8]) -> Self {
        let length = U16::new((HEAD_BYTES - HEADER_BYTES + data.len()) as u16);
        let head = FrameHead {
            header: Header { kind: FrameView::KIND, flags: 0, length },
            can_id: word.into(),
            payload_length: data.len() as u8,
            frame_flags,
            ..FrameHead::default()
        };
        let mut payload = [0; 64];
        payload[..data.len()].copy_from_slice(data);
        Self { head, payload }
    }

    pub(crate) fn channel(mut self, channel: Channel) -> Self {
        self.head.channel = channel;
        self
    }

    pub(crate) fn timestamp(mut self, micros: u64) -> Self {
        self.head.timestamp = micros.into();
        self
    }

    pub(crate) fn route(mut self, route: Route) -> Self {
        self.head.route_flags = route.0;
        self
    }

    /// Sets the bits of `frame_flag`.
    pub(crate) fn flags(mut self, flags: u8) -> Self {
        self.head.header.flags = flags;
        self
    }

    /// The whole message.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.as_bytes()[..HEAD_BYTES + usize::from(self.head.payload_length)]
    }
}
