//! CSV with a row for each frame: SavvyCAN's, python-can's and ours. The header says which columns there are.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use csv_core::ReadRecordResult;

use super::json::Parts;
use super::lines::Line;
use super::words::{SECONDS, byte, id_by_size, is_comment, is_zero_padded, micros, number, without_0x};
use crate::can::Frame;
use crate::can::log::error::Cause;
use crate::can::log::fields::{Channels, error_frame};
use crate::can::log::source::{Entry, Warnings};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// Room for 64 bytes, each in a cell.
const MAX_CELLS: usize = 128;
/// How a cell with [`Notes`] begins.
const NOTED: &str = "0 ";

/// A first line that tells Excel the separator.
pub(super) fn is_separator_hint(line: &str) -> bool {
    line.len() <= 5 && line.starts_with("sep=")
}

pub(super) struct Table {
    cells: Cells,
    columns: Columns,
    buses: Channels,
    /// The last interface, which most rows share.
    interface: Option<Arc<str>>,
}

struct Columns {
    time: usize,
    id: usize,
    length: usize,
    data: Data,
    bus: Option<usize>,
    interface: Option<usize>,
    /// Extended, remote, error, FD, BRS and ESI.
    flags: [Option<usize>; 6],
}

#[derive(Clone, Copy)]
enum Data {
    /// SavvyCAN's: a cell for each of eight bytes, and for more after the eighth. Its times are in microseconds.
    Cells([usize; 8]),
    /// python-can's, and our `csv`, which has [`Notes`].
    Base64(usize),
    Hex(usize),
    /// Our table of signals, which does not hold the frames.
    Signals,
}

/// What python-can has no column for. It follows the `0` of `remote` or `error`, as in `0 fd brs bus=can1`.
struct Notes<'a> {
    /// FD, BRS and ESI.
    flags: [bool; 3],
    interface: &'a str,
}

impl Columns {
    /// `None` in a table that is not python-can's.
    fn notes<'a>(&self, cells: &'a Cells) -> Result<Option<Notes<'a>>, Cause> {
        let Data::Base64(_) = self.data else { return Ok(None) };
        let mut texts = self.flags[1..3].iter().flatten().map(|&column| cells.get(column));
        let text = texts.find_map(|text| text.strip_prefix(NOTED)).unwrap_or_default();
        let (words, interface) = text.split_once("bus=").unwrap_or((text, "can0"));
        let mut flags = [false; 3];
        for word in words.split_whitespace() {
            let index = ["fd", "brs", "esi"].iter().position(|&known| known == word);
            flags[index.ok_or_else(|| Cause::expected("fd, brs, esi or bus=NAME", Some(word)))?] = true;
        }
        Ok(Some(Notes { flags, interface }))
    }
}

impl Table {
    pub(super) fn from_header(line: &str) -> Option<Self> {
        let has_time = line.as_bytes().windows(4).any(|letters| letters.eq_ignore_ascii_case(b"time"));
        if line.starts_with(['{', '(']) || !has_time {
            return None;
        }
        let count = |separator: &u8| line.bytes().filter(|byte| byte == separator).count();
        let separator = SEPARATORS.into_iter().max_by_key(count).filter(|separator| count(separator) >= 3)?;
        let mut cells = Cells::new(separator);
        cells.split(line).ok()?;
        let names: Vec<String> =
            (0..cells.count).map(|index| cells.get(index).to_lowercase().replace([' ', '_'], "")).collect();
        let find = |known: &[&str]| names.iter().position(|name| known.contains(&name.as_str()));
        let first = usize::from(find(&["d0"]).is_none());
        let byte_column = |index: usize| find(&[&format!("d{}", first + index)]).unwrap_or(MAX_CELLS);
        let data = match (find(&["d0", "d1"]), find(&["data"]), find(&["arbitrationid"])) {
            (Some(_), ..) => Data::Cells(std::array::from_fn(byte_column)),
            (_, Some(data), Some(_)) => Data::Base64(data),
            (_, Some(data), None) => find(&["fd"]).map(|_| Data::Hex(data))?,
            (_, None, _) => find(&["signal"]).map(|_| Data::Signals)?,
        };
        let columns = Columns {
            // A table of another program, with the same bytes, may count its time in another unit.
            time: find(&["timestamp"]).or(find(&["time"]).filter(|_| !matches!(data, Data::Cells(_))))?,
            id: find(&["id", "arbitrationid"])?,
            length: find(&["len", "dlc", "length", "value"])?,
            data,
            bus: find(&["bus"]),
            interface: find(&["interface"]),
            flags: ["extended", "remote", "error", "fd", "brs", "esi"].map(|name| find(&[name])),
        };
        Some(Self { cells, columns, buses: Channels::from_zero(), interface: None })
    }

    pub(super) fn claims(&self, line: &str) -> bool {
        let separator = char::from(self.cells.separator);
        let is_blank = line.chars().all(|c| c == separator || matches!(c, '"' | ' '));
        // A spreadsheet's `#N/A` or `####` is a row that has been spoilt, and no comment.
        let is_spoilt =
            line.strip_prefix('#').is_some_and(|rest| rest.starts_with(|c| matches!(c, '#' | 'A'..='Z')));
        !is_blank
            && line.contains(separator)
            && (line.starts_with(separator) || is_spoilt || !is_comment(line))
    }

    pub(super) fn parse(&mut self, line: &Line, warnings: &mut Warnings) -> Result<Entry, Cause> {
        self.cells.split(&line.text)?;
        let notes = self.columns.notes(&self.cells)?;
        let frame = self.frame(notes.as_ref(), line.is_unfinished)?;
        let time = self.time(warnings)?;
        if let Some(column) = self.columns.bus {
            self.interface = Some(self.buses.name(self.cells.expect(column, "a bus number", whole)?));
        } else if let Some(name) =
            self.columns.interface.map(|column| self.cells.get(column)).or(notes.map(|notes| notes.interface))
        {
            let name = Some(name.strip_prefix('\'').unwrap_or(name)).filter(|name| !name.is_empty());
            if name != self.interface.as_deref() {
                self.interface = name.map(Arc::from);
            }
        }
        Ok(Entry::Frame { time, interface: self.interface.clone(), frame })
    }

    fn time(&self, warnings: &mut Warnings) -> Result<Option<i64>, Cause> {
        let text = self.cells.get(self.columns.time);
        if text.contains("E+") {
            warnings
                .warn("a spreadsheet has rounded its times; export them as plain numbers to keep the pace");
        }
        let time = match self.columns.data {
            Data::Hex(_) if text.is_empty() => return Ok(None),
            Data::Cells(_) => savvycan_micros(text),
            _ => rounded_micros(&ungrouped(text)),
        };
        time.map(Some).ok_or_else(|| Cause::expected("a time", Some(text)))
    }

    fn frame(&self, notes: Option<&Notes<'_>>, is_unfinished: bool) -> Result<Frame, Cause> {
        let (cells, columns) = (&self.cells, &self.columns);
        let mut flags = [false; 6];
        for (flag, column) in flags.iter_mut().zip(columns.flags) {
            let parse =
                |text: &str| truth(if notes.is_some() && text.starts_with(NOTED) { "0" } else { text });
            *flag = column.map_or(Ok(false), |column| cells.expect(column, "true, false, 1 or 0", parse))?;
        }
        for (flag, noted) in flags[3..].iter_mut().zip(notes.map_or([false; 3], |notes| notes.flags)) {
            *flag |= noted;
        }
        let [extended, remote, error, fd, brs, esi] = flags;
        let length = || cells.expect(columns.length, "a length", whole);
        let data = match columns.data {
            Data::Signals => {
                return Err(Cause::Other("this is a table of signals, not of frames".to_owned()));
            }
            Data::Base64(column) => cells.expect(column, "data in base64", |text| {
                BASE64_STANDARD.decode(text.trim_start_matches('\'')).ok()
            })?,
            Data::Hex(column) => cells
                .expect(column, "data in hex", |text| hex::decode(without_0x(text).replace(' ', "")).ok())?,
            Data::Cells(places) => cells.bytes(places, length()?, is_unfinished)?,
        };
        let id = cells.expect(columns.id, "an id in hex", |text| number(without_0x(text), 16))?;
        if error && matches!(columns.data, Data::Base64(_)) {
            return error_frame(id, &data);
        }
        let (extended, fd) = (id_by_size(id, extended)?.is_extended(), fd || data.len() > 8);
        Parts { id, extended, remote, error, fd, brs, esi, length: length()?, data: &data }.frame()
    }
}

/// Microseconds, perhaps grouped in thousands or with a spreadsheet's `.00`. With other decimals, seconds.
fn savvycan_micros(text: &str) -> Option<i64> {
    let groups: Vec<&str> = text.split([',', '.', ' ', '\'']).collect();
    match groups[..] {
        _ if text.contains(['e', 'E']) => micros(text, 0),
        [whole, "0" | "00"] => micros(whole, 0),
        [_, _] if text.contains('.') => micros(text, SECONDS),
        _ if groups[1..].iter().all(|group| group.len() == 3) => micros(&groups.concat(), 0),
        _ => micros(text, SECONDS),
    }
}

/// Seconds without the marks between their thousands, as in `1,700,000,000.5` or `1.700.000.000,5`.
fn ungrouped(text: &str) -> String {
    let (whole, decimals) = text.split_at(text.rfind(['.', ',']).unwrap_or(text.len()));
    let has_no_decimals = decimals.get(..1).is_some_and(|mark| whole.contains(mark));
    let (whole, decimals) = if has_no_decimals { (text, "") } else { (whole, decimals) };
    whole.replace(['.', ',', ' ', '\''], "") + decimals
}

/// python-can writes a float's digits, in which 0.3 may be 0.29999999999999993.
fn rounded_micros(text: &str) -> Option<i64> {
    let decimals = text.split_once(['.', ',']).filter(|_| !text.contains(['e', 'E']));
    let is_up = decimals.and_then(|(_, digits)| digits.as_bytes().get(6)).is_some_and(|&digit| digit >= b'5');
    micros(text, SECONDS)?.checked_add(i64::from(is_up) * if text.starts_with('-') { -1 } else { 1 })
}

/// A number, which a data frame library may have written back as `8.0`.
fn whole<T: TryFrom<u64>>(text: &str) -> Option<T> {
    number(text.strip_suffix(".0").unwrap_or(text), 10)
}

/// A spreadsheet saves truth values in its own language.
fn truth(text: &str) -> Option<bool> {
    let is_among = |words: &str| words.split(' ').any(|word| word.eq_ignore_ascii_case(text));
    let is_false = text.is_empty() || is_among("0 false 0.0 no falsch faux falso falskt onwaar");
    (is_false || is_among("1 true 1.0 yes wahr vrai verdadero verdadeiro vero sant waar"))
        .then_some(!is_false)
}

/// The cells of one row.
struct Cells {
    separator: u8,
    splitter: Box<csv_core::Reader>,
    text: Vec<u8>,
    ends: [usize; MAX_CELLS],
    count: usize,
}

impl Cells {
    fn new(separator: u8) -> Self {
        let splitter = Box::new(csv_core::ReaderBuilder::new().delimiter(separator).build());
        Self { separator, splitter, text: Vec::new(), ends: [0; MAX_CELLS], count: 0 }
    }

    fn split(&mut self, line: &str) -> Result<(), Cause> {
        let line = line.trim_end_matches(char::from(self.separator));
        self.text.resize(line.len() + 1, 0);
        self.splitter.reset();
        let (_, _, _, count) = self.splitter.read_record(line.as_bytes(), &mut self.text, &mut self.ends);
        // No more input ends the last cell.
        let (result, _, _, last) = self.splitter.read_record(&[], &mut [0], &mut self.ends[count..]);
        self.count = count + last;
        match result {
            ReadRecordResult::Record => Ok(()),
            _ => Err(Cause::Other(format!("a row has at most {MAX_CELLS} cells"))),
        }
    }

    /// Empty if the row is shorter. `="007"` is how a number is kept as text for a spreadsheet.
    fn get(&self, index: usize) -> &str {
        let Some(&end) = self.ends[..self.count].get(index) else { return "" };
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        let text = str::from_utf8(&self.text[start..end]).unwrap_or_default().trim_ascii();
        let quoted = text.strip_prefix('=').unwrap_or(text).strip_prefix('"');
        quoted.and_then(|text| text.strip_suffix('"')).unwrap_or(text)
    }

    fn expect<T>(
        &self,
        index: usize,
        expected: &'static str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<T, Cause> {
        let text = self.get(index);
        parse(text).ok_or_else(|| Cause::expected(expected, Some(text).filter(|_| index < self.count)))
    }

    /// SavvyCAN fills a short frame's row with zeros, so cells beyond `length` do not count.
    fn bytes(&self, places: [usize; 8], length: usize, is_unfinished: bool) -> Result<Vec<u8>, Cause> {
        let columns =
            places.into_iter().chain(places[7] + 1..).take_while(|&index| index < self.count).take(length);
        let cells =
            columns.clone().map(|index| self.get(index)).map(|text| text.strip_suffix(".0").unwrap_or(text));
        let last = columns
            .last()
            .filter(|&index| is_unfinished && index + 1 == self.count)
            .map(|index| self.get(index));
        if last.is_some_and(|last| last.len() == 1) && cells.clone().any(is_zero_padded) {
            return Err(Cause::expected("a data byte", last));
        }
        cells.map(|text| byte(text, 16).ok_or_else(|| Cause::expected("a data byte", Some(text)))).collect()
    }
}
