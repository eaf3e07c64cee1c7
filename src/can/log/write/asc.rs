//! Vector's ASC format, in hex and with times since the start.

use super::digits::Digits;
use super::{Entry, Layout};
use crate::can::log::fields::{length_code, vector_flags};
use crate::can::{Frame, Kind, Timestamp};

pub(super) struct Asc;

impl Layout for Asc {
    fn begin(&mut self, start: Timestamp, out: &mut Vec<u8>) {
        let date = Self::civil(start).strftime("%a %b %d %I:%M:%S.000 %P %Y");
        let header = format!(
            "date {date}\nbase hex  timestamps absolute\ninternal events logged\n// version 9.0.0\n\
             Begin Triggerblock {date}\n   0.000000 Start of measurement\n"
        );
        out.extend(header.into_bytes());
    }

    fn push(&mut self, Entry { offset, channel, frame }: Entry<'_>, out: &mut Vec<u8>) {
        out.extend(b"   ");
        out.seconds(offset.unsigned_abs());
        out.extend(if frame.kind() == Kind::Fd { &b" CANFD "[..] } else { b" " });
        out.decimal(channel.into());
        match frame.kind() {
            Kind::Error => out.extend(b"  ErrorFrame"),
            Kind::Fd => write_fd(frame, out),
            Kind::Classic | Kind::Remote => {
                write_id(frame, out);
                out.extend(if frame.kind() == Kind::Remote { b" Rx   r " } else { b" Rx   d " });
                out.decimal(frame.length() as u64);
                out.spaced_hex_bytes(frame.data());
            }
        }
        out.push(b'\n');
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        out.extend(b"End TriggerBlock\n");
        None
    }
}

/// In a column of its own, and without leading zeros, as CANoe writes it.
fn write_id(frame: &Frame, out: &mut Vec<u8>) {
    let (id, end) = (frame.id(), out.len() + 17);
    out.extend(b"  ");
    out.hex(id.value(), (id.value() | 1).ilog2() as usize / 4 + 1);
    out.extend(id.is_extended().then_some(b'x'));
    out.resize(end, b' ');
}

/// The duration, bit count, checksum and bit timings are not known, and are zero.
fn write_fd(frame: &Frame, out: &mut Vec<u8>) {
    out.extend(b" Rx");
    write_id(frame, out);
    for flag in [frame.bit_rate_switch(), frame.error_passive()] {
        out.extend([b' ', b'0' + u8::from(flag)]);
    }
    out.extend([b' ', b"0123456789abcdef"[usize::from(length_code(frame))], b' ']);
    out.decimal(frame.length() as u64);
    out.spaced_hex_bytes(frame.data());
    out.extend(b" 0 0 ");
    out.hex(vector_flags::of(frame), 4);
    out.extend(b" 0 0 0 0 0");
}
