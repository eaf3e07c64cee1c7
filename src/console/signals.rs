//! From what a user names to the ids that it needs and the points that it gives.

use std::time::Duration;

use super::thin::Envelope;
use crate::can::dbc::{Database, Decoded, Message, Signal};
use crate::can::{Filter, Timestamp};
use crate::wire::MAX_FILTERS;

pub(super) const MAX_SIGNALS: usize = 12;
/// Each frame is compared with each of them.
const MAX_TERMS: usize = 256;
/// A signal is silent once it has been away this long, and for a few of its periods.
const LEAST_SILENCE: Duration = Duration::from_secs(2);
const SILENT_PERIODS: u32 = 3;

/// How a signal is named in URLs: `Message.Signal`, with `@SOURCE` in hex for one J1939 sender.
pub(super) fn key(message: &str, signal: &str, source: Option<u8>) -> String {
    let source = source.map(|source| format!("@{source:02X}")).unwrap_or_default();
    format!("{message}.{signal}{source}")
}

/// Whether something that comes every `period` has been away for too long.
pub(super) fn is_silence(away: Duration, period: Duration) -> bool {
    away > longest_gap(period)
}

fn longest_gap(period: Duration) -> Duration {
    LEAST_SILENCE.max(period.saturating_mul(SILENT_PERIODS))
}

/// The period after a `gap`. Taking a whole absence for it would make the next value look live for three more.
pub(super) fn next_period(period: Duration, gap: Duration) -> Duration {
    gap.min(longest_gap(period))
}

/// One line of a plot.
pub(super) struct Line {
    pub key: String,
    pub unit: Option<String>,
    /// They pass every frame that may carry the signal.
    pub filters: Vec<Filter>,
    pub points: Envelope,
    /// Between the last two frames, or less if that was an absence.
    pub period: Option<Duration>,
    message: String,
    signal: String,
    source: Option<u8>,
    last: Option<Timestamp>,
}

impl Line {
    pub(super) fn find(key: &str, database: &Database, points: Envelope) -> Result<Self, String> {
        let sender = key
            .rsplit_once('@')
            .and_then(|(name, hex)| Some((name, Some(u8::from_str_radix(hex, 16).ok()?))));
        let (name, source) = sender.unwrap_or((key, None));
        let candidates = database.messages().iter().filter_map(|message| {
            let wanted = name.strip_prefix(message.name())?.strip_prefix('.')?;
            Some((message, message.signals().find(|signal| signal.name == wanted)?))
        });
        // Two ids may share a name.
        let found: Vec<_> = candidates.take(MAX_FILTERS).collect();
        let (message, signal) =
            found.first().ok_or_else(|| format!("no DBC file of this bus has the signal {key}"))?;
        Ok(Self {
            key: key.to_owned(),
            unit: signal.unit.map(str::to_owned),
            filters: found.iter().flat_map(|(message, _)| message.filters()).collect(),
            points,
            period: None,
            message: message.name().to_owned(),
            signal: signal.name.to_owned(),
            source,
            last: None,
        })
    }

    /// Adds a point if the frame has this signal, and gives the signal.
    pub(super) fn record<'a>(&mut self, time: Timestamp, decoded: &Decoded<'a>) -> Option<Signal<'a>> {
        let is_from_sender =
            self.source.is_none() || self.source == decoded.j1939().map(|header| header.source);
        if decoded.message() != Some(&self.message) || !is_from_sender {
            return None;
        }
        let signal = decoded.signals().find(|signal| signal.name == self.signal)?;
        let gap =
            self.last.map(|last| Duration::from_micros(time.as_micros().saturating_sub(last.as_micros())));
        if gap.zip(self.period).is_some_and(|(gap, period)| is_silence(gap, period)) {
            self.interrupt();
        }
        let period = gap.map(|gap| self.period.map_or(gap, |period| next_period(period, gap)));
        (self.last, self.period) = (Some(time), period.or(self.period));
        self.points.push(time, signal.value.as_f64());
        Some(signal)
    }

    /// Frames may have been missed, so the line does not go on to the next.
    pub(super) fn interrupt(&mut self) {
        if let Some(last) = self.last.take() {
            self.points.push(last, None);
        }
    }
}

/// Reads words that are each a filter, or part of the name of messages or signals. None passes everything.
pub(super) fn parse_filters(text: &str, database: &Database) -> Result<Vec<Filter>, String> {
    let mut filters = Vec::new();
    for word in text.split([' ', ',']).filter(|word| !word.is_empty()) {
        let (before, wanted, filter) = (filters.len(), word.to_lowercase(), word.parse::<Filter>().ok());
        let has = |name: &str| name.to_lowercase().contains(&wanted);
        let is_named =
            |message: &&Message| has(message.name()) || message.signals().any(|signal| has(signal.name));
        filters.extend(filter);
        // `ACC` may be meant as either, but `100` is only an id.
        if filter.is_none() || word.chars().all(char::is_alphabetic) {
            filters.extend(database.messages().iter().filter(is_named).flat_map(Message::filters));
        }
        if filters.len() == before {
            return Err(format!(
                "{word:?} is neither a filter, such as 0C9 or 100:700, nor in the name of a signal"
            ));
        }
        if filters.len() > MAX_TERMS {
            return Err(format!("the filter names over {MAX_TERMS} ids; be more exact, or use a mask"));
        }
    }
    Ok(filters)
}

/// As many filters as a channel takes, which pass all that `filters` pass and perhaps more.
pub(super) fn fit_channel(mut filters: Vec<Filter>) -> Vec<Filter> {
    if filters.iter().any(|filter| filter.is_inverted()) {
        return Filter::without_inversion(&filters, MAX_FILTERS).unwrap_or(vec![Filter::new(0, 0)]);
    }
    filters.sort_by_key(|filter| (filter.id(), filter.mask()));
    filters.dedup();
    let join = |one: Filter, other: Filter| {
        Filter::new(one.id(), one.mask() & other.mask() & !(one.id() ^ other.id()))
    };
    let neighbours = filters.chunks(filters.len().div_ceil(MAX_FILTERS).max(1));
    neighbours.filter_map(|group| group.iter().copied().reduce(join)).collect()
}

#[cfg(test)]
pub(super) mod tests {
    use serde_json::json;

    use super::*;
    use crate::agent::VEHICLE_DBC;
    use crate::can::{Frame, Id};

    pub(in crate::console) fn vehicle() -> Database {
        Database::parse("vehicle.dbc", VEHICLE_DBC).unwrap()
    }

    #[test]
    fn a_filter_is_ids_or_names() {
        let read = |text| {
            parse_filters(text, &vehicle()).map(|all| all.iter().map(Filter::to_string).collect::<Vec<_>>())
        };
        assert_eq!(read("100:700, speed ENG").unwrap(), ["100:700", "1A0", "0C9"]);
        assert!(read("0C9 nothing").unwrap_err().contains("\"nothing\" is neither"));
    }

    #[test]
    fn many_ids_fit_a_channel_and_all_still_pass() {
        let frames: Vec<Frame> =
            (0..100).map(|id| Frame::new(Id::standard(id * 3).unwrap(), &[]).unwrap()).collect();
        let fitted = fit_channel(frames.iter().map(|frame| Filter::exact(frame.id())).collect());
        assert!(
            fitted.len() <= MAX_FILTERS
                && frames.iter().all(|frame| Filter::any_passes(&fitted, frame.word()))
        );
        assert!(!Filter::any_passes(&fitted, 0x700));
    }

    #[test]
    fn a_line_breaks_where_its_signal_fell_silent() {
        let (database, frame) = (vehicle(), "1A0#14000000".parse().unwrap());
        let mut line = Line::find("Drive.Speed", &database, Envelope::new(1, 100)).unwrap();
        for seconds in [1, 2, 9] {
            line.record(Timestamp::from_micros(seconds * 1_000_000), &database.decode(&frame).unwrap());
        }
        assert_eq!(line.points.take(), json!([1.0, 10.0, 2.0, 10.0, 2.0, null, 9.0, 10.0]));
    }
}
