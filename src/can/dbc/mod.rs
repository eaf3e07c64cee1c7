//! Signals, as DBC files describe them.
//!
//! A [`Database`] holds the messages of one file or several. A [`Decoder`] applies it to a stream of frames,
//! and also puts together the J1939 messages that span several.
//!
//! ```
//! use canhub::can::dbc::{Database, Decoder};
//!
//! let text = "BO_ 256 Engine: 8 Ecu\n SG_ Speed : 0|16@1+ (0.5,0) [0|0] \"rpm\" Dash";
//! let mut decoder = Decoder::new(Database::parse("car.dbc", text)?);
//!
//! let frame = "100#D107".parse()?;
//! let decoded = decoder.decode("can0", None, &frame).ok_or("the id is unknown")?;
//! assert_eq!(decoded.to_string(), "Engine: Speed=1000.5 rpm");
//! for signal in decoded.signals() {
//!     assert_eq!((signal.name, signal.value.as_f64()), ("Speed", Some(1000.5)));
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A flawed statement costs only itself, and is reported as a warning through the `log` crate.

mod build;
mod database;
mod decoded;
mod decoder;
mod encoding;
mod layout;
mod load;
mod message;
mod syntax;
#[cfg(test)]
mod tests;
mod value;

pub use database::Database;
pub use decoded::Decoded;
pub use decoder::Decoder;
pub use encoding::{Encoding, ParseEncodingError};
pub use load::{Error, LoadOptions};
pub use message::{Message, SignalInfo};
pub use value::{Signal, Value};

/// Loads `input` as a DBC file, and decodes a frame of each length for each of its messages.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let Ok(database) = LoadOptions::new().j1939(input.len() % 2 == 1).parse("fuzz", input) else { return };
    for message in &database.messages {
        for length in [0, 3, 8, 64] {
            let data: Vec<u8> = input.iter().rev().copied().cycle().take(length).collect();
            let frame = super::Frame::fd(message.id, &data).unwrap();
            let decoded = database.decode(&frame).unwrap();
            assert!(decoded.signals().count() <= message.signals.len());
            assert!(!decoded.to_string().contains('\n'));
            let mut json = br#"{"id":0"#.to_vec();
            decoded.write_json(&mut json);
            json.push(b'}');
            serde_json::from_slice::<serde::de::IgnoredAny>(&json).unwrap();
        }
    }
}
