//! cansend notation: `123#DEADBEEF`, `1F334455#R4`, `123##1.00.11`.

use std::fmt;
use std::str::FromStr;

use super::{ERROR_FLAG, EXTENDED_FLAG, Frame, FrameError, Id, Kind, REMOTE_FLAG};

const FD_BIT_RATE_SWITCH: u32 = 1;
const FD_ERROR_PASSIVE: u32 = 2;

/// Why some text is not a frame.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseFrameError {
    /// There is no `#`.
    #[error("there is no '#'; write ID#DATA, as in 123#DEADBEEF")]
    NoSeparator,
    /// The identifier is not 3 or 8 hex digits.
    #[error("the id must be 3 hex digits, or 8 for an extended one, as in 07B#00 or 0000007B#00")]
    Id,
    /// The data is not whole bytes of hex.
    #[error("the data must be pairs of hex digits, with dots between them if you like, as in 123#DE.AD")]
    Data,
    /// What follows `R` is not a length.
    #[error("a remote frame is ID#R, or ID#R0 to ID#R8 with a length")]
    RemoteLength,
    /// No flags digit follows `##`.
    #[error("a CAN FD frame has one hex digit of flags after '##' (1 is BRS), as in 123##1DEAD")]
    FdFlags,
    /// A `_DLC` suffix is misplaced or out of range.
    #[error("a _DLC suffix is one digit from 9 to F, and follows a classic frame of 8 bytes")]
    RawLengthCode,
    /// The text is a CAN XL frame.
    #[error("this is a CAN XL frame, which canhub cannot carry")]
    Xl,
    /// The parts are well formed, but no such frame exists.
    #[error(transparent)]
    Frame(#[from] FrameError),
}

impl FromStr for Frame {
    type Err = ParseFrameError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (id, body) = text.split_once('#').ok_or(ParseFrameError::NoSeparator)?;
        if id.len() == 5 && body.contains(':') {
            return Err(ParseFrameError::Xl);
        }
        let word = parse_word(id)?;
        let Some(fd_body) = body.strip_prefix('#') else {
            return parse_classic(word, body);
        };
        if fd_body.starts_with('#') {
            return Err(ParseFrameError::Xl);
        }
        let (flags, data) = fd_body.split_at_checked(1).ok_or(ParseFrameError::FdFlags)?;
        let flags = parse_hex(flags).ok_or(ParseFrameError::FdFlags)?;
        Ok(Frame::from_word(word, true, &parse_data(data)?)?
            .with_bit_rate_switch(flags & FD_BIT_RATE_SWITCH != 0)
            .with_error_passive(flags & FD_ERROR_PASSIVE != 0))
    }
}

/// Hex digits and nothing else: `from_str_radix` alone would take a sign.
pub(super) fn parse_hex(text: &str) -> Option<u32> {
    let digits_only = text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u32::from_str_radix(text, 16).ok().filter(|_| digits_only)
}

fn parse_word(text: &str) -> Result<u32, ParseFrameError> {
    match (text.len(), parse_hex(text)) {
        (3, Some(value)) => Ok(Id::standard(value)?.word()),
        (8, Some(value)) if value & (ERROR_FLAG | EXTENDED_FLAG | REMOTE_FLAG) == ERROR_FLAG => Ok(value),
        (8, Some(value)) => Ok(Id::extended(value)?.word()),
        _ => Err(ParseFrameError::Id),
    }
}

/// A raw length code above 8 still means 8 bytes, and only the bytes are kept.
fn parse_classic(word: u32, body: &str) -> Result<Frame, ParseFrameError> {
    let (body, raw_code) = body.split_once('_').map_or((body, None), |(body, code)| (body, Some(code)));
    let frame = match body.strip_prefix(['R', 'r']) {
        Some(length) => {
            let length = match length.as_bytes() {
                [] => 0,
                [digit @ b'0'..=b'8'] => usize::from(digit - b'0'),
                _ => return Err(ParseFrameError::RemoteLength),
            };
            Frame::from_word(word | REMOTE_FLAG, false, &[0; 8][..length])?
        }
        None => Frame::from_word(word, false, &parse_data(body)?)?,
    };
    let fits = |code: &str| frame.length() == 8 && code.len() == 1 && parse_hex(code) > Some(8);
    if raw_code.is_some_and(|code| !fits(code)) {
        return Err(ParseFrameError::RawLengthCode);
    }
    Ok(frame)
}

fn parse_data(text: &str) -> Result<Vec<u8>, ParseFrameError> {
    let mut data = Vec::with_capacity(text.len() / 2);
    for group in text.split('.') {
        data.extend(hex::decode(group).map_err(|_| ParseFrameError::Data)?);
    }
    Ok(data)
}

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind() {
            Kind::Classic => write!(out, "{}#", self.id())?,
            Kind::Error => write!(out, "{:08X}#", self.word())?,
            Kind::Remote if self.length() == 0 => write!(out, "{}#R", self.id())?,
            Kind::Remote => write!(out, "{}#R{}", self.id(), self.length())?,
            Kind::Fd => {
                let flags = u32::from(self.bit_rate_switch()) * FD_BIT_RATE_SWITCH
                    + u32::from(self.error_passive()) * FD_ERROR_PASSIVE;
                write!(out, "{}##{flags}", self.id())?;
            }
        }
        self.data().iter().try_for_each(|byte| write!(out, "{byte:02X}"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::can::any_frame;

    #[test]
    fn every_cansend_form_is_read() {
        for (given, canonical) in [
            ("5A1#11.2233.44556677.88", "5A1#1122334455667788"),
            ("123#deadbeef", "123#DEADBEEF"),
            ("5AA#", "5AA#"),
            ("00000123#01", "00000123#01"),
            ("123##1", "123##1"),
            ("213##311223344", "213##311223344"),
            ("213##5.11", "213##111"),
            ("123##0112233445566778899", "123##0112233445566778899000000"),
            ("1F334455#1122334455667788_B", "1F334455#1122334455667788"),
            ("123#r", "123#R"),
            ("00000123#R3", "00000123#R3"),
            ("333#R8_E", "333#R8"),
            ("20000004#0004000000000000", "20000004#0004000000000000"),
        ] {
            assert_eq!(given.parse::<Frame>().unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn each_mistake_has_its_own_error() {
        use ParseFrameError as E;
        for (given, error) in [
            ("123", E::NoSeparator),
            ("12#00", E::Id),
            ("+12#00", E::Id),
            ("800#00", FrameError::StandardIdTooLarge(0x800).into()),
            ("FFFFFFFF#00", FrameError::ExtendedIdTooLarge(u32::MAX).into()),
            ("123#0", E::Data),
            ("123#0é", E::Data),
            ("123#112233445566778899", FrameError::ClassicTooLong(9).into()),
            ("123#R9", E::RemoteLength),
            ("123##", E::FdFlags),
            ("123##é", E::FdFlags),
            ("123#11_9", E::RawLengthCode),
            ("45123#81:00:12345678#11", E::Xl),
        ] {
            assert_eq!(given.parse::<Frame>(), Err(error), "{given}");
        }
    }

    proptest! {
        #[test]
        fn what_is_shown_reads_back(frame in any_frame()) {
            prop_assert_eq!(frame.to_string().parse(), Ok(frame));
        }
    }
}
