//! The text, log and JSON formats.

use super::digits::Digits;
use super::names::ShortNames;
use crate::can::dbc::Decoded;
use crate::can::{Frame, Kind, Timestamp};

/// From 1 s to 2^32 s, a float's shortest form is the six decimals without their trailing zeros.
const PLAIN_MICROS: std::ops::Range<u64> = 1_000_000..1_000_000 << 32;

/// What a line of output tells. Each method appends the line and its newline.
pub(crate) struct Line<'a> {
    pub time: Option<Timestamp>,
    /// `agent/interface`, a bare name, or empty if unknown.
    pub interface: &'a str,
    pub frame: &'a Frame,
    pub decoded: Option<&'a Decoded<'a>>,
}

impl Line<'_> {
    pub(super) fn write_text(&self, shows_interface: bool, out: &mut Vec<u8>) {
        let frame = self.frame;
        if let Some(time) = self.time {
            write_stamp(time, out);
        }
        if shows_interface {
            out.extend(self.interface.as_bytes());
            out.push(b' ');
        }
        out.id(frame);
        out.extend(if frame.kind() == Kind::Fd && frame.length() < 10 { &b" [0"[..] } else { b" [" });
        out.decimal(frame.length() as u64);
        out.push(b']');
        out.spaced_hex_bytes(frame.data());
        let marks = [
            (frame.kind() == Kind::Remote, " remote request"),
            (frame.kind() == Kind::Error, " ERRORFRAME"),
            (frame.bit_rate_switch(), " BRS"),
            (frame.error_passive(), " ESI"),
        ];
        marks.iter().filter(|(applies, _)| *applies).for_each(|(_, mark)| out.extend(mark.as_bytes()));
        if let Some(decoded) = self.decoded {
            decoded.write_text(out);
        }
        out.push(b'\n');
    }

    /// Other tools need all three columns.
    pub(super) fn write_log(&self, names: &mut ShortNames, out: &mut Vec<u8>) {
        let frame = self.frame;
        write_stamp(self.time.unwrap_or_default(), out);
        names.write(self.interface, out);
        out.push(b' ');
        out.id(frame);
        out.push(b'#');
        match (frame.kind(), frame.length() as u8) {
            (Kind::Remote, 0) => out.push(b'R'),
            (Kind::Remote, length) => out.extend([b'R', b'0' + length]),
            (Kind::Fd, _) => out.extend([
                b'#',
                b'0' + u8::from(frame.bit_rate_switch()) + 2 * u8::from(frame.error_passive()),
            ]),
            (Kind::Classic | Kind::Error, _) => {}
        }
        out.hex_bytes(frame.data());
        out.push(b'\n');
    }

    pub(super) fn write_json(&self, out: &mut Vec<u8>) {
        self.write_json_object(out);
        out.push(b'\n');
    }

    /// Without a newline.
    pub(crate) fn write_json_object(&self, out: &mut Vec<u8>) {
        let frame = self.frame;
        let flag = |out: &mut Vec<u8>, key: &[u8], value: bool| {
            out.extend(key);
            if value { out.extend(b"true") } else { out.extend(b"false") }
        };
        out.extend(br#"{"time":"#);
        write_json_time(self.time, out);
        out.extend(br#","id":"#);
        out.decimal(frame.id().value().into());
        flag(out, br#","extended":"#, frame.id().is_extended());
        out.extend(br#","data":""#);
        out.hex_bytes(frame.data());
        out.extend(br#"","length":"#);
        out.decimal(frame.length() as u64);
        match frame.kind() {
            Kind::Classic => out.extend(br#","remote":false,"error":false,"fd":false"#),
            Kind::Remote => out.extend(br#","remote":true,"error":false,"fd":false"#),
            Kind::Error => out.extend(br#","remote":false,"error":true,"fd":false"#),
            Kind::Fd => out.extend(br#","remote":false,"error":false,"fd":true"#),
        }
        if frame.kind() == Kind::Fd {
            flag(out, br#","brs":"#, frame.bit_rate_switch());
            flag(out, br#","esi":"#, frame.error_passive());
        }
        if !self.interface.is_empty() {
            out.extend(br#","interface":"#);
            write_json_value(self.interface, out);
        }
        if let Some(decoded) = self.decoded {
            decoded.write_json(out);
        }
        out.push(b'}');
    }
}

fn write_stamp(time: Timestamp, out: &mut Vec<u8>) {
    out.push(b'(');
    out.seconds(time.as_micros());
    out.extend(b") ");
}

fn write_json_time(time: Option<Timestamp>, out: &mut Vec<u8>) {
    match time.map(Timestamp::as_micros).filter(|micros| PLAIN_MICROS.contains(micros)) {
        Some(micros) => {
            out.seconds(micros);
            let zeros = out.iter().rev().take(5).take_while(|&&digit| digit == b'0').count();
            out.truncate(out.len() - zeros);
        }
        None => write_json_value(time.map(Timestamp::as_secs_f64), out),
    }
}

fn write_json_value(value: impl serde::Serialize, out: &mut Vec<u8>) {
    serde_json::to_writer(out, &value).expect("writing text or a number to memory cannot fail");
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_time_in_json_is_written_as_a_float_is(micros in 0..1_u64 << 53, zeros in 0..17_u32, cut in 0..16_u32) {
            let time = Timestamp::from_micros((micros - micros % 10_u64.pow(zeros)) / 10_u64.pow(cut));
            let mut out = Vec::new();
            write_json_time(Some(time), &mut out);
            prop_assert_eq!(out, serde_json::to_vec(&time.as_secs_f64()).unwrap());
        }
    }
}
