//! What a client asks a recorder, and the answer: a stream of items, each framed as a message is.

use std::str::FromStr;
use std::time::Duration;

use zerocopy::little_endian::{I64, U16, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::control::WireFilter;
use super::fetch::WithTail;
use super::{MAX_FILTERS, Malformed, Message};
use crate::can::recording::{FileNumber, Gap, GapReason, RunId};
use crate::can::{Filter, Timestamp};

/// In one `Item::Frames`.
pub(crate) const MAX_ITEM_FRAMES: usize = 2048;

/// A time in a recording.
///
/// It parses from `now`, a span before now (`90s`, `10m`, `2h`, `3d`), RFC 3339, or seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum When {
    /// This long before now, which holds whatever the agent's wall clock shows.
    Ago(Duration),
    /// By the agent's wall clock.
    At(Timestamp),
}

impl When {
    /// The moment at which the agent is asked.
    pub const NOW: Self = Self::Ago(Duration::ZERO);
}

/// Some text is not a time.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a time is now, a span before now (90s, 10m, 2h), RFC 3339 with its offset (2026-12-20T03:00:00Z), or \
     seconds since 1970 (1797735600.25)"
)]
#[non_exhaustive]
pub struct ParseWhenError;

impl FromStr for When {
    type Err = ParseWhenError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let span = |(unit, seconds): (char, u64)| millionths(text.strip_suffix(unit)?)?.checked_mul(seconds);
        let calendar = || u64::try_from(text.parse::<jiff::Timestamp>().ok()?.as_microsecond()).ok();
        if text == "now" {
            Ok(Self::NOW)
        } else if let Some(micros) =
            [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400)].into_iter().find_map(span)
        {
            Ok(Self::Ago(Duration::from_micros(micros)))
        } else {
            millionths(text).or_else(calendar).map(Timestamp::from_micros).map(Self::At).ok_or(ParseWhenError)
        }
    }
}

/// A decimal number times a million, exactly.
fn millionths(text: &str) -> Option<u64> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_number =
        !whole.is_empty() && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    is_number.then(|| format!("{whole}{fraction:0<6.6}").parse().ok())?
}

/// What an agent's recorder holds, and how it has fared since the agent started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recording {
    /// The earliest time that can be fetched.
    pub oldest: Timestamp,
    /// The agent's wall clock.
    pub newest: Timestamp,
    /// The size of its files.
    pub bytes: u64,
    /// The size that they may grow to.
    pub capacity: u64,
    /// How often frames could not be recorded.
    pub gaps: u64,
    /// How many frames those were.
    pub lost_frames: u64,
    /// Whether the disk refuses frames now, or does not answer.
    pub is_failing: bool,
}

message!(
    /// From an agent to the hub for its metrics, and the first item of every answer.
    RecorderStatus = 0xA7, 56, {
        is_failing: u8,
        reserved: [u8; 3],
        oldest: U64,
        newest: U64,
        bytes: U64,
        capacity: U64,
        gaps: U64,
        lost_frames: U64,
    }
);

impl From<Recording> for RecorderStatus {
    fn from(recording: Recording) -> Self {
        Self {
            is_failing: recording.is_failing.into(),
            reserved: [0; 3],
            oldest: recording.oldest.as_micros().into(),
            newest: recording.newest.as_micros().into(),
            bytes: recording.bytes.into(),
            capacity: recording.capacity.into(),
            gaps: recording.gaps.into(),
            lost_frames: recording.lost_frames.into(),
        }
    }
}

impl From<RecorderStatus> for Recording {
    fn from(status: RecorderStatus) -> Self {
        Self {
            oldest: Timestamp::from_micros(status.oldest.get()),
            newest: Timestamp::from_micros(status.newest.get()),
            bytes: status.bytes.get(),
            capacity: status.capacity.get(),
            gaps: status.gaps.get(),
            lost_frames: status.lost_frames.get(),
            is_failing: status.is_failing != 0,
        }
    }
}

/// A place in a recording that owes nothing to the wall clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub run: RunId,
    /// Other runs' files are later than this run if their number is this or more. Unknown without a disk.
    pub file: Option<FileNumber>,
    /// Negative before the run began.
    pub uptime: i64,
}

/// How far a fetch of one bus has come, or may go. The client keeps it, and resumes from it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Position {
    pub place: Place,
    /// The number of the next entry, once the fetch has reached its start. An end has 0 once it is in the past.
    pub next: Option<u64>,
    /// For telling the user.
    pub time: Timestamp,
}

layout!(WirePosition, 40, { run: U64, file: U64, progress: Progress });
layout!(
    /// The part of a position that changes within a run.
    Progress, 24, { uptime: I64, next: U64, time: U64 }
);

impl Position {
    pub(crate) fn progress(&self) -> Progress {
        let (uptime, next) = (self.place.uptime.into(), self.next.unwrap_or(u64::MAX).into());
        Progress { uptime, next, time: self.time.as_micros().into() }
    }

    pub(crate) fn advanced_to(self, progress: Progress) -> Self {
        Self::from(WirePosition { progress, ..self.into() })
    }
}

impl From<Position> for WirePosition {
    fn from(position: Position) -> Self {
        let file = position.place.file.map_or(0, |file| file.0).into();
        Self { run: position.place.run.0.into(), file, progress: position.progress() }
    }
}

impl From<WirePosition> for Position {
    fn from(WirePosition { run, file, progress }: WirePosition) -> Self {
        let file = Some(FileNumber(file.get())).filter(|file| *file >= FileNumber::FIRST);
        Self {
            place: Place { run: RunId(run.get()), file, uptime: progress.uptime.get() },
            next: Some(progress.next.get()).filter(|&next| next != u64::MAX),
            time: Timestamp::from_micros(progress.time.get()),
        }
    }
}

/// Which part of a recording is wanted. With no `until`, the fetch runs on for ever.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// Only what the recorder holds.
    Nothing,
    Times {
        since: When,
        until: Option<When>,
    },
    /// The rest of a fetch that was interrupted.
    Rest {
        from: Position,
        until: Option<Position>,
    },
}

/// Which of a bus's frames are wanted.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Selection {
    pub filters: Vec<Filter>,
    pub error_frames: bool,
    pub every: Duration,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Query {
    pub extent: Extent,
    pub selection: Selection,
}

codes!(BoundKind { Absent = 0, Ago = 1, At = 2, Position = 3 });

layout!(
    /// `filters` filters follow. A bound that is a time uses only its position's `time`.
    QueryHead, 96, {
        since_kind: u8,
        until_kind: u8,
        error_frames: u8,
        filters: u8,
        /// A bit for each filter.
        inverted: U16,
        reserved: [u8; 2],
        every_micros: U64,
        since: WirePosition,
        until: WirePosition,
    }
);

fn micros(span: Duration) -> u64 {
    u64::try_from(span.as_micros()).unwrap_or(u64::MAX)
}

fn time_bound(when: Option<When>) -> (BoundKind, WirePosition) {
    let (kind, time) = match when {
        None => (BoundKind::Absent, 0),
        Some(When::Ago(span)) => (BoundKind::Ago, micros(span)),
        Some(When::At(time)) => (BoundKind::At, time.as_micros()),
    };
    let progress = Progress { time: time.into(), ..Progress::default() };
    (kind, WirePosition { progress, ..WirePosition::default() })
}

fn position_bound(position: Option<Position>) -> (BoundKind, WirePosition) {
    position.map_or(time_bound(None), |position| (BoundKind::Position, position.into()))
}

fn bound_time(kind: BoundKind, bound: WirePosition) -> Option<When> {
    match kind {
        BoundKind::Ago => Some(When::Ago(Duration::from_micros(bound.progress.time.get()))),
        BoundKind::At => Some(When::At(Timestamp::from_micros(bound.progress.time.get()))),
        BoundKind::Absent | BoundKind::Position => None,
    }
}

impl Query {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let ((since_kind, since), (until_kind, until)) = match self.extent {
            Extent::Nothing => (time_bound(None), time_bound(None)),
            Extent::Times { since, until } => (time_bound(Some(since)), time_bound(until)),
            Extent::Rest { from, until } => (position_bound(Some(from)), position_bound(until)),
        };
        let words = |filter: &Filter| WireFilter { id: filter.id().into(), mask: filter.mask().into() };
        let filters: Vec<WireFilter> = self.selection.filters.iter().map(words).collect();
        let inverted = self
            .selection
            .filters
            .iter()
            .rfold(0, |bits, filter| bits << 1 | u16::from(filter.is_inverted()));
        let head = QueryHead {
            since_kind: since_kind.into(),
            until_kind: until_kind.into(),
            error_frames: self.selection.error_frames.into(),
            filters: filters.len() as u8,
            inverted: inverted.into(),
            reserved: [0; 2],
            every_micros: micros(self.selection.every).into(),
            since,
            until,
        };
        [head.as_bytes(), filters.as_bytes()].concat()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (head, rest) = QueryHead::read_from_prefix(bytes).ok()?;
        let (filters, _) = <[WireFilter]>::ref_from_prefix_with_elems(rest, head.filters.into()).ok()?;
        let extent = match (BoundKind::from_code(head.since_kind)?, BoundKind::from_code(head.until_kind)?) {
            (BoundKind::Absent, _) => Extent::Nothing,
            (BoundKind::Position, until @ (BoundKind::Absent | BoundKind::Position)) => Extent::Rest {
                from: head.since.into(),
                until: (until == BoundKind::Position).then(|| head.until.into()),
            },
            (_, BoundKind::Position) => return None,
            (since, until) => {
                Extent::Times { since: bound_time(since, head.since)?, until: bound_time(until, head.until) }
            }
        };
        let filter = |(bit, words)| match head.inverted.get() >> bit & 1 {
            0 => Filter::from(words),
            _ => Filter::from(words).inverted(),
        };
        let selection = Selection {
            filters: (0..MAX_FILTERS).zip(filters).map(filter).collect(),
            error_frames: head.error_frames != 0,
            every: Duration::from_micros(head.every_micros.get()),
        };
        (filters.len() <= MAX_FILTERS).then_some(Self { extent, selection })
    }
}

message!(StartedItem = 0xA8, 88, { has_until: u8, reserved: [u8; 3], from: WirePosition, until: WirePosition });
message!(FramesItem = 0xA9, 28, { after: Progress });
impl WithTail for FramesItem {}
message!(GapItem = 0xAA, 72, {
    reason: u8,
    reserved: [u8; 3],
    /// 0 if unknown.
    frames: U64,
    from: U64,
    until: U64,
    after: WirePosition,
});
message!(LiveItem = 0xAB, 4, {});
message!(FinishedItem = 0xAC, 4, {});

/// One part of an answer. `after` is where to resume once it has been taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Item<'a> {
    Recording(Recording),
    Started {
        from: Position,
        until: Option<Position>,
    },
    /// One decoder reads all the blocks of an answer. An empty one only tells of progress.
    Frames {
        block: &'a [u8],
        after: Progress,
    },
    Gap {
        gap: Gap,
        after: Position,
    },
    /// All that was recorded has been sent, and frames now follow as they come.
    Live,
    Finished,
}

impl<'a> Item<'a> {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Recording(recording) => RecorderStatus::from(recording).encode(out),
            Self::Started { from, until } => {
                let (has_until, until) = (until.is_some().into(), position_bound(until).1);
                StartedItem { has_until, reserved: [0; 3], from: from.into(), until }.encode(out);
            }
            Self::Frames { block, after } => FramesItem { after }.encode_with(block, out),
            Self::Gap { gap, after } => GapItem {
                reason: gap.reason as u8,
                reserved: [0; 3],
                frames: gap.frames.unwrap_or(0).into(),
                from: gap.from.as_micros().into(),
                until: gap.until.as_micros().into(),
                after: after.into(),
            }
            .encode(out),
            Self::Live => LiveItem {}.encode(out),
            Self::Finished => FinishedItem {}.encode(out),
        }
    }

    /// `None` for an item that a later agent has added.
    pub(crate) fn decode(item: &'a [u8]) -> Result<Option<Self>, Malformed> {
        Ok(Some(match super::kind(item) {
            RecorderStatus::KIND => Self::Recording(RecorderStatus::decode(item)?.into()),
            StartedItem::KIND => {
                let StartedItem { has_until, from, until, .. } = StartedItem::decode(item)?;
                Self::Started { from: from.into(), until: (has_until != 0).then(|| until.into()) }
            }
            FramesItem::KIND => {
                let (FramesItem { after }, block) = FramesItem::decode_with(item)?;
                Self::Frames { block, after }
            }
            GapItem::KIND => {
                let GapItem { reason, frames, from, until, after, .. } = GapItem::decode(item)?;
                let gap = Gap {
                    from: Timestamp::from_micros(from.get()),
                    until: Timestamp::from_micros(until.get()),
                    reason: GapReason::from_code(reason),
                    frames: Some(frames.get()).filter(|&frames| frames > 0),
                };
                Self::Gap { gap, after: after.into() }
            }
            LiveItem::KIND => Self::Live,
            FinishedItem::KIND => Self::Finished,
            _ => return Ok(None),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POSITION: Position = Position {
        place: Place { run: RunId(1), file: Some(FileNumber(2)), uptime: -3 },
        next: Some(4),
        time: Timestamp::from_micros(5),
    };

    fn words(words: &[i64]) -> String {
        words.iter().map(|word| hex::encode(word.to_le_bytes())).collect()
    }

    #[test]
    fn times_parse_exactly() {
        let (ago, at) =
            (|ms| When::Ago(Duration::from_millis(ms)), |us| When::At(Timestamp::from_micros(us)));
        for (text, expected) in [
            ("now", ago(0)),
            ("90s", ago(90_000)),
            ("1.5m", ago(90_000)),
            ("2h", ago(7_200_000)),
            ("1d", ago(86_400_000)),
            ("0", at(0)),
            ("1797735600.25", at(1_797_735_600_250_000)),
            ("1797735600.0000019", at(1_797_735_600_000_001)),
            ("2026-12-20T03:00:00Z", at(1_797_735_600_000_000)),
            ("2026-12-20T04:00:00.000001+01:00", at(1_797_735_600_000_001)),
        ] {
            assert_eq!(text.parse(), Ok(expected), "{text}");
        }
        for text in
            ["", "m", "-5m", "5 m", "10ms", "1e3", "2026-12-20T03:00:00", "1969-01-01T00:00:00Z", "9é"]
        {
            assert_eq!(text.parse::<When>(), Err(ParseWhenError), "{text}");
        }
        assert_eq!("99999999999999999999d".parse::<When>(), Err(ParseWhenError));
    }

    #[test]
    fn queries_have_their_published_bytes() {
        let every = Duration::from_micros(9);
        let selection =
            Selection { filters: vec![Filter::new(0x123, 0x7FF).inverted()], error_frames: true, every };
        let (since, until) = (When::Ago(Duration::from_micros(6)), Some(When::At(Timestamp::from_micros(7))));
        for (extent, kinds, bounds) in [
            (Extent::Nothing, "0000", [0; 10]),
            (Extent::Times { since, until }, "0102", [0, 0, 0, 0, 6, 0, 0, 0, 0, 7]),
            (Extent::Rest { from: POSITION, until: None }, "0300", [1, 2, -3, 4, 5, 0, 0, 0, 0, 0]),
        ] {
            let query = Query { extent, selection: selection.clone() };
            let expected = format!("{kinds}010101000000{}{}23010000ff070000", words(&[9]), words(&bounds));
            assert_eq!(hex::encode(query.encode()), expected);
            assert_eq!(Query::decode(&query.encode()), Some(query));
        }
    }

    #[test]
    fn items_have_their_published_bytes() {
        let (from, until) = (Timestamp::from_micros(7), Timestamp::from_micros(8));
        let gap = Gap { from, until, reason: GapReason::Overrun, frames: Some(6) };
        let recording = Recording {
            oldest: from,
            newest: until,
            bytes: 1,
            capacity: 2,
            gaps: 3,
            lost_frames: 4,
            is_failing: true,
        };
        let unstarted = Position { next: None, ..POSITION };
        for (item, head, fields) in [
            (Item::Recording(recording), "a700340001000000", &[7, 8, 1, 2, 3, 4][..]),
            (
                Item::Started { from: unstarted, until: Some(POSITION) },
                "a800540001000000",
                &[1, 2, -3, -1, 5, 1, 2, -3, 4, 5],
            ),
            (Item::Frames { block: &[0; 8], after: POSITION.progress() }, "a9002000", &[-3, 4, 5, 0]),
            (Item::Gap { gap, after: POSITION }, "aa00440003000000", &[6, 7, 8, 1, 2, -3, 4, 5]),
            (Item::Live, "ab000000", &[]),
            (Item::Finished, "ac000000", &[]),
        ] {
            let mut bytes = Vec::new();
            item.encode(&mut bytes);
            assert_eq!(hex::encode(&bytes), head.to_owned() + &words(fields));
            assert_eq!(Item::decode(&bytes), Ok(Some(item)));
        }
    }
}
