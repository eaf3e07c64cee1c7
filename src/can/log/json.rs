//! A frame as a JSON object.

use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize, Serializer};

use super::Record;
use super::error::Cause;
use super::write::{Line, hex_digits};
use crate::base::Printable;
use crate::can::{Frame, FrameError, Id, Kind, Timestamp};

impl Serialize for Line<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let frame = self.frame;
        let mut digits = [[0; 2]; 64];
        digits.iter_mut().zip(frame.data()).for_each(|(pair, &byte)| *pair = hex_digits(byte));
        let mut object = serializer.serialize_map(None)?;
        object.serialize_entry("time", &self.time.map(Timestamp::as_secs_f64))?;
        object.serialize_entry("id", &frame.id().value())?;
        object.serialize_entry("extended", &frame.id().is_extended())?;
        object
            .serialize_entry("data", &String::from_utf8_lossy(digits[..frame.data().len()].as_flattened()))?;
        object.serialize_entry("length", &frame.length())?;
        object.serialize_entry("remote", &(frame.kind() == Kind::Remote))?;
        object.serialize_entry("error", &(frame.kind() == Kind::Error))?;
        object.serialize_entry("fd", &(frame.kind() == Kind::Fd))?;
        if frame.kind() == Kind::Fd {
            object.serialize_entry("brs", &frame.bit_rate_switch())?;
            object.serialize_entry("esi", &frame.error_passive())?;
        }
        if !self.interface.is_empty() {
            object.serialize_entry("interface", self.interface)?;
        }
        object.end()
    }
}

#[derive(Deserialize)]
struct Fields {
    time: Option<f64>,
    id: Whole,
    extended: bool,
    data: String,
    length: Option<Whole>,
    interface: Option<String>,
    #[serde(default)]
    remote: bool,
    #[serde(default)]
    error: bool,
    #[serde(default)]
    fd: bool,
    #[serde(default)]
    brs: bool,
    #[serde(default)]
    esi: bool,
}

/// A whole number, which a data frame library may have written back as `291.0`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
struct Whole(u32);

impl TryFrom<f64> for Whole {
    type Error = String;

    fn try_from(number: f64) -> Result<Self, String> {
        let whole = number as u32;
        if f64::from(whole) == number {
            Ok(Self(whole))
        } else {
            Err(format!("{number:?} is no id or length"))
        }
    }
}

pub(super) fn parse(line: &str) -> Result<Record, Cause> {
    let mut objects = serde_json::Deserializer::from_str(line).into_iter::<Fields>();
    let fields = objects.next().ok_or(Cause::Unknown)?.map_err(|error| {
        let reason = error.to_string().replace(" at line 1 column ", " at column ");
        Cause::Other(format!("this is no frame in JSON, one object to a line: {}", Printable(&reason)))
    })?;
    if line[objects.byte_offset()..].contains('{') {
        return Err(Cause::Surplus);
    }
    let frame = fields.frame()?;
    let time = fields.time.map(timestamp).transpose()?;
    Ok(Record { time, interface: fields.interface.map(Into::into), frame })
}

fn timestamp(seconds: f64) -> Result<Timestamp, Cause> {
    if seconds < 0.0 {
        return Err(Cause::expected("a time from 0 up", Some(&seconds.to_string())));
    }
    // Scaled as one number, today's times would lose their last microsecond.
    let micros = (seconds.fract() * 1e6).round() as u64;
    Ok(Timestamp::from_micros((seconds as u64).saturating_mul(1_000_000).saturating_add(micros)))
}

impl Fields {
    fn frame(&self) -> Result<Frame, Cause> {
        let data = hex::decode(&self.data).map_err(|_| Cause::expected("data in hex", Some(&self.data)))?;
        let length = self.length.map_or(data.len(), |length| length.0 as usize);
        let stated = if self.remote { 0 } else { length };
        if stated != data.len() {
            return Err(Cause::Length { stated, found: data.len() });
        }
        let id = Id::new(self.id.0, self.extended || self.error)?;
        Ok(match (self.fd, self.error, self.remote) {
            (true, false, false) => {
                Frame::fd(id, &data)?.with_bit_rate_switch(self.brs).with_error_passive(self.esi)
            }
            (true, ..) => return Err(FrameError::FdWithoutData.into()),
            (false, true, _) => Frame::error(self.id.0, &data)?,
            (false, false, true) => Frame::remote(id, length)?,
            (false, false, false) => Frame::new(id, &data)?,
        })
    }
}
