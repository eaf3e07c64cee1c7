//! Telling a log's format from its first bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use tempfile::SpooledTempFile;

use super::blf::{self, Blf};
use super::error::Fault;
use super::input::Input;
use super::mdf::{self, Mdf};
use super::pcap::{self, Pcap, Pcapng};
use super::source::Source;
use super::text::Text;
use crate::can::recording::{self, FileReader};

/// MDF is read by seeking, so from a pipe or out of gzip it is copied: this much to memory, or else to a file.
const SPOOL_MEMORY_BYTES: usize = 1 << 20;
const MAX_SPOOL_BYTES: u64 = 4 << 30;

/// Files that people take for logs: how each begins, what it is, and the way to a log.
const FOREIGN: [(&[u8], &str); 12] = [
    (b"\xfd7zX", "compressed with xz; unpack it first"),
    (b"BZh9", "compressed with bzip2; unpack it first"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; unpack it first"),
    (b"PK\x03\x04", "a zip archive or a workbook; unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Office document; save it as CSV or plain text"),
    (b"7z\xbc\xaf", "a 7z archive; unpack it first"),
    (b"Rar!", "a RAR archive; unpack it first"),
    (b"SQLi", "an SQLite database; export it as a candump log"),
    (b"%PDF", "a PDF document; save it as plain text"),
    (b"{\\rt", "rich text; save it as plain text"),
    (b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text; save it as UTF-8"),
];

pub(super) fn path(path: &Path) -> Result<Box<dyn Source>, Fault> {
    if path.is_dir() {
        return Ok(Box::new(recording::Reader::open_folder(path)?));
    }
    // By its name, since its first bytes may be the damaged ones.
    if path.is_file() && path.extension().is_some_and(|suffix| suffix == recording::SUFFIX) {
        return Ok(Box::new(recording::Reader::from_stream(FileReader::open(path, 0)?)));
    }
    let file = File::open(path)?;
    let input = Input::new(file.try_clone()?)?;
    if mdf::claims(input.magic()) && file.metadata()?.is_file() {
        return Ok(Box::new(Mdf::new(Box::new(file))?));
    }
    stream(input)
}

pub(super) fn stream(input: Input) -> Result<Box<dyn Source>, Fault> {
    let input = if input.is_compressed() { input.unpack()? } else { input };
    if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| input.magic() == *magic) {
        return Err(Fault::invalid(format!("it is {what}")));
    }
    Ok(match input.magic() {
        _ if input.is_compressed() => return Err(Fault::invalid("it is compressed twice; unpack it first")),
        magic if magic == &recording::MAGIC[..4] => Box::new(recording::Reader::from_stream(input)),
        magic if magic == blf::MAGIC => Box::new(Blf::new(input)?),
        magic if magic == pcap::PCAPNG_MAGIC => Box::new(Pcapng::new(input)),
        magic if Pcap::claims(magic) => Box::new(Pcap::new(input)?),
        magic if mdf::claims(magic) => Box::new(Mdf::new(Box::new(spool(input)?))?),
        _ => Box::new(Text::new(input)),
    })
}

fn spool(input: Input) -> Result<SpooledTempFile, Fault> {
    let mut copy = SpooledTempFile::new(SPOOL_MEMORY_BYTES);
    match io::copy(&mut input.take(MAX_SPOOL_BYTES), &mut copy).map_err(Fault::from) {
        Ok(MAX_SPOOL_BYTES) => Err(Fault::invalid("MDF of 4 GiB or more is read only from a plain file")),
        // What there is may hold frames, and its blocks will show that it is cut short.
        Ok(_) | Err(Fault::Truncated(_)) => Ok(copy),
        Err(fault) => Err(fault),
    }
}
