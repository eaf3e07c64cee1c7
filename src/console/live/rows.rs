//! The table of ids, and which of its rows the browser has yet to see.

use std::collections::HashMap;
use std::fmt::Write;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::trace::describe_frame;
use crate::can::dbc::Decoded;
use crate::can::j1939::Header;
use crate::can::monitor::{Load, Row, Table};
use crate::client::Received;
use crate::console::signals::{is_silence, key, next_period};

/// Rows and signals in one update. The next goes on where this one stopped.
const MAX_ITEMS: usize = 250;
/// Signals in one row, and in all.
const MAX_ROW_READINGS: usize = 256;
const MAX_READINGS: usize = 32_768;

/// The last value of a signal, which a multiplexer may leave out of many frames.
struct Reading {
    message: String,
    name: String,
    text: String,
    seen: Instant,
    period: Duration,
}

#[derive(Default)]
struct Meaning {
    message: Option<String>,
    j1939: Option<Header>,
    readings: Vec<Reading>,
}

/// What the browser was last told of a row.
#[derive(PartialEq, Eq)]
struct Told {
    count: u64,
    has_changes: bool,
    is_silent: bool,
}

pub(super) struct Rows {
    table: Table,
    /// Both by identifier word.
    meanings: HashMap<u32, Meaning>,
    told: HashMap<u32, Told>,
    readings: usize,
    resume_at: u32,
    is_new: bool,
}

impl Rows {
    pub(super) fn new(now: Instant) -> Self {
        let (meanings, told) = Default::default();
        Self { table: Table::new(now), meanings, told, readings: 0, resume_at: 0, is_new: true }
    }

    pub(super) fn record(&mut self, received: &Received, decoded: Option<Decoded<'_>>, now: Instant) {
        let unlisted = self.table.unlisted;
        self.table.record(received.frame, received.time, now);
        let Some(decoded) = decoded.filter(|_| self.table.unlisted == unlisted) else { return };
        let meaning = self.meanings.entry(received.frame.word()).or_default();
        // The row of a J1939 transfer keeps the name of the last whole message while the next one comes.
        if meaning.message.is_none() || decoded.reassembled().is_some() {
            (meaning.message, meaning.j1939) = (decoded.message().map(str::to_owned), decoded.j1939());
        }
        let (message, readings, mut place) =
            (decoded.message().unwrap_or_default(), &mut meaning.readings, 0);
        for signal in decoded.signals() {
            // Signals come in the same order each time, so the search seldom goes further than one.
            let is_same =
                |&place: &usize| readings[place].name == signal.name && readings[place].message == message;
            place = match (place..readings.len()).chain(0..place).find(is_same) {
                Some(found) => found,
                None if readings.len() == MAX_ROW_READINGS || self.readings == MAX_READINGS => continue,
                None => {
                    let (message, name) = (message.to_owned(), signal.name.to_owned());
                    readings.push(Reading {
                        message,
                        name,
                        text: String::new(),
                        seen: now,
                        period: Duration::ZERO,
                    });
                    self.readings += 1;
                    readings.len() - 1
                }
            };
            let reading = &mut readings[place];
            (reading.period, reading.seen) = (next_period(reading.period, now - reading.seen), now);
            reading.text.clear();
            // Writing to a string cannot fail.
            let _ = write!(reading.text, "{signal}");
            place += 1;
        }
    }

    pub(super) fn take_changes(&mut self, now: Instant) -> Value {
        let (mut rows, mut items, start) = (Vec::new(), 0, std::mem::take(&mut self.resume_at));
        let from_start =
            |wanted: bool| self.table.rows().filter(move |row| (row.frame.word() >= start) == wanted);
        for row in from_start(true).chain(from_start(false)) {
            let word = row.frame.word();
            if items >= MAX_ITEMS {
                self.resume_at = word;
                break;
            }
            let changed: Vec<usize> =
                (0..row.frame.data().len()).filter(|&index| row.has_changed(index, now)).collect();
            let told =
                Told { count: row.count, has_changes: !changed.is_empty(), is_silent: row.is_silent(now) };
            if self.told.get(&word) != Some(&told) {
                let meaning = self.meanings.get(&word);
                items += 1 + meaning.map_or(0, |meaning| meaning.readings.len());
                rows.push(describe(row, &changed, meaning.unwrap_or(&Meaning::default()), now));
                self.told.insert(word, told);
            }
        }
        self.table.advance(now);
        let Load { frames, bits, fast_bits } = self.table.load;
        let traffic = json!({"frames": frames, "bits": bits, "fast_bits": fast_bits});
        json!({"restart": std::mem::take(&mut self.is_new), "rows": rows, "unlisted": self.table.unlisted, "traffic": traffic})
    }
}

fn describe(row: &Row, changed: &[usize], meaning: &Meaning, now: Instant) -> Value {
    let signal = |Reading { message, name, text, seen, period }: &Reading| {
        let key = key(message, name, meaning.j1939.map(|header| header.source));
        json!({"key": key, "name": name, "text": text, "silent": is_silence(now - *seen, *period)})
    };
    let group = |Header { pgn, source, destination }| json!({"pgn": pgn.value(), "source": source, "destination": destination});
    describe_frame(
        &row.frame,
        json!({
            "key": row.frame.word(),
            "changed": changed,
            "count": row.count,
            "period_ms": row.period_micros.map(|micros| micros / 1000.0),
            "silent": row.is_silent(now),
            "message": meaning.message,
            "j1939": meaning.j1939.map(group),
            "signals": meaning.readings.iter().map(signal).collect::<Value>(),
        }),
    )
}
