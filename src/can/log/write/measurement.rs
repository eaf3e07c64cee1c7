//! What ASC, BLF and MDF share: numbered channels, and times that count from a start in the header.

use std::io;

use foldhash::{HashMap, HashMapExt};
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::base::Printable;
use crate::can::{Frame, Timestamp};

/// The header waits for this many frames, or for a flush, so that the start is before the oldest of them.
const HELD_FRAMES: usize = 4096;
/// In the year 2255. Nanoseconds since 1970 fit into 63 bits up to here.
const LAST_MICROS: u64 = 9_000_000_000_000_000;

/// A frame of a measurement.
pub(in crate::can::log) struct Entry<'a> {
    /// Microseconds since the start.
    pub offset: i64,
    /// From 1.
    pub channel: u8,
    pub frame: &'a Frame,
}

/// The bytes of one format.
pub(in crate::can::log) trait Layout: Send {
    /// `start` is a whole second.
    fn begin(&mut self, start: Timestamp, out: &mut Vec<u8>);

    /// Whether an offset may be negative.
    fn has_signed_times(&self) -> bool {
        false
    }

    fn push(&mut self, entry: Entry<'_>, out: &mut Vec<u8>);

    fn flush(&mut self, _out: &mut Vec<u8>) {}

    /// Gives a header with the totals, as long as the one from `begin`, if the format has any.
    fn finish(&mut self, out: &mut Vec<u8>) -> Option<Vec<u8>>;

    /// The date and time in UTC.
    fn civil(time: Timestamp) -> DateTime
    where
        Self: Sized,
    {
        let time = jiff::Timestamp::from_microsecond(time.as_micros().min(LAST_MICROS) as i64);
        Offset::UTC.to_datetime(time.unwrap_or_default())
    }
}

pub(super) struct Measurement {
    layout: Box<dyn Layout>,
    channels: HashMap<String, u8>,
    start: Option<u64>,
    held: Vec<(Timestamp, u8, Frame)>,
    /// Frames whose time the format cannot express.
    moved: u64,
}

impl Measurement {
    pub(super) fn new(layout: impl Layout + 'static) -> Self {
        Self { layout: Box::new(layout), channels: HashMap::new(), start: None, held: Vec::new(), moved: 0 }
    }

    pub(super) fn push(
        &mut self,
        time: Timestamp,
        interface: &str,
        frame: &Frame,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let channel = self.channel(interface)?;
        let Some(start) = self.start else {
            self.held.push((time, channel, *frame));
            if self.held.len() == HELD_FRAMES {
                self.begin(out);
            }
            return Ok(());
        };
        self.place(start, (time, channel, frame), out);
        Ok(())
    }

    pub(super) fn flush(&mut self, out: &mut Vec<u8>) {
        if !self.held.is_empty() {
            self.begin(out);
        }
        self.layout.flush(out);
    }

    pub(super) fn finish(&mut self, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        if self.start.is_none() {
            self.begin(out);
        }
        if self.moved > 0 {
            log::warn!(
                "{} frames have a time that this format cannot hold, such as one before the start of the log, \
                 and were given the nearest that it can; the log and pcapng formats hold any time",
                self.moved
            );
        }
        self.layout.finish(out)
    }

    fn begin(&mut self, out: &mut Vec<u8>) {
        let held = std::mem::take(&mut self.held);
        let oldest = held.iter().map(|(time, ..)| time.as_micros()).min().unwrap_or(0).min(LAST_MICROS);
        let start = *self.start.insert(oldest - oldest % 1_000_000);
        self.layout.begin(Timestamp::from_micros(start), out);
        held.iter().for_each(|(time, channel, frame)| self.place(start, (*time, *channel, frame), out));
    }

    fn place(&mut self, start: u64, (time, channel, frame): (Timestamp, u8, &Frame), out: &mut Vec<u8>) {
        let earliest = if self.layout.has_signed_times() { 0 } else { start };
        let micros = time.as_micros().clamp(earliest, LAST_MICROS);
        self.moved += u64::from(micros != time.as_micros());
        self.layout.push(Entry { offset: micros as i64 - start as i64, channel, frame }, out);
    }

    /// `can0` is channel 1. A name without a number, or whose number is taken, gets the first that is free.
    fn channel(&mut self, interface: &str) -> io::Result<u8> {
        if let Some(&channel) = self.channels.get(interface) {
            return Ok(channel);
        }
        let digits = &interface[interface.trim_end_matches(|c: char| c.is_ascii_digit()).len()..];
        let own = digits.parse::<u8>().ok().and_then(|number| number.checked_add(1));
        let is_free = |channel: &u8| !self.channels.values().any(|taken| taken == channel);
        let channel = own.into_iter().chain(1..=u8::MAX).find(is_free).ok_or_else(|| {
            let reason = "this format numbers at most 255 interfaces; use pcapng, csv or json";
            io::Error::new(io::ErrorKind::InvalidInput, reason)
        })?;
        if own != Some(channel) && !self.channels.is_empty() {
            log::info!("{} is channel {channel} of the output", Printable(interface));
        }
        self.channels.insert(interface.to_owned(), channel);
        Ok(channel)
    }
}
