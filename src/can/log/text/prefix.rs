//! What stands before the frame on a line of candump's: its own stamp, and whatever a logger has put before that.

use super::clock::{self, Clock};
use super::words::{SECONDS, Words, bracketed_length, micros, number};
use crate::can::log::error::Cause;

pub(super) fn split_stamp(line: &str) -> Option<(&str, &str)> {
    line.strip_prefix('(')?.split_once(')')
}

pub(super) fn stamp_micros(text: &str) -> Result<i64, Cause> {
    let dated =
        || Clock::find(text, clock::decimals).map(|clock| clock.midnight.unwrap_or(0) + clock.time_of_day);
    let time = micros(text.trim(), SECONDS).or_else(dated);
    time.ok_or_else(|| Cause::expected("a time in seconds, or a date and time", Some(text)))
}

/// Splits off what `ts`, a terminal logger or a journal has put before candump's line: a time, or a label that ends
/// in a mark such as `:`. Anything else stays, since it may be the remains of another frame.
pub(super) fn split_prefix(line: &str) -> (&str, &str) {
    let Some(start) = own_start(line).filter(|&start| start > 0) else { return ("", line) };
    let (prefix, rest) = line.split_at(start);
    let is_prefix = has_time(prefix) || prefix.trim_end().ends_with([':', '|', '>', ']']);
    let is_stamped_twice = split_stamp(line).is_some_and(|(stamp, _)| micros(stamp, SECONDS).is_some());
    if is_prefix && !is_stamped_twice && !prefix.contains('#') { (prefix, rest) } else { ("", line) }
}

/// Where candump's own part of a line begins: at its stamp, its interface or its frame.
fn own_start(line: &str) -> Option<usize> {
    let offset = |word: &str| word.as_ptr().addr() - line.as_ptr().addr();
    let mut before = line[..offset(frame_start(line)?)].trim_end();
    let mut columns = before.rsplitn(4, ' ').skip(2);
    if let Some(direction @ ("RX" | "TX")) = columns.next() {
        before = line[..offset(direction)].trim_end();
    }
    let last = before.rsplit([' ', '\t', ']', '>', '|']).next()?;
    if last.contains(char::is_alphabetic)
        && !last.ends_with([':', ')'])
        && !["AM", "PM"].contains(&last)
        && !has_time(last)
    {
        before = line[..offset(last)].trim_end();
    }
    let stamp = before.strip_suffix(')').and_then(|before| before.rsplit_once('('));
    Some(match stamp.filter(|(_, stamp)| stamp_micros(stamp).is_ok()) {
        Some((prefix, _)) => prefix.len(),
        None => line.len() - line[before.len()..].trim_start().len(),
    })
}

/// The first word of the first frame in a line.
fn frame_start(line: &str) -> Option<&str> {
    let is_id = |text: &str| text.len() <= 8 && number::<u32>(text, 16).is_some();
    let mut words = Words::new(line);
    loop {
        // A logger's `[TIME]` may have no space after it.
        let word = words.next()?.rsplit(']').next()?;
        let has_length =
            || words.peek().is_some_and(|next| bracketed_length(next).is_some() || next.starts_with('{'));
        if word.split_once('#').map_or_else(|| is_id(word) && has_length(), |(id, _)| is_id(id)) {
            return Some(word);
        }
    }
}

pub(super) fn has_frame(line: &str) -> bool {
    frame_start(line).is_some()
}

pub(super) fn has_time(prefix: &str) -> bool {
    prefix.contains(':') && Clock::find(prefix, clock::decimals).is_some() || prefix_seconds(prefix).is_some()
}

/// Seconds at the start: since 1970, or to the millisecond at least, as in `12.500` or `[ 12.500]`.
pub(super) fn prefix_seconds(prefix: &str) -> Option<i64> {
    let word = prefix
        .split([' ', '\t', '[', ']', '<', '>', '|'])
        .find(|word| !word.is_empty())?
        .trim_end_matches(':');
    let (whole, decimals) = word.split_once(['.', ',']).unwrap_or((word, ""));
    micros(word, SECONDS).filter(|_| !word.starts_with('-') && (decimals.len() >= 3 || whole.len() == 10))
}

/// `line` without the time that a terminal logger puts before every line, also before those that are no frames.
pub(super) fn after_time(line: &str) -> &str {
    let first_is_time = Words::new(line).next().filter(|word| has_time(word)).map(str::len);
    let bracket_is_time = || line.find(']').map(|end| end + 1).filter(|&end| has_time(&line[..end]));
    line[bracket_is_time().or(first_is_time).unwrap_or(0)..].trim_start()
}
