//! Tables for a spreadsheet or a data frame.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::Line;
use super::digits::Digits;
use crate::base::Printable;
use crate::can::Kind;

/// python-can's, whose reader takes no more and no others.
pub(super) const MESSAGE_COLUMNS: &[u8] = b"timestamp,arbitration_id,extended,remote,error,dlc,data\n";
pub(super) const FRAME_COLUMNS: &[u8] = b"time,interface,id,extended,remote,error,fd,brs,esi,length,data\n";
pub(super) const SIGNAL_COLUMNS: &[u8] = b"time,interface,id,message,signal,value,unit,label\n";

/// python-can takes any flag but `1` as false, so what it has no column for follows the first `0` of `remote` and
/// `error`. No frame is both.
pub(super) fn write_message(line: &Line<'_>, out: &mut Vec<u8>) {
    let frame = line.frame;
    out.seconds(line.time.unwrap_or_default().as_micros());
    out.extend(b",0x");
    match frame.kind() {
        Kind::Error => out.hex(frame.word(), 8),
        _ => out.hex(frame.id().value(), if frame.id().is_extended() { 8 } else { 3 }),
    }
    out.extend([b',', b'0' + u8::from(frame.id().is_extended())]);
    out.extend(if frame.kind() == Kind::Remote { &b",1,0"[..] } else { b",0" });
    write_notes(line, out);
    out.extend(match frame.kind() {
        Kind::Remote => &b","[..],
        Kind::Error => b",1,",
        Kind::Classic | Kind::Fd => b",0,",
    });
    out.decimal(frame.length() as u64);
    out.push(b',');
    // Python's decoder passes over the apostrophe that keeps `+AAA` or `1234` text.
    write_text(&BASE64_STANDARD.encode(frame.data()), out);
    out.push(b'\n');
}

fn write_notes(line: &Line<'_>, out: &mut Vec<u8>) {
    let frame = line.frame;
    let flags = [frame.kind() == Kind::Fd, frame.bit_rate_switch(), frame.error_passive()];
    for (_, note) in flags.into_iter().zip([" fd", " brs", " esi"]).filter(|&(is_set, _)| is_set) {
        out.extend(note.as_bytes());
    }
    if !matches!(line.interface, "" | "can0") {
        // python-can knows no quotes, so the name must need none.
        let plain = |byte: u8| if byte.is_ascii_control() || b"\",;".contains(&byte) { b'_' } else { byte };
        out.extend(b" bus=");
        out.extend(line.interface.bytes().map(plain));
    }
}

pub(super) fn write_frame(line: &Line<'_>, out: &mut Vec<u8>) {
    let frame = line.frame;
    write_origin(line, out);
    let kinds = [Kind::Remote, Kind::Error, Kind::Fd].map(|kind| frame.kind() == kind);
    let flags = [frame.id().is_extended()].into_iter().chain(kinds);
    for flag in flags.chain([frame.bit_rate_switch(), frame.error_passive()]) {
        out.extend([b'0' + u8::from(flag), b',']);
    }
    out.decimal(frame.length() as u64);
    out.push(b',');
    if !frame.data().is_empty() {
        out.extend(b"0x");
        out.hex_bytes(frame.data());
    }
    out.push(b'\n');
}

/// A row for each signal. A frame that has none gives no row.
pub(super) fn write_signals(line: &Line<'_>, out: &mut Vec<u8>) {
    let Some((decoded, message)) = line.decoded.and_then(|decoded| Some((decoded, decoded.message()?)))
    else {
        return;
    };
    let mut shared = None;
    for signal in decoded.signals() {
        if let Some(cells) = shared.clone() {
            out.extend_from_within(cells);
        } else {
            let start = out.len();
            write_origin(line, out);
            write_text(message, out);
            out.push(b',');
            shared = Some(start..out.len());
        }
        write_text(signal.name, out);
        out.push(b',');
        let start = out.len();
        if signal.value.is_reading() {
            signal.value.write(out);
        }
        // A spreadsheet would take `-inf` for a formula.
        if !out.last().is_some_and(u8::is_ascii_digit) {
            out.truncate(start);
        }
        for text in [signal.unit, signal.label] {
            out.push(b',');
            write_text(text.unwrap_or_default(), out);
        }
        out.push(b'\n');
    }
}

/// Hex has its `0x`, or a spreadsheet would make 1000 of `1E3` and 1 of `01`.
fn write_origin(line: &Line<'_>, out: &mut Vec<u8>) {
    if let Some(time) = line.time {
        out.seconds(time.as_micros());
    }
    out.push(b',');
    write_text(line.interface, out);
    out.extend(b",0x");
    let id = line.frame.id();
    out.hex(id.value(), if id.is_extended() || line.frame.kind() == Kind::Error { 8 } else { 3 });
    out.push(b',');
}

/// A cell that stays text: an apostrophe goes before what a spreadsheet would compute or convert.
fn write_text(text: &str, out: &mut Vec<u8>) {
    let is_plain = |byte: &u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b',' | b';');
    let mark = if would_be_converted(text) { "'" } else { "" };
    if text.as_bytes().iter().all(is_plain) {
        out.extend(mark.as_bytes());
        out.extend(text.as_bytes());
    } else {
        out.extend(format!("\"{mark}{}\"", Printable(text).to_string().replace('"', "\"\"")).into_bytes());
    }
}

/// Formulas, and what looks like a number, a date or a truth value: `=A1`, `007`, `1E3`, `1/2`, `3-4`, `TRUE`.
fn would_be_converted(text: &str) -> bool {
    let text = text.trim_start();
    match text.as_bytes().first() {
        Some(b'=' | b'+' | b'-' | b'@' | b'\'') => true,
        Some(b'0'..=b'9' | b'.' | b'(' | b'$') => {
            !text.contains(|c: char| c.is_alphabetic() && !c.eq_ignore_ascii_case(&'e'))
        }
        _ => text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_labels_stay_text() {
        for (text, cell) in [
            ("Speed", "Speed"),
            ("1st gear", "1st gear"),
            ("1/min", "1/min"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("-", "'-"),
            ("+5 V", "'+5 V"),
            ("007", "'007"),
            ("1E3", "'1E3"),
            ("1/2", "'1/2"),
            ("True", "'True"),
            ("on;=A1", "\"on;=A1\""),
            ("=A(\"x\",1)", "\"'=A(\"\"x\"\",1)\""),
            ("\t=1\n", "\"'\\t=1\\n\""),
        ] {
            let mut out = Vec::new();
            write_text(text, &mut out);
            assert_eq!(String::from_utf8(out).unwrap(), cell);
        }
    }
}
