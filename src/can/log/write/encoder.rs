//! Frames in and bytes out, without I/O.

use std::io;

use super::asc::Asc;
use super::measurement::Measurement;
use super::names::ShortNames;
use super::{Line, csv};
use crate::can::dbc::Decoder;
use crate::can::log::{Format, blf, mdf, pcap};
use crate::can::{Frame, Timestamp};

/// Appends a log to the buffer that each call is given.
pub(crate) struct Encoder {
    format: Format,
    style: Style,
    decoder: Option<Decoder>,
}

enum Style {
    Lines(fn(&Line<'_>, &mut Vec<u8>)),
    Log(ShortNames),
    Measurement(Measurement),
    Pcapng(pcap::Encoder),
}

impl Encoder {
    /// Fails unless `format` can take a decoder.
    pub(crate) fn require_signals(format: Format) -> io::Result<()> {
        if format.holds_signals() {
            return Ok(());
        }
        let reason = format!("the {format} format has no room for signals; use text, json or csv");
        Err(io::Error::new(io::ErrorKind::InvalidInput, reason))
    }

    pub(crate) fn new(format: Format, decoder: Option<Decoder>, out: &mut Vec<u8>) -> Self {
        let style = match format {
            Format::Text => Style::Lines(|line, out| line.write_text(false, out)),
            Format::Log => Style::Log(ShortNames::default()),
            Format::Json => Style::Lines(|line, out| line.write_json(out)),
            Format::Csv | Format::Table if decoder.is_some() => {
                out.extend(csv::SIGNAL_COLUMNS);
                Style::Lines(csv::write_signals)
            }
            Format::Csv => {
                out.extend(csv::MESSAGE_COLUMNS);
                Style::Lines(csv::write_message)
            }
            Format::Table => {
                out.extend(csv::FRAME_COLUMNS);
                Style::Lines(csv::write_frame)
            }
            Format::Asc => Style::Measurement(Measurement::new(Asc)),
            Format::Blf => Style::Measurement(Measurement::new(blf::Encoder::new())),
            Format::Mf4 => Style::Measurement(Measurement::new(mdf::Encoder::default())),
            Format::Pcapng => Style::Pcapng(pcap::Encoder::new(out)),
        };
        Self { format, style, decoder }
    }

    /// For frames of several buses, which the text format does not tell apart by itself.
    pub(crate) fn show_interfaces(&mut self) {
        if self.format == Format::Text {
            self.style = Style::Lines(|line, out| line.write_text(true, out));
        }
    }

    pub(crate) fn decoder(&mut self) -> Option<&mut Decoder> {
        self.decoder.as_mut()
    }

    /// Fails only for an interface more than the format can number.
    pub(crate) fn push(
        &mut self,
        time: Option<Timestamp>,
        interface: &str,
        frame: &Frame,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        match &mut self.style {
            Style::Lines(write) => {
                let decoded =
                    self.decoder.as_mut().and_then(|decoder| decoder.decode(interface, time, frame));
                write(&Line { time, interface, frame, decoded: decoded.as_ref() }, out);
                Ok(())
            }
            Style::Log(names) => {
                Line { time, interface, frame, decoded: None }.write_log(names, out);
                Ok(())
            }
            Style::Measurement(measurement) => {
                measurement.push(time.unwrap_or_default(), interface, frame, out)
            }
            Style::Pcapng(encoder) => encoder.push(time.unwrap_or_default(), interface, frame, out),
        }
    }

    /// Gives out the frames that are held back.
    pub(crate) fn flush(&mut self, out: &mut Vec<u8>) {
        if let Style::Measurement(measurement) = &mut self.style {
            measurement.flush(out);
        }
    }

    /// Ends the log, and gives the bytes that should overwrite its start where that can be done.
    pub(crate) fn finish(&mut self, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        let Style::Measurement(measurement) = &mut self.style else { return None };
        measurement.finish(out)
    }
}
