//! Writing a log in any format.

mod asc;
mod csv;
mod digits;
mod encoder;
mod line;
mod measurement;
mod names;

use std::io::{self, Seek, SeekFrom, Write};

pub(crate) use encoder::Encoder;
pub(crate) use line::Line;
pub(super) use measurement::{Entry, Layout};

use super::{Format, Record};
use crate::can::dbc::Decoder;
use crate::can::{Frame, Timestamp};

/// Output is handed on once it fills this much.
pub(crate) const BATCH_BYTES: usize = 64 << 10;

/// Writes frames in one [`Format`], in constant memory. It buffers, so end with [`finish`](Self::finish) or
/// [`finalize`](Self::finalize).
///
/// ```
/// use canhub::can::Timestamp;
/// use canhub::can::log::{Format, Writer};
///
/// let mut writer = Writer::new(Vec::new(), Format::Log);
/// writer.write(Some(Timestamp::from_micros(1_500_000)), "can0", &"123#DEAD".parse()?)?;
/// assert_eq!(writer.finish()?, b"(1.500000) can0 123#DEAD\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a log is complete only after `finish` or `finalize`"]
pub struct Writer<W> {
    output: W,
    encoder: Encoder,
    batch: Vec<u8>,
    written: u64,
}

impl<W: Write> Writer<W> {
    /// Starts a log.
    pub fn new(output: W, format: Format) -> Self {
        let mut batch = Vec::new();
        Self { output, encoder: Encoder::new(format, None, &mut batch), batch, written: 0 }
    }

    /// Starts a log of decoded signals. Fails unless the format [holds signals](Format::holds_signals).
    pub fn with_decoder(output: W, format: Format, decoder: Decoder) -> io::Result<Self> {
        Encoder::require_signals(format)?;
        let mut batch = Vec::new();
        Ok(Self { output, encoder: Encoder::new(format, Some(decoder), &mut batch), batch, written: 0 })
    }

    /// Adds a frame. `interface` is `agent/interface`, a bare name, or empty if unknown. ASC, BLF and MF4 take
    /// up to 255 interfaces, and pcapng 4,096.
    pub fn write(&mut self, time: Option<Timestamp>, interface: &str, frame: &Frame) -> io::Result<()> {
        self.encoder.push(time, interface, frame, &mut self.batch)?;
        if self.batch.len() >= BATCH_BYTES { self.write_batch() } else { Ok(()) }
    }

    /// Adds a frame that a [`Reader`](super::Reader) gave.
    pub fn write_record(&mut self, record: &Record) -> io::Result<()> {
        self.write(record.time, record.interface_name(), &record.frame)
    }

    /// Hands every frame so far to the output, which is then a readable log. BLF compresses less if this is
    /// done often.
    pub fn flush(&mut self) -> io::Result<()> {
        self.encoder.flush(&mut self.batch);
        self.write_batch()?;
        self.output.flush()
    }

    /// The output. A `Vec` may be drained between writes, to pass the log on in pieces.
    pub fn get_mut(&mut self) -> &mut W {
        &mut self.output
    }

    /// Ends the log. A BLF header is left without its totals, and an MF4 file marked as unfinalised, which
    /// python-can and asammdf accept.
    pub fn finish(mut self) -> io::Result<W> {
        self.end()?;
        Ok(self.output)
    }

    /// Ends the log, and goes back to complete the header of a BLF or MF4 file.
    pub fn finalize(mut self) -> io::Result<W>
    where
        W: Seek,
    {
        if let Some(header) = self.end()? {
            let end = self.output.stream_position()?;
            let start = end.checked_sub(self.written).ok_or(io::ErrorKind::NotSeekable)?;
            self.output.seek(SeekFrom::Start(start))?;
            self.output.write_all(&header)?;
            self.output.seek(SeekFrom::Start(end))?;
            self.output.flush()?;
        }
        Ok(self.output)
    }

    fn end(&mut self) -> io::Result<Option<Vec<u8>>> {
        let header = self.encoder.finish(&mut self.batch);
        self.write_batch()?;
        self.output.flush()?;
        Ok(header)
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let written = self.output.write_all(&self.batch);
        self.written += self.batch.len() as u64;
        self.batch.clear();
        written
    }
}
