//! Dates and times of day, as headers and terminal loggers write them.

use jiff::civil::Date;

use super::words::{SECONDS, micros, number};
use crate::can::log::fields::civil_micros;

const MICROS_PER_MINUTE: i64 = 60_000_000;
pub(super) const MICROS_PER_DAY: i64 = 24 * 60 * MICROS_PER_MINUTE;

/// How the names begin in English, German, French, Spanish, Italian, Dutch, Portuguese and Swedish.
const MONTHS: [&str; 12] = [
    "jan ene gen",
    "feb fév fev",
    "mar mär mrz mrt maa",
    "apr avr abr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
];

/// What some text says of the time, in microseconds.
#[derive(Clone, Copy)]
pub(super) struct Clock {
    /// Since 1970, less the zone's offset. `None` unless the text has a whole date that can be read in only one way.
    pub midnight: Option<i64>,
    pub time_of_day: i64,
}

impl Clock {
    /// Finds a time such as `9:15:00.1`, and beside it a date with its parts in any order. `fraction` reads the digits
    /// after the seconds.
    pub(super) fn find(text: &str, fraction: fn(&str) -> Option<i64>) -> Option<Self> {
        let (mut time, mut date, mut zone) = (None, DateParts::default(), 0);
        let mut half = None;
        for word in
            text.split([' ', '\t', '[', ']', '(', ')', '<', '>', '|', '_']).filter(|word| !word.is_empty())
        {
            let word = word.trim_end_matches([',', ':', '.', ';']);
            let word =
                word.split_once('T').filter(|(day, _)| date.take_numeric(day)).map_or(word, |(_, rest)| rest);
            match word.to_lowercase().as_str() {
                "am" | "a.m" | "上午" => half = Some(0),
                "pm" | "p.m" | "下午" => half = Some(12),
                // What follows the time may be a host and a process, whose number is no year.
                _ if time.is_some() && word.contains(|c: char| c.is_ascii_lowercase()) => break,
                _ if date.take_numeric(word) => {}
                lower if time.is_some() || !lower.contains(':') => date.take(lower),
                _ => {
                    let (clock, offset) = word.split_at(word.find(['+', '-', 'Z']).unwrap_or(word.len()));
                    (time, zone) = (hours_and_rest(clock, fraction), zone_offset(offset).unwrap_or(0));
                }
            }
        }
        let (hour, rest) = time.filter(|&(hour, _)| hour <= 24)?;
        let hour = half.map_or(hour, |half| hour % 12 + half.max(hour / 13 * 12));
        Some(Self {
            midnight: date.midnight().map(|midnight| midnight - zone),
            time_of_day: hours(hour) + rest,
        })
    }
}

/// The digits after a decimal point.
pub(super) fn decimals(digits: &str) -> Option<i64> {
    micros(&format!("0.{digits}"), SECONDS)
}

/// python-can and SavvyCAN write milliseconds without their leading zeros.
pub(super) fn milliseconds(digits: &str) -> Option<i64> {
    if digits.len() <= 3 { Some(number::<i64>(digits, 10)? * 1000) } else { decimals(digits) }
}

/// `H:M:S`, with a point, a comma or a colon before any fraction. The hours may be more than a day's.
pub(super) fn time_of_day(text: &str, fraction: impl Fn(&str) -> Option<i64>) -> Option<i64> {
    hours_and_rest(text, fraction).map(|(hour, rest)| hours(hour) + rest)
}

fn hours(hours: u16) -> i64 {
    i64::from(hours) * 60 * MICROS_PER_MINUTE
}

fn hours_and_rest(text: &str, fraction: impl Fn(&str) -> Option<i64>) -> Option<(u16, i64)> {
    let (hour, rest) = text.split_once(':')?;
    let (minute, rest) = rest.split_once(':')?;
    let (second, digits) = rest.split_once([':', '.', ',']).unwrap_or((rest, "0"));
    let [minute, second] = [minute, second].map(|part| number::<i64>(part, 10).filter(|&part| part <= 60));
    Some((number(hour, 10)?, minute? * MICROS_PER_MINUTE + second? * 1_000_000 + fraction(digits)?))
}

/// `+01:00` or `-0500`.
fn zone_offset(text: &str) -> Option<i64> {
    let digits: u16 = number(&text.get(1..)?.replace(':', ""), 10).filter(|_| text.len() >= 5)?;
    let offset = hours(digits / 100) + i64::from(digits % 100) * MICROS_PER_MINUTE;
    Some(if text.starts_with('-') { -offset } else { offset })
}

#[derive(Default)]
struct DateParts {
    year: Option<i16>,
    month: Option<i8>,
    day: Option<i8>,
}

impl DateParts {
    fn take(&mut self, word: &str) {
        for part in word.split(['-', '/']) {
            let is_named = |names: &&str| names.split(' ').any(|name| part.starts_with(name));
            let named = MONTHS.iter().position(is_named).map(|index| index as i8 + 1);
            // March gives way to a later name, as Tuesday is `mar` in three of the languages.
            match (named.or_else(|| number(part.strip_suffix('月')?, 10)), part.len()) {
                (month @ Some(_), _) if matches!(self.month, None | Some(3)) => self.month = month,
                (None, 4) => {
                    self.year = self.year.or(number(part, 10).filter(|year| (1970..2200).contains(year)))
                }
                (None, 1 | 2) => self.day = self.day.or(number(part, 10)),
                _ => {}
            }
        }
    }

    /// `2024-03-05`, `2024/03/05`, `5.3.2024` or BUSMASTER's `5:3:2024`. In `3/5/2024` nothing says which is the month.
    fn take_numeric(&mut self, word: &str) -> bool {
        let parts: Vec<&str> = word.split(['-', '/', '.', ':']).collect();
        let (year, month, day) = match parts[..] {
            [year, month, day] if year.len() == 4 => (year, month, day),
            [day, month, year] if year.len() == 4 && word.contains(['.', ':']) => (year, month, day),
            _ => return false,
        };
        let date = Self { year: number(year, 10), month: number(month, 10), day: number(day, 10) };
        date.midnight().map(|_| *self = date).is_some()
    }

    fn midnight(&self) -> Option<i64> {
        civil_micros(Date::new(self.year?, self.month?, self.day?).ok()?.into())
    }
}

/// Turns times of day into times that go on rising past midnight.
#[derive(Default)]
pub(super) struct Days {
    elapsed: i64,
    last: Option<i64>,
}

impl Days {
    pub(super) fn advance(&mut self, time_of_day: i64) -> i64 {
        match self.last.replace(time_of_day).map_or(0, |last| time_of_day - last) {
            step if step < -MICROS_PER_DAY / 2 => self.elapsed = self.elapsed.saturating_add(MICROS_PER_DAY),
            // A line from just before midnight that comes after one from just past it.
            step if step > MICROS_PER_DAY - MICROS_PER_MINUTE && self.elapsed > 0 => {
                self.elapsed -= MICROS_PER_DAY
            }
            _ => {}
        }
        self.elapsed.saturating_add(time_of_day)
    }
}
