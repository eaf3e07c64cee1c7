//! What a frame means, and how that is written.

use std::fmt;

use super::layout::Layout;
use super::{Message, Signal, Value};
use crate::can::j1939::Header;

/// What a frame means. It displays as `Engine: Speed=88.5 km/h, Gear=3 (Drive)`.
///
/// It only borrows: signals are worked out when they are asked for.
#[derive(Debug, Clone, Copy)]
pub struct Decoded<'a> {
    pub(super) message: Option<&'a Message>,
    pub(super) header: Option<Header>,
    pub(super) data: &'a [u8],
    pub(super) is_reassembled: bool,
}

impl<'a> Decoded<'a> {
    /// The message's name. A J1939 group that the database does not know has none, and no signals.
    pub fn message(&self) -> Option<&'a str> {
        self.message.map(|message| message.name.as_str())
    }

    /// In the order of the file, without those that a multiplexer does not select or that lie beyond the data.
    pub fn signals(&self) -> impl Iterator<Item = Signal<'a>> + use<'a> {
        self.readings().map(|(_, signal)| signal)
    }

    /// The group, source and destination of a J1939 message.
    pub fn j1939(&self) -> Option<Header> {
        self.header
    }

    /// All the bytes of a J1939 message that came in several frames.
    pub fn reassembled(&self) -> Option<&'a [u8]> {
        self.is_reassembled.then_some(self.data)
    }

    /// The header, if it has other addresses than the message's own id. Such messages share a name.
    #[cfg(feature = "full")]
    pub(crate) fn other_addresses(&self) -> Option<Header> {
        let own = self.message?.j1939?;
        let differs = |header: &Header| {
            header.source != own.source || header.pgn.is_addressed() && header.destination != own.destination
        };
        self.header.filter(differs)
    }

    fn selected(&self) -> impl Iterator<Item = &'a Layout> + use<'a> {
        let (layouts, data) = (self.message.map_or(&[][..], |message| &message.signals), self.data);
        layouts.iter().filter(move |layout| layout.is_selected(layouts, data))
    }

    fn readings(&self) -> impl Iterator<Item = (&'a Layout, Signal<'a>)> + use<'a> {
        let data = self.data;
        self.selected().filter_map(move |layout| Some((layout, layout.read(data)?)))
    }

    /// Appends the fields that it adds to a frame's JSON object, each after a comma.
    pub(crate) fn write_json(&self, out: &mut Vec<u8>) {
        if let Some(Header { pgn, source, destination }) = self.header {
            for (key, number) in [
                (r#","pgn":"#, pgn.value()),
                (r#","source":"#, source.into()),
                (r#","destination":"#, destination.into()),
            ] {
                append(out, [key, itoa::Buffer::new().format(number)]);
            }
        }
        if let Some(data) = self.reassembled() {
            append(out, [r#","payload":""#, &hex::encode_upper(data), "\""]);
        }
        let Some(message) = self.message else { return };
        append(out, [&message.json_start]);
        let start = out.len();
        for layout in self.selected() {
            let before = &layout.json.before.as_bytes()[usize::from(out.len() == start)..];
            if let Some(digit) = layout.read_digit(self.data) {
                out.extend_from_slice(before);
                out.extend_from_slice(&[b'0' + digit, b'}']);
                continue;
            }
            let Some(signal) = layout.read(self.data) else { continue };
            out.extend_from_slice(before);
            signal.value.write_json(out);
            append(out, [&layout.json.after]);
            if let Some(label) = signal.label {
                append(out, [r#","label":"#]);
                serde_json::to_writer(&mut *out, label).expect("text can be written to memory");
            }
            out.push(b'}');
        }
        out.push(b'}');
    }

    /// Appends the remark that it adds to a frame's line of text, if it has one.
    pub(crate) fn write_text(&self, out: &mut Vec<u8>) {
        if self.message.is_some() || self.is_reassembled {
            append(out, ["  # "]);
            self.describe(out);
        }
    }

    fn describe(&self, out: &mut Vec<u8>) {
        match (self.message, self.header) {
            (Some(message), _) => append(out, [&message.printable_name]),
            (None, Some(header)) => {
                append(out, [&format!("PGN {}: {}", header.pgn, hex::encode_upper(self.data))])
            }
            (None, None) => {}
        }
        for (index, (layout, signal)) in self.readings().enumerate() {
            out.push(if index == 0 { b':' } else { b',' });
            append(out, [&layout.text.before]);
            signal.value.write(out);
            if let Value::Integer(_) | Value::Float(_) = signal.value {
                append(out, [&layout.text.after]);
                signal.write_label(out);
            }
        }
    }
}

impl fmt::Display for Decoded<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.describe(&mut text);
        out.write_str(&String::from_utf8_lossy(&text))
    }
}

fn append<const N: usize>(out: &mut Vec<u8>, pieces: [&str; N]) {
    pieces.iter().filter(|piece| !piece.is_empty()).for_each(|piece| out.extend_from_slice(piece.as_bytes()));
}
