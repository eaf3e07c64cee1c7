//! A packet: Linux's `can_frame` or `canfd_frame`, alone or behind the header of a capture on `any`.

use std::sync::Arc;

use super::ByteOrder;
use crate::can::log::error::Cause;
use crate::can::log::source::Entry;
use crate::can::{Frame, Kind};

/// Link types.
pub(super) const SOCKETCAN: u16 = 227;
const COOKED: u16 = 113;
const COOKED_2: u16 = 276;

/// Protocols of a cooked header.
const CAN: u16 = 0xC;
const CAN_FD: u16 = 0xD;
const CAN_XL: u16 = 0xE;

const BIT_RATE_SWITCH: u8 = 1;
const ERROR_PASSIVE: u8 = 2;
const FD: u8 = 4;
/// In the byte that otherwise holds the length.
const XL: u8 = 0x80;

const HEADER_BYTES: usize = 8;
const CLASSIC_BYTES: usize = 16;
pub(super) const FD_BYTES: usize = 72;

pub(super) fn may_hold_frames(link_type: u16) -> bool {
    matches!(link_type, SOCKETCAN | COOKED | COOKED_2)
}

/// `order` is the file's, which a cooked capture also uses for the id.
pub(super) fn parse(
    link_type: u16,
    order: ByteOrder,
    packet: &[u8],
    time: Option<i64>,
    mut interface: Option<Arc<str>>,
) -> Result<Entry, Cause> {
    let (protocol_at, header_bytes) = match link_type {
        SOCKETCAN => {
            return Ok(Entry::Frame { time, interface, frame: frame(packet, ByteOrder::Big, false)? });
        }
        COOKED => (14, 16),
        COOKED_2 => (0, 20),
        _ => return Ok(Entry::Event),
    };
    let (header, packet) = packet.split_at_checked(header_bytes).ok_or(Cause::TooShort)?;
    let frame = match ByteOrder::Big.u16(header, protocol_at) {
        Some(protocol @ (CAN | CAN_FD)) => frame(packet, order, protocol == CAN_FD)?,
        Some(CAN_XL) => return Err(Cause::Unsupported("a CAN XL")),
        _ => return Ok(Entry::Event),
    };
    if link_type == COOKED_2 {
        interface = ByteOrder::Big.u32(header, 4).map(|index| format!("if{index}").into());
    }
    Ok(Entry::Frame { time, interface, frame })
}

fn frame(packet: &[u8], order: ByteOrder, is_fd: bool) -> Result<Frame, Cause> {
    let (&[.., length, flags, reserved, _], data) =
        packet.split_first_chunk::<HEADER_BYTES>().ok_or(Cause::TooShort)?;
    if length & XL != 0 {
        return Err(Cause::Unsupported("a CAN XL"));
    }
    // Old kernels left rubbish in the padding that now holds the flags, and did not mark FD frames there.
    let is_marked = flags & !(BIT_RATE_SWITCH | ERROR_PASSIVE) == FD && reserved == 0;
    let is_fd = is_fd || is_marked || packet.len() == FD_BYTES || length > 8;
    let word = order.u32(packet, 0).ok_or(Cause::TooShort)?;
    let data = if word & crate::can::REMOTE_FLAG == 0 { data } else { &[0; 8] };
    let frame = Frame::from_word(word, is_fd, data.get(..length.into()).ok_or(Cause::TooShort)?)?;
    Ok(frame
        .with_bit_rate_switch(flags & BIT_RATE_SWITCH != 0)
        .with_error_passive(flags & ERROR_PASSIVE != 0))
}

/// The packet of link type `SOCKETCAN`, in `buffer`.
pub(super) fn encode<'a>(frame: &Frame, buffer: &'a mut [u8; FD_BYTES]) -> &'a [u8] {
    let is_fd = frame.kind() == Kind::Fd;
    buffer[..4].copy_from_slice(&frame.word().to_be_bytes());
    buffer[4] = frame.length() as u8;
    buffer[5] = u8::from(is_fd) * FD
        + u8::from(frame.bit_rate_switch()) * BIT_RATE_SWITCH
        + u8::from(frame.error_passive()) * ERROR_PASSIVE;
    buffer[HEADER_BYTES..][..frame.data().len()].copy_from_slice(frame.data());
    &buffer[..if is_fd { FD_BYTES } else { CLASSIC_BYTES }]
}
