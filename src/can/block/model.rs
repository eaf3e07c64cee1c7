//! What the frames so far lead both ends to expect of the next: its id, its time and each of its bytes.
//!
//! Every constant and every step here is part of the stored format.

use foldhash::HashMap;

use super::BlockError;
use super::arithmetic::{Coder, Estimate};
use crate::can::{Frame, Kind, Timestamp};

/// When one more series would pass either bound, all are forgotten.
const MAX_SERIES: usize = 1024;
const MAX_CELLS: usize = 16 * 1024;
/// How many of the series that have followed a series are tried before the next is named by number.
const FOLLOWERS: usize = 3;
/// The largest symbol for the width of a time's error. It says that the true width follows.
const WIDE: usize = 15;

/// All of a frame but its bytes: the identifier word, then seven bits of length, then FD, BRS and ESI.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Head(u64);

impl Head {
    const WIDTH: u32 = 42;

    fn of(frame: &Frame) -> Self {
        let flags = u64::from(frame.kind() == Kind::Fd)
            | u64::from(frame.bit_rate_switch()) << 1
            | u64::from(frame.error_passive()) << 2;
        Self(u64::from(frame.word()) | (frame.length() as u64) << 32 | flags << 39)
    }

    /// The frame with this head and as many of `bytes` as it holds.
    fn frame(self, bytes: &[u8; 64]) -> Result<Frame, BlockError> {
        let flag = |bit: u32| self.0 >> (39 + bit) & 1 != 0;
        let payload = bytes.get(..(self.0 >> 32 & 0x7F) as usize).ok_or(BlockError::Damaged)?;
        let frame = Frame::from_word(self.0 as u32, flag(0), payload).map_err(|_| BlockError::Damaged)?;
        Ok(frame.with_bit_rate_switch(flag(1)).with_error_passive(flag(2)))
    }
}

/// The frames that have one head.
struct Series {
    head: Head,
    cells: std::ops::Range<usize>,
    /// The series that came next, the most recent first.
    followers: [Option<u16>; FOLLOWERS],
    follows: [Estimate; FOLLOWERS],
    timing: Timing,
}

/// Three guesses at a series' next time: at once, as long after the frame before as last time, or one period
/// after its own last frame. The one that has lately been closest is used.
#[derive(Default)]
struct Timing {
    last: u64,
    gap: u64,
    period: u64,
    /// The running mean of each guess's error width, in sixteenths of a bit.
    widths: [u16; 3],
}

impl Timing {
    fn errors(&self, previous: u64, time: u64) -> [u64; 3] {
        let [_, by_gap, by_period] = self.guesses(previous);
        [time.wrapping_sub(previous), fold(time.wrapping_sub(by_gap)), fold(time.wrapping_sub(by_period))]
    }

    fn guesses(&self, previous: u64) -> [u64; 3] {
        [previous, previous.wrapping_add(self.gap), previous.max(self.last.wrapping_add(self.period))]
    }

    fn best(&self) -> usize {
        (0..3).min_by_key(|&guess| self.widths[guess]).unwrap_or(0)
    }

    fn learn(&mut self, previous: u64, time: u64) {
        let errors = self.errors(previous, time);
        for (mean, error) in self.widths.iter_mut().zip(errors) {
            *mean = (*mean * 3 + width(error).min(WIDE as u32) as u16 * 16) / 4;
        }
        let interval = time.wrapping_sub(self.last);
        let steady = interval.abs_diff(self.period) <= self.period / 4;
        self.period =
            if steady { (self.period - self.period / 4).wrapping_add(interval / 4) } else { interval };
        (self.last, self.gap) = (time, time.wrapping_sub(previous));
    }
}

/// One byte of a series.
#[derive(Clone, Copy)]
struct Cell {
    value: u8,
    /// What was last added to it, which a counter adds again.
    step: u8,
    /// By whether the byte before it changed.
    changes: [Estimate; 2],
    repeats: Estimate,
}

pub(super) struct Model {
    series: Vec<Series>,
    numbers: HashMap<Head, u16>,
    cells: Vec<Cell>,
    /// The series and the time of the frame before.
    previous: Option<u16>,
    time: u64,
    is_new: Estimate,
    /// By guess, whether the likeliest series came, and the width that is expected.
    widths: Box<[[[[Estimate; WIDE + 1]; WIDE + 1]; 2]; 3]>,
    /// By the width of the byte's last step.
    steps: Box<[[Estimate; 256]; 9]>,
}

impl Default for Model {
    fn default() -> Self {
        Self {
            series: Vec::new(),
            numbers: HashMap::default(),
            cells: Vec::new(),
            previous: None,
            time: 0,
            is_new: Estimate::EVEN,
            widths: Box::new([[[[Estimate::EVEN; WIDE + 1]; WIDE + 1]; 2]; 3]),
            steps: Box::new([[Estimate::EVEN; 256]; 9]),
        }
    }
}

impl Model {
    pub(super) fn write(&mut self, coder: &mut impl Coder, time: Timestamp, frame: &Frame) {
        let head = Head::of(frame);
        let known = self.numbers.get(&head).copied();
        // Only bits that were read can name a series that cannot exist.
        let Ok((number, expected)) = self.code_series(coder, known, head) else { return };
        self.code_time(coder, number, expected, time.as_micros());
        let mut bytes = [0; 64];
        bytes[..frame.data().len()].copy_from_slice(frame.data());
        self.code_bytes(coder, number, &mut bytes);
    }

    pub(super) fn read(&mut self, coder: &mut impl Coder) -> Result<(Timestamp, Frame), BlockError> {
        let (number, expected) = self.code_series(coder, None, Head(0))?;
        self.code_time(coder, number, expected, 0);
        let mut bytes = [0; 64];
        self.code_bytes(coder, number, &mut bytes);
        Ok((Timestamp::from_micros(self.time), self.series[number].head.frame(&bytes)?))
    }

    /// Returns the series' number, and whether it was the likeliest.
    fn code_series(
        &mut self,
        coder: &mut impl Coder,
        known: Option<u16>,
        head: Head,
    ) -> Result<(usize, bool), BlockError> {
        let follower = self.previous.and_then(|previous| {
            let Series { followers, follows, .. } = &mut self.series[usize::from(previous)];
            let mut candidates = followers.iter().flatten().zip(follows).enumerate();
            candidates.find_map(|(rank, (&number, follows))| {
                coder.bit(follows, known == Some(number)).then_some((rank, number))
            })
        });
        let (rank, number) = match follower {
            Some(found) => found,
            None if coder.bit(&mut self.is_new, known.is_none()) => {
                (FOLLOWERS - 1, self.add(Head(coder.plain(Head::WIDTH, head.0)))?)
            }
            None => {
                let number = coder.plain(width(self.series.len() as u64), known.unwrap_or(0).into());
                if number >= self.series.len() as u64 {
                    return Err(BlockError::Damaged);
                }
                (FOLLOWERS - 1, number as u16)
            }
        };
        if let Some(previous) = self.previous.replace(number) {
            let followers = &mut self.series[usize::from(previous)].followers;
            followers.copy_within(..rank, 1);
            followers[0] = Some(number);
        }
        Ok((number.into(), rank == 0))
    }

    fn add(&mut self, head: Head) -> Result<u16, BlockError> {
        let blank = head.frame(&[0; 64])?;
        if Head::of(&blank) != head {
            return Err(BlockError::Damaged);
        }
        let length = blank.data().len();
        if self.series.len() == MAX_SERIES || self.cells.len() + length > MAX_CELLS {
            self.series.clear();
            self.numbers.clear();
            self.cells.clear();
            self.previous = None;
        }
        let (number, start) = (self.series.len() as u16, self.cells.len());
        let cell = Cell { value: 0, step: 0, changes: [Estimate::EVEN; 2], repeats: Estimate::EVEN };
        self.cells.extend(std::iter::repeat_n(cell, length));
        self.numbers.insert(head, number);
        self.series.push(Series {
            head,
            cells: start..start + length,
            followers: [None; FOLLOWERS],
            follows: [Estimate::EVEN; FOLLOWERS],
            timing: Timing { last: self.time, ..Timing::default() },
        });
        Ok(number)
    }

    /// Codes the best guess's error: its width, and then its bits below the top one.
    fn code_time(&mut self, coder: &mut impl Coder, number: usize, expected: bool, time: u64) {
        let timing = &mut self.series[number].timing;
        let best = timing.best();
        let error = timing.errors(self.time, time)[best];
        let tree = &mut self.widths[best][usize::from(expected)][usize::from(timing.widths[best] / 16)];
        let bits = match coder.symbol(tree, WIDE.min(width(error) as usize)) {
            WIDE => coder.plain(6, u64::from(width(error)).wrapping_sub(1)) as u32 + 1,
            bits => bits as u32,
        };
        let error = bits.checked_sub(1).map_or(0, |low| 1 << low | coder.plain(low, error));
        let time =
            timing.guesses(self.time)[best].wrapping_add(if best == 0 { error } else { unfold(error) });
        timing.learn(std::mem::replace(&mut self.time, time), time);
    }

    /// Codes for each byte whether it changed, whether by the same step as last time, and if not, the step.
    fn code_bytes(&mut self, coder: &mut impl Coder, number: usize, bytes: &mut [u8; 64]) {
        let fold_step = |step: u8| fold(step as i8 as u64);
        let mut changed = false;
        for (cell, byte) in self.cells[self.series[number].cells.clone()].iter_mut().zip(bytes) {
            let step = byte.wrapping_sub(cell.value);
            changed = coder.bit(&mut cell.changes[usize::from(changed)], step != 0);
            if changed {
                if !coder.bit(&mut cell.repeats, step == cell.step) {
                    let tree = &mut self.steps[width(fold_step(cell.step)) as usize];
                    cell.step = unfold(coder.symbol(tree, fold_step(step) as usize) as u64) as u8;
                }
                cell.value = cell.value.wrapping_add(cell.step);
            }
            *byte = cell.value;
        }
    }
}

/// How many bits a value needs.
fn width(value: u64) -> u32 {
    u64::BITS - value.leading_zeros()
}

/// Maps the differences 0, -1, 1, -2 to 0, 1, 2, 3, so that small ones of either sign are narrow.
fn fold(difference: u64) -> u64 {
    difference << 1 ^ (difference as i64 >> 63) as u64
}

fn unfold(folded: u64) -> u64 {
    folded >> 1 ^ (folded & 1).wrapping_neg()
}
