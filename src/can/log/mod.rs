//! Log files: one streaming [`Reader`] for every format, and a [`Writer`].
//!
//! This turns any log into a file for Wireshark:
//!
//! ```no_run
//! use std::fs::File;
//!
//! use canhub::can::log::{Format, Reader, Writer};
//!
//! let mut writer = Writer::new(File::create("drive.pcapng")?, Format::Pcapng);
//! for record in Reader::open("drive.blf")? {
//!     writer.write_record(&record?)?;
//! }
//! writer.finalize()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod blf;
mod error;
mod fields;
mod format;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod input;
mod mdf;
mod open;
mod pace;
mod pcap;
mod reader;
mod record;
mod recording;
mod script;
mod selection;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod write;

pub use error::Error;
pub use format::{Format, ParseFormatError};
pub(crate) use pace::Pace;
pub use reader::Reader;
pub use record::Record;
pub(crate) use script::Script;
pub(crate) use selection::{Choice, Refusal, Selection, Spelling};
#[cfg(feature = "full")]
pub(crate) use write::Line;
pub use write::Writer;
pub(crate) use write::{BATCH_BYTES, Encoder};
