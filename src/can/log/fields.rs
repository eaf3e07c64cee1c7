//! What the formats have in common: lengths, flags, channels and dates.

use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::error::Cause;
use crate::can::{ERROR_FLAG, Frame, Id};

const FD_LENGTHS: [usize; 16] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64];
/// `CAN_ERR_BUSERROR`, which is all that another maker's error frame has in common with Linux's.
const BUS_ERROR: u32 = 0x80;

/// The flags of an FD frame in ASC and BLF. Such a record may also hold a classic frame.
pub(super) mod vector_flags {
    use crate::can::Frame;

    pub const REMOTE: u32 = 0x10;
    pub const FD: u32 = 0x1000;
    pub const BIT_RATE_SWITCH: u32 = 0x2000;
    pub const ERROR_PASSIVE: u32 = 0x4000;

    pub fn of(frame: &Frame) -> u32 {
        FD + u32::from(frame.bit_rate_switch()) * BIT_RATE_SWITCH
            + u32::from(frame.error_passive()) * ERROR_PASSIVE
    }
}

/// The bytes that a CAN FD length code stands for.
pub(super) fn fd_length(code: usize) -> Option<usize> {
    FD_LENGTHS.get(code).copied()
}

pub(super) fn length_code(frame: &Frame) -> u8 {
    FD_LENGTHS.partition_point(|&length| length < frame.length()) as u8
}

pub(super) fn fd_frame(
    id: Id,
    data: &[u8],
    bit_rate_switch: bool,
    error_passive: bool,
) -> Result<Frame, Cause> {
    Ok(Frame::fd(id, data)?.with_bit_rate_switch(bit_rate_switch).with_error_passive(error_passive))
}

/// For formats that do not mark FD frames: what is too long for a classic frame is one.
pub(super) fn data_frame(id: Id, data: &[u8]) -> Result<Frame, Cause> {
    Ok(if data.len() > 8 { Frame::fd(id, data)? } else { Frame::new(id, data)? })
}

pub(super) fn bus_error() -> Result<Frame, Cause> {
    Ok(Frame::error(BUS_ERROR, &[0; 8])?)
}

/// In BLF and MDF, an error frame's id and data are those of the frame that was disturbed. We write Linux's
/// classes and details there, and mark them with Linux's error flag, which no id has.
pub(super) fn error_frame(word: u32, details: &[u8]) -> Result<Frame, Cause> {
    if word >> 29 == ERROR_FLAG >> 29 { Ok(Frame::error(word, details)?) } else { bus_error() }
}

/// Microseconds since 1970. No format says in which zone its dates are, so they are taken as UTC.
pub(super) fn civil_micros(time: DateTime) -> Option<i64> {
    Some(Offset::UTC.to_timestamp(time).ok()?.as_microsecond())
}

/// Gives numbered channels the names that can-utils give them: the first is `can0`.
#[derive(Default)]
pub(super) struct Channels {
    /// The number of the first channel. It is 1 in every specification, but some programs write 0.
    first: Option<u16>,
    /// By number, up to 255.
    names: Vec<Option<Arc<str>>>,
}

impl Channels {
    pub(super) fn from_zero() -> Self {
        Self { first: Some(0), names: Vec::new() }
    }

    pub(super) fn name(&mut self, number: u16) -> Arc<str> {
        let first = *self.first.get_or_insert(number.min(1));
        // A channel 0 that comes after `can0` has been given out must not be merged with that.
        let name =
            || number.checked_sub(first).map_or("channel0".into(), |index| format!("can{index}").into());
        let Ok(index) = u8::try_from(number).map(usize::from) else { return name() };
        if self.names.len() <= index {
            self.names.resize(index + 1, None);
        }
        self.names[index].get_or_insert_with(name).clone()
    }
}
