//! The frame and its identifier.

use std::fmt;

/// The flag bits of SocketCAN's identifier word, which the wire protocol shares.
pub(crate) const EXTENDED_FLAG: u32 = 1 << 31;
pub(crate) const REMOTE_FLAG: u32 = 1 << 30;
pub(crate) const ERROR_FLAG: u32 = 1 << 29;

pub(super) const MAX_STANDARD_ID: u32 = 0x7FF;
pub(super) const MAX_EXTENDED_ID: u32 = 0x1FFF_FFFF;
const MAX_CLASSIC_BYTES: usize = 8;
const MAX_FD_BYTES: usize = 64;

/// Why a frame or an identifier cannot exist.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The value needs more than 11 bits.
    #[error("a standard id ends at 7FF; write {0:08X} for an extended one")]
    StandardIdTooLarge(u32),
    /// The value needs more than 29 bits.
    #[error("an extended id ends at 1FFFFFFF, and {0:08X} is beyond it")]
    ExtendedIdTooLarge(u32),
    /// A classic, remote or error frame was given more than 8 bytes.
    #[error("a classic frame holds at most 8 bytes, not {0}; CAN FD (ID##0DATA) holds 64")]
    ClassicTooLong(usize),
    /// An FD frame was given more than 64 bytes.
    #[error("a CAN FD frame holds at most 64 bytes, not {0}")]
    FdTooLong(usize),
    /// CAN FD has neither remote nor error frames.
    #[error("a CAN FD frame cannot be a remote or an error frame")]
    FdWithoutData,
}

/// An 11-bit or a 29-bit identifier. The two differ even where their values are equal.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(u32);

impl Id {
    pub(crate) const ZERO: Self = Self(0);

    /// An 11-bit identifier.
    pub const fn standard(value: u32) -> Result<Self, FrameError> {
        if value > MAX_STANDARD_ID {
            return Err(FrameError::StandardIdTooLarge(value));
        }
        Ok(Self(value))
    }

    /// A 29-bit identifier.
    pub const fn extended(value: u32) -> Result<Self, FrameError> {
        if value > MAX_EXTENDED_ID {
            return Err(FrameError::ExtendedIdTooLarge(value));
        }
        Ok(Self(value | EXTENDED_FLAG))
    }

    /// A 29-bit identifier if `extended`, else an 11-bit one.
    pub const fn new(value: u32, extended: bool) -> Result<Self, FrameError> {
        if extended { Self::extended(value) } else { Self::standard(value) }
    }

    /// The number, without flags.
    pub const fn value(self) -> u32 {
        self.0 & MAX_EXTENDED_ID
    }

    /// Whether it has 29 bits.
    pub const fn is_extended(self) -> bool {
        self.0 & EXTENDED_FLAG != 0
    }

    /// The number with SocketCAN's extended flag.
    pub(crate) const fn word(self) -> u32 {
        self.0
    }
}

/// Three hex digits, or eight for an extended identifier.
impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.value() > MAX_STANDARD_ID || self.is_extended() { 8 } else { 3 };
        write!(out, "{:0digits$X}", self.value())
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Id({self})")
    }
}

/// What a frame is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Up to 8 bytes of data.
    Classic,
    /// A request for data, with a length and no bytes.
    Remote,
    /// Up to 64 bytes of CAN FD data.
    Fd,
    /// A controller's report, in SocketCAN's encoding. Its id holds the error classes.
    Error,
}

/// One CAN or CAN FD frame. It parses from and displays as cansend notation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Frame {
    id: Id,
    kind: Kind,
    length: u8,
    bit_rate_switch: bool,
    error_passive: bool,
    /// Zero beyond `length`, so that derived equality holds.
    bytes: [u8; MAX_FD_BYTES],
}

impl Frame {
    /// A classic data frame of up to 8 bytes.
    pub fn new(id: Id, data: &[u8]) -> Result<Self, FrameError> {
        Self::build(id, Kind::Classic, data.len(), data)
    }

    /// A CAN FD frame of up to 64 bytes, padded with zeros to the next length that FD has.
    pub fn fd(id: Id, data: &[u8]) -> Result<Self, FrameError> {
        let length = fd_length(data.len()).ok_or(FrameError::FdTooLong(data.len()))?;
        Self::build(id, Kind::Fd, length, data)
    }

    /// A remote frame that asks for `length` bytes.
    pub fn remote(id: Id, length: usize) -> Result<Self, FrameError> {
        Self::build(id, Kind::Remote, length, &[])
    }

    /// An error frame with the class bits and details of `linux/can/error.h`.
    pub fn error(classes: u32, details: &[u8]) -> Result<Self, FrameError> {
        Self::build(Id(classes & MAX_EXTENDED_ID), Kind::Error, details.len(), details)
    }

    fn build(id: Id, kind: Kind, length: usize, data: &[u8]) -> Result<Self, FrameError> {
        if kind != Kind::Fd && length > MAX_CLASSIC_BYTES {
            return Err(FrameError::ClassicTooLong(length));
        }
        let mut bytes = [0; MAX_FD_BYTES];
        bytes[..data.len()].copy_from_slice(data);
        Ok(Self { id, kind, length: length as u8, bit_rate_switch: false, error_passive: false, bytes })
    }

    /// A frame from SocketCAN's identifier word. A remote frame takes only the length of `payload`.
    pub(crate) fn from_word(word: u32, fd: bool, payload: &[u8]) -> Result<Self, FrameError> {
        if fd && word & (ERROR_FLAG | REMOTE_FLAG) != 0 {
            return Err(FrameError::FdWithoutData);
        }
        if word & ERROR_FLAG != 0 {
            return Self::error(word, payload);
        }
        let id = Id::new(word & MAX_EXTENDED_ID, word & EXTENDED_FLAG != 0)?;
        match (fd, word & REMOTE_FLAG != 0) {
            (true, _) => Self::fd(id, payload),
            (false, true) => Self::remote(id, payload.len()),
            (false, false) => Self::new(id, payload),
        }
    }

    /// Sets whether an FD frame's data goes at the faster rate (BRS). Other kinds are unchanged.
    #[must_use]
    pub fn with_bit_rate_switch(mut self, on: bool) -> Self {
        self.bit_rate_switch = on && self.kind == Kind::Fd;
        self
    }

    /// Sets an FD frame's error state indicator (ESI). Log files keep it; the wire protocol does not.
    #[must_use]
    pub fn with_error_passive(mut self, on: bool) -> Self {
        self.error_passive = on && self.kind == Kind::Fd;
        self
    }

    /// The identifier; for an error frame, its class bits.
    pub fn id(&self) -> Id {
        self.id
    }

    /// What the frame is for.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The data, which is empty in a remote frame.
    pub fn data(&self) -> &[u8] {
        if self.kind == Kind::Remote { &[] } else { self.payload() }
    }

    /// The number of data bytes, or the number that a remote frame asks for.
    pub fn length(&self) -> usize {
        self.length.into()
    }

    /// Whether an FD frame's data goes at the faster rate.
    pub fn bit_rate_switch(&self) -> bool {
        self.bit_rate_switch
    }

    /// Whether an FD frame's sender was error passive.
    pub fn error_passive(&self) -> bool {
        self.error_passive
    }

    /// SocketCAN's identifier word: the id with the extended, remote and error flags.
    pub(crate) fn word(&self) -> u32 {
        match self.kind {
            Kind::Remote => self.id.0 | REMOTE_FLAG,
            Kind::Error => self.id.0 | ERROR_FLAG,
            Kind::Classic | Kind::Fd => self.id.0,
        }
    }

    /// `length` bytes, which are zeros in a remote frame.
    pub(crate) fn payload(&self) -> &[u8] {
        &self.bytes[..self.length()]
    }
}

/// The shortest length of a CAN FD frame that holds so many bytes.
pub(super) fn fd_length(bytes: usize) -> Option<usize> {
    match bytes {
        0..=8 => Some(bytes),
        9..=24 => Some(bytes.next_multiple_of(4)),
        25..=MAX_FD_BYTES => Some(bytes.next_multiple_of(16)),
        _ => None,
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Frame({self})")
    }
}

#[cfg(test)]
pub(super) mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Frames of every kind, without the ESI flag that the wire does not carry.
    pub(crate) fn any_frame() -> impl Strategy<Value = Frame> {
        let id = prop_oneof![
            (0..=MAX_STANDARD_ID).prop_map(|value| Id::standard(value).unwrap()),
            (0..=MAX_STANDARD_ID).prop_map(|value| Id::extended(value).unwrap()),
            (0..=MAX_EXTENDED_ID).prop_map(|value| Id::extended(value).unwrap()),
        ];
        (id, 0..7, vec(any::<u8>(), 0..=8), vec(any::<u8>(), 0..=64)).prop_map(|(id, kind, short, long)| {
            match kind {
                0 => Frame::remote(id, short.len()),
                1 => Frame::error(id.value(), &short),
                2 | 3 => Frame::fd(id, &long).map(|frame| frame.with_bit_rate_switch(kind == 2)),
                _ => Frame::new(id, &short),
            }
            .unwrap()
        })
    }

    #[test]
    fn fd_data_is_padded_to_a_legal_length() {
        let id = Id::standard(1).unwrap();
        for (given, padded) in [(8, 8), (9, 12), (13, 16), (21, 24), (25, 32), (33, 48), (49, 64)] {
            let frame = Frame::fd(id, &vec![0xFF; given]).unwrap();
            assert_eq!(frame.length(), padded);
            assert!(frame.data()[given..].iter().all(|&byte| byte == 0));
        }
        assert_eq!(Frame::fd(id, &[0; 65]), Err(FrameError::FdTooLong(65)));
    }

    #[test]
    fn a_standard_word_with_high_bits_is_refused_rather_than_cut() {
        assert_eq!(Frame::from_word(0x923, false, &[]), Err(FrameError::StandardIdTooLarge(0x923)));
    }

    proptest! {
        #[test]
        fn the_word_and_payload_rebuild_the_frame(frame in any_frame()) {
            let rebuilt = Frame::from_word(frame.word(), frame.kind() == Kind::Fd, frame.payload());
            prop_assert_eq!(rebuilt, Ok(frame.with_bit_rate_switch(false)));
        }
    }
}
