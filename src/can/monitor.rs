//! What a live view knows about a bus: the last frame of each id, and the traffic as a whole.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::can::j1939::Header;
use crate::can::{Frame, Kind, Timestamp};

/// Twice the number of standard ids.
const MAX_ROWS: usize = 4096;
/// The J1939 messages of several frames that one row keeps.
const MAX_TRANSFERS: usize = 16;
/// How long a changed byte stands out.
const HIGHLIGHT: Duration = Duration::from_secs(1);
const LOAD_WINDOW: Duration = Duration::from_secs(1);
/// The period is the mean of about this many gaps.
const PERIOD_GAPS: u64 = 8;

#[derive(Clone)]
pub(crate) struct Table {
    /// By identifier word, so that remote and error frames have rows of their own.
    rows: BTreeMap<u32, Row>,
    /// Frames whose id found no room.
    pub unlisted: u64,
    /// Of the last whole window.
    pub load: Load,
    window: Load,
    window_start: Instant,
}

#[derive(Clone)]
pub(crate) struct Row {
    pub frame: Frame,
    pub count: u64,
    pub period_micros: Option<f64>,
    /// The latest of each J1939 group that this id has carried in a transfer, the oldest first.
    pub transfers: Vec<(Header, Vec<u8>)>,
    stamp: Timestamp,
    /// The period, but for absences: after an hour away, one frame must not look live for three more.
    expected: Option<Duration>,
    seen: Instant,
    changed: [Option<Instant>; 64],
}

/// Traffic in a second. The bits are those of the frames and the gaps between them, without stuffing.
#[derive(Default, Clone, Copy)]
pub(crate) struct Load {
    pub frames: f64,
    pub bits: f64,
    /// Those of `bits` that went at CAN FD's faster rate.
    pub fast_bits: f64,
}

impl Table {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            rows: BTreeMap::new(),
            unlisted: 0,
            load: Load::default(),
            window: Load::default(),
            window_start: now,
        }
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = &Row> {
        self.rows.values()
    }

    pub(crate) fn record(&mut self, frame: Frame, stamp: Timestamp, now: Instant) {
        self.window.add(&frame);
        let has_room = self.rows.len() < MAX_ROWS;
        match self.rows.get_mut(&frame.word()) {
            Some(row) => row.update(frame, stamp, now),
            None if has_room => {
                let row = Row {
                    frame,
                    count: 1,
                    period_micros: None,
                    expected: None,
                    transfers: Vec::new(),
                    stamp,
                    seen: now,
                    changed: [None; 64],
                };
                self.rows.insert(frame.word(), row);
            }
            None => self.unlisted += 1,
        }
    }

    /// Keeps a message under the row of its last frame.
    pub(crate) fn record_transfer(&mut self, last: &Frame, header: Header, data: &[u8]) {
        let Some(Row { transfers, .. }) = self.rows.get_mut(&last.word()) else { return };
        match transfers.iter_mut().find(|(known, _)| *known == header) {
            Some((_, kept)) => data.clone_into(kept),
            None => transfers.push((header, data.to_vec())),
        }
        transfers.drain(..transfers.len().saturating_sub(MAX_TRANSFERS));
    }

    /// Brings `load` up to date.
    pub(crate) fn advance(&mut self, now: Instant) {
        let elapsed = now.duration_since(self.window_start);
        if elapsed >= LOAD_WINDOW {
            let Load { frames, bits, fast_bits } = std::mem::take(&mut self.window);
            let [frames, bits, fast_bits] = [frames, bits, fast_bits].map(|sum| sum / elapsed.as_secs_f64());
            (self.load, self.window_start) = (Load { frames, bits, fast_bits }, now);
        }
    }
}

impl Row {
    /// The period comes from the agent's stamps, which the network's delays do not touch.
    fn update(&mut self, frame: Frame, stamp: Timestamp, now: Instant) {
        for (index, byte) in frame.data().iter().enumerate() {
            if self.frame.data().get(index) != Some(byte) {
                self.changed[index] = Some(now);
            }
        }
        if let Some(gap) = stamp.as_micros().checked_sub(self.stamp.as_micros()) {
            let mean = self.period_micros.unwrap_or(gap as f64);
            self.period_micros = Some(mean + (gap as f64 - mean) / self.count.min(PERIOD_GAPS) as f64);
            let gap = Duration::from_micros(gap);
            let weight = self.count.min(PERIOD_GAPS) as u32;
            let next = |mean: Duration| (mean * (weight - 1) + gap.min(self.longest_gap())) / weight;
            self.expected = Some(self.expected.map_or(gap, next));
        }
        (self.frame, self.stamp, self.seen, self.count) = (frame, stamp, now, self.count + 1);
    }

    pub(crate) fn has_changed(&self, index: usize, now: Instant) -> bool {
        self.changed[index].is_some_and(|changed| now.duration_since(changed) < HIGHLIGHT)
    }

    /// Whether the id has missed a few of its turns.
    pub(crate) fn is_silent(&self, now: Instant) -> bool {
        now.duration_since(self.seen) > self.longest_gap()
    }

    fn longest_gap(&self) -> Duration {
        (2 * HIGHLIGHT).max(self.expected.unwrap_or_default().saturating_mul(3))
    }
}

impl Load {
    fn add(&mut self, frame: &Frame) {
        let data = 8 * frame.data().len();
        let extension = if frame.id().is_extended() { 20 } else { 0 };
        // The bits of the arbitration and the end of a frame, and those of its length, data and checksum.
        let (outer, inner) = match frame.kind() {
            Kind::Error => return,
            Kind::Fd => (30, data + if frame.length() > 16 { 37 } else { 32 }),
            Kind::Classic | Kind::Remote => (28, data + 19),
        };
        self.frames += 1.0;
        self.bits += (outer + extension + inner) as f64;
        self.fast_bits += if frame.bit_rate_switch() { inner as f64 } else { 0.0 };
    }

    /// The share of the time that the bus is busy.
    pub(crate) fn percent(&self, bitrate: u32, data_bitrate: u32) -> f64 {
        100.0 * ((self.bits - self.fast_bits) / f64::from(bitrate) + self.fast_bits / f64::from(data_bitrate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::Id;

    #[test]
    fn a_thousand_full_frames_a_second_are_111_kilobits() {
        let now = Instant::now();
        let mut table = Table::new(now);
        for index in 0..2000 {
            table.record("123#0102030405060708".parse().unwrap(), Timestamp::from_micros(index * 1000), now);
        }
        table.advance(now + 2 * LOAD_WINDOW);
        assert_eq!((table.load.frames, table.load.percent(222_000, 1)), (1000.0, 50.0));
        assert_eq!(table.rows().next().unwrap().period_micros, Some(1000.0));
    }

    #[test]
    fn an_id_that_returns_once_after_an_hour_is_soon_silent_again() {
        let start = Instant::now();
        let mut table = Table::new(start);
        for millis in [0, 100, 3_600_000] {
            let now = start + Duration::from_millis(millis);
            table.record("123#01".parse().unwrap(), Timestamp::from_micros(millis * 1000), now);
        }
        let silent_at =
            |seconds| table.rows().next().unwrap().is_silent(start + Duration::from_secs(seconds));
        assert_eq!((silent_at(3601), silent_at(3605)), (false, true));
    }

    #[test]
    fn ids_beyond_the_bound_are_counted() {
        let now = Instant::now();
        let mut table = Table::new(now);
        for id in 0..5000 {
            table.record(Frame::new(Id::extended(id).unwrap(), &[]).unwrap(), Timestamp::default(), now);
        }
        assert_eq!((table.rows().len(), table.unlisted), (4096, 904));
    }
}
