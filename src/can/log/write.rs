//! The formats that we write.

use std::io::{self, Write};
use std::str::FromStr;

use crate::can::dbc::Decoded;
use crate::can::{Frame, Kind, Timestamp};

/// canplayer refuses a name that Linux would not give an interface.
const MAX_INTERFACE_BYTES: usize = 15;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Format {
    /// `(1.500000) 123 [2] DE AD`
    #[default]
    Text,
    /// `(1.500000) can0 123#DEAD`, as from `candump -L`.
    Log,
    /// An object on each line.
    Json,
}

impl FromStr for Format {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "text" => Ok(Self::Text),
            "log" => Ok(Self::Log),
            "json" => Ok(Self::Json),
            _ => Err("the formats are text, log and json"),
        }
    }
}

/// What a line of output tells. It serialises as the object of `Format::Json`.
pub(crate) struct Line<'a> {
    pub time: Option<Timestamp>,
    /// `agent/interface`, a bare name, or empty if unknown.
    pub interface: &'a str,
    pub frame: &'a Frame,
    pub decoded: Option<&'a Decoded<'a>>,
}

impl Line<'_> {
    /// Appends the line and its newline.
    pub(crate) fn write(&self, format: Format, out: &mut Vec<u8>) {
        let written = match format {
            Format::Text => self.write_text(out),
            Format::Log => self.write_log(out),
            Format::Json => self.write_json(out),
        };
        written.expect("writing to memory cannot fail");
        out.push(b'\n');
    }

    fn write_text(&self, out: &mut Vec<u8>) -> io::Result<()> {
        let frame = self.frame;
        if let Some(time) = self.time {
            write!(out, "({time}) ")?;
        }
        match frame.kind() {
            Kind::Error => write!(out, "{:08X} [{}]", frame.word(), frame.length())?,
            Kind::Fd => write!(out, "{} [{:02}]", frame.id(), frame.length())?,
            Kind::Classic | Kind::Remote => write!(out, "{} [{}]", frame.id(), frame.length())?,
        }
        for &byte in frame.data() {
            let [high, low] = hex_digits(byte);
            out.extend([b' ', high, low]);
        }
        let marks = [
            (frame.kind() == Kind::Remote, " remote request"),
            (frame.kind() == Kind::Error, " ERRORFRAME"),
            (frame.bit_rate_switch(), " BRS"),
            (frame.error_passive(), " ESI"),
        ];
        marks.iter().filter(|(applies, _)| *applies).for_each(|(_, mark)| out.extend(mark.as_bytes()));
        self.decoded.inspect(|decoded| decoded.write_text(out));
        Ok(())
    }

    fn write_json(&self, out: &mut Vec<u8>) -> io::Result<()> {
        serde_json::to_writer(&mut *out, self)?;
        if let Some(decoded) = self.decoded {
            out.pop();
            decoded.write_json(out);
            out.push(b'}');
        }
        Ok(())
    }

    /// Other tools need all three columns, and an interface that is one short word.
    fn write_log(&self, out: &mut Vec<u8>) -> io::Result<()> {
        write!(out, "({}) ", self.time.unwrap_or_default())?;
        let name = self.interface.rsplit('/').next().filter(|name| !name.is_empty()).unwrap_or("can0");
        let plain =
            |byte: u8| if byte.is_ascii_alphanumeric() || b"-.".contains(&byte) { byte } else { b'_' };
        out.extend(name.bytes().take(MAX_INTERFACE_BYTES).map(plain));
        write!(out, " {}", self.frame)
    }
}

pub(super) fn hex_digits(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 0xF].map(|digit| b"0123456789ABCDEF"[usize::from(digit)])
}
