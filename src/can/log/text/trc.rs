//! PEAK's TRC format, versions 1.0 to 3.0.

use super::clock::MICROS_PER_DAY;
use super::lines::Line;
use super::words::{MILLISECONDS, Words, id_by_size, micros, number};
use crate::can::log::error::Cause;
use crate::can::log::fields::{Channels, bus_error, fd_frame, fd_length};
use crate::can::log::source::Entry;
use crate::can::{Frame, Id};

/// `$STARTTIME` counts days from 30 December 1899.
const DAYS_BEFORE_1970: f64 = 25_569.0;
/// Version 1.0 has no type column, and gives a status report this id.
const STATUS_ID: &str = "FFFFFFFF";

/// The columns of each version, by the letters of `$COLUMNS`. Version 1.0 does not announce itself.
const VERSIONS: [(&str, &str); 7] = [
    ("1.0", "NOILD"),
    ("1.1", "NOTILD"),
    ("1.2", "NOBTILD"),
    ("1.3", "NOBTIRLD"),
    ("2.0", "NOTIdlD"),
    ("2.1", "NOTBIdRLD"),
    ("3.0", "NOTBIdRLD"),
];

#[derive(Default)]
pub(super) struct Trc {
    columns: Option<String>,
    start: i64,
    channels: Channels,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Type {
    Data,
    Remote,
    Fd { bit_rate_switch: bool, error_passive: bool },
    Error,
    Event,
    Xl,
}

impl Trc {
    /// A header line, after its `;$`.
    pub(super) fn directive(&mut self, text: &str) -> Result<(), Cause> {
        let Some((name, value)) = text.split_once('=') else { return Ok(()) };
        let value = value.trim();
        match name.trim() {
            "FILEVERSION" => {
                let known = VERSIONS.iter().find(|(version, _)| *version == value);
                let (_, columns) =
                    known.ok_or_else(|| Cause::expected("a version up to 3.0", Some(value)))?;
                self.columns = Some((*columns).to_owned());
            }
            "COLUMNS" => self.columns = Some(value.replace([',', ' '], "")),
            "STARTTIME" => {
                let days = value.replace(',', ".").parse::<f64>();
                let days = days.map_err(|_| Cause::expected("a number of days", Some(value)))?;
                self.start = ((days - DAYS_BEFORE_1970) * MICROS_PER_DAY as f64).round().max(0.0) as i64;
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn claims(&self, line: &str) -> bool {
        let is_numbered =
            || Words::new(line).next().is_some_and(|word| word.ends_with(')') && !word.contains([':', '(']));
        line.starts_with(|c: char| c.is_ascii_digit()) && (self.columns.is_some() || is_numbered())
    }

    pub(super) fn parse(&mut self, line: &Line) -> Result<Entry, Cause> {
        let mut words = line.words();
        let has_type = || words.clone().nth(2).and_then(record_type).is_some();
        let columns = self.columns.as_deref().unwrap_or_else(|| VERSIONS[usize::from(has_type())].1);
        let (mut time, mut bus, mut kind, mut id, mut length) = (None, None, Type::Data, None, None);
        for column in columns.chars() {
            match column {
                'O' => {
                    time = Some(words.expect("a time in milliseconds", |word| micros(word, MILLISECONDS))?)
                }
                'B' => bus = Some(words.expect("a bus number", |word| number(word, 10))?),
                'T' => kind = words.expect("a record type such as Rx or DT", record_type)?,
                'I' if kind == Type::Error => break,
                'I' if words.peek() == Some(STATUS_ID) => kind = Type::Event,
                'I' => id = Some(identifier(&mut words)?),
                'l' => length = Some(words.expect("a length", |word| number(word, 10))?),
                'L' => length = Some(words.expect("a length code", |word| coded_length(word, kind))?),
                'D' => break,
                _ => words.expect("another column", |_| Some(()))?,
            }
            match kind {
                Type::Event => return Ok(Entry::Event),
                Type::Xl => return Err(Cause::Unsupported("a CAN XL")),
                _ => {}
            }
        }
        let frame = match (kind, id.zip(length)) {
            (Type::Error, _) => bus_error()?,
            (_, Some((id, length))) => frame(kind, id, length, words)?,
            (_, None) => return Err(Cause::Other("$COLUMNS names no id or no length".to_owned())),
        };
        let time = time.map(|offset| self.start.saturating_add(offset));
        Ok(Entry::Frame { time, interface: bus.map(|bus| self.channels.name(bus)), frame })
    }
}

fn record_type(word: &str) -> Option<Type> {
    let fd = |bit_rate_switch, error_passive| Type::Fd { bit_rate_switch, error_passive };
    Some(match word {
        "Rx" | "Tx" | "DT" => Type::Data,
        "RR" => Type::Remote,
        "FD" => fd(false, false),
        "FB" => fd(true, false),
        "FE" => fd(false, true),
        "BI" => fd(true, true),
        "Error" | "ER" => Type::Error,
        "Warng" | "ST" | "EC" | "EV" | "OF" | "PE" | "EN" => Type::Event,
        "XL" => Type::Xl,
        _ => return None,
    })
}

/// A standard id has up to four digits, and an extended one eight, unless they have lost their leading zeros.
fn identifier(words: &mut Words<'_>) -> Result<Id, Cause> {
    words.expect("an id in hex", |word| Some(id_by_size(number(word, 16)?, word.len() > 4)))?
}

fn coded_length(word: &str, kind: Type) -> Option<usize> {
    let length = fd_length(number(word, 10)?)?;
    Some(if matches!(kind, Type::Fd { .. }) { length } else { length.min(8) })
}

fn frame(kind: Type, id: Id, length: usize, mut words: Words<'_>) -> Result<Frame, Cause> {
    if kind == Type::Remote || words.skip_word("RTR") {
        return Ok(Frame::remote(id, length)?);
    }
    if words.skip_word("ERROR") {
        return bus_error();
    }
    let data = words.bytes(length, 16)?;
    words.remark()?;
    Ok(match kind {
        Type::Fd { bit_rate_switch, error_passive } => fd_frame(id, &data, bit_rate_switch, error_passive)?,
        _ => Frame::new(id, &data)?,
    })
}
