//! Log files: one streaming reader for every format, the three formats that we write, and pacing.

mod asc;
mod candump;
mod error;
mod fields;
mod json;
mod lines;
mod pace;
mod reader;
#[cfg(test)]
mod tests;
mod trc;
mod write;

use std::sync::Arc;

use super::{Frame, Timestamp};

pub(crate) use error::Error;
pub(crate) use pace::Pace;
pub(crate) use reader::Reader;
pub(crate) use write::{Format, Line};

/// One frame of a log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Record {
    pub time: Option<Timestamp>,
    /// Vector's and PEAK's channel 1 is `can0`.
    pub interface: Option<Arc<str>>,
    pub frame: Frame,
}

/// What a line holds.
enum Entry {
    Frame(Record),
    /// Something that happened and is no frame, such as a status report.
    Event,
    /// A header or a comment.
    Nothing,
}

/// Reads `input` as a log, and checks that each frame reads back from each format that we write.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let read = |bytes: Vec<u8>| Reader::new("fuzz", std::io::Cursor::new(bytes)).into_iter().flatten();
    let mut pace = Pace::default();
    for Record { time, interface, frame } in read(input.to_vec()).flatten() {
        pace.offset(time);
        let line = Line { time, interface: interface.as_deref().unwrap_or(""), frame: &frame, decoded: None };
        for format in [Format::Text, Format::Log, Format::Json] {
            let mut written = Vec::new();
            line.write(format, &mut written);
            let frames: Vec<Frame> = read(written).map(|record| record.unwrap().frame).collect();
            assert_eq!(frames, [frame]);
        }
    }
}
