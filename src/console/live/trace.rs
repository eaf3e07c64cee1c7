//! The last frames in their order. A busy bus sends the browser the newest, and a pause sends all.

use std::collections::VecDeque;

use serde_json::{Value, json};

use crate::can::dbc::Decoded;
use crate::can::{Frame, Kind, Timestamp};
use crate::client::Received;

const KEPT_LINES: usize = 1000;
const LINES_PER_UPDATE: usize = 100;
/// Of the signals on one line.
const MAX_TEXT_CHARACTERS: usize = 400;

enum Line {
    Frame { received: Received, decoded: Option<String> },
    Note { time: Timestamp, text: String },
}

pub(super) struct Trace {
    lines: VecDeque<Line>,
    /// How many have come since the last update.
    unsent: usize,
    /// The browser is to forget its lines, and take all of these.
    restarts: bool,
}

/// Adds a frame's id, kind and data to the object `rest`.
pub(super) fn describe_frame(frame: &Frame, mut rest: Value) -> Value {
    let kind = match frame.kind() {
        Kind::Classic => "classic",
        Kind::Fd => "fd",
        Kind::Remote => "remote",
        Kind::Error => "error",
    };
    rest["id"] = frame.id().to_string().into();
    rest["kind"] = kind.into();
    rest["data"] = hex::encode_upper(frame.data()).into();
    rest
}

impl Trace {
    pub(super) fn new() -> Self {
        Self { lines: VecDeque::new(), unsent: 0, restarts: true }
    }

    pub(super) fn record(&mut self, received: &Received, decoded: Option<Decoded<'_>>) {
        let decoded = decoded.map(|decoded| format!("{:.MAX_TEXT_CHARACTERS$}", decoded.to_string()));
        self.push(Line::Frame { received: *received, decoded });
    }

    pub(super) fn note(&mut self, time: Timestamp, text: String) {
        self.push(Line::Note { time, text });
    }

    fn push(&mut self, line: Line) {
        if self.lines.len() == KEPT_LINES {
            self.lines.pop_front();
        }
        self.lines.push_back(line);
        self.unsent += 1;
    }

    pub(super) fn resend_all(&mut self) {
        (self.unsent, self.restarts) = (0, true);
    }

    pub(super) fn take_changes(&mut self) -> Value {
        let (unsent, restart) = (std::mem::take(&mut self.unsent), std::mem::take(&mut self.restarts));
        let count = if restart && unsent == 0 { self.lines.len() } else { unsent.min(LINES_PER_UPDATE) };
        let lines = self.lines.range(self.lines.len() - count..).map(|line| match line {
            Line::Note { time, text } => json!({"time": time.as_secs_f64(), "note": text}),
            Line::Frame { received: Received { frame, time, echo, .. }, decoded } => {
                describe_frame(frame, json!({"time": time.as_secs_f64(), "echo": echo, "decoded": decoded}))
            }
        });
        json!({"restart": restart, "skipped": unsent.saturating_sub(count), "lines": lines.collect::<Value>()})
    }
}
