//! The formats that are written.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

/// A format that a [`Writer`](super::Writer) writes. A [`Reader`](super::Reader) reads each of them back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// `(1.500000) 123 [2] DE AD`
    #[default]
    Text,
    /// `(1.500000) can0 123#DEAD`, as from `candump -L`.
    Log,
    /// An object on each line.
    Json,
    /// A row for each frame, in python-can's columns, or with a decoder for each signal.
    Csv,
    /// Like `Csv`, but frames are laid out for people: in hex, with a column for the interface and for each flag.
    Table,
    /// Vector's text format.
    Asc,
    /// Vector's binary format.
    Blf,
    /// An ASAM MDF 4.11 bus log.
    Mf4,
    /// Wireshark's format, with SocketCAN frames.
    Pcapng,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[
        Self::Text,
        Self::Log,
        Self::Json,
        Self::Csv,
        Self::Table,
        Self::Asc,
        Self::Blf,
        Self::Mf4,
        Self::Pcapng,
    ];

    /// What `--format` calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Table => "table",
            _ => self.suffix(),
        }
    }

    /// The usual end of a file's name, without the dot.
    pub fn suffix(self) -> &'static str {
        match self {
            Self::Text => "txt",
            Self::Log => "log",
            Self::Json => "json",
            Self::Csv | Self::Table => "csv",
            Self::Asc => "asc",
            Self::Blf => "blf",
            Self::Mf4 => "mf4",
            Self::Pcapng => "pcapng",
        }
    }

    /// The format that a file's suffix stands for, in either case.
    pub fn from_path(path: impl AsRef<Path>) -> Option<Self> {
        match path.as_ref().extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "jsonl" | "ndjson" => Some(Self::Json),
            suffix => Self::ALL.iter().copied().find(|format| format.suffix() == suffix),
        }
    }

    /// For HTTP's `Content-Type`.
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Text | Self::Log | Self::Asc => "text/plain; charset=utf-8",
            Self::Json => "application/x-ndjson",
            Self::Csv | Self::Table => "text/csv; charset=utf-8",
            Self::Blf | Self::Mf4 | Self::Pcapng => "application/octet-stream",
        }
    }

    /// Whether it has room for decoded signals.
    pub fn holds_signals(self) -> bool {
        matches!(self, Self::Text | Self::Json | Self::Csv | Self::Table)
    }

    /// Whether it is unfit for a terminal.
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Blf | Self::Mf4 | Self::Pcapng)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

/// Some text is not the name of a [`Format`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the formats are text, log, json, csv, table, asc, blf, mf4 and pcapng")]
#[non_exhaustive]
pub struct ParseFormatError;

impl FromStr for Format {
    type Err = ParseFormatError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .copied()
            .find(|format| format.name().eq_ignore_ascii_case(text))
            .ok_or(ParseFormatError)
    }
}
