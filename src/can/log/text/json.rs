//! A frame as a JSON object.

use serde::Deserialize;

use crate::base::Printable;
use crate::can::log::error::Cause;
use crate::can::log::fields::fd_frame;
use crate::can::log::source::Entry;
use crate::can::{Frame, FrameError, Id};

#[derive(Deserialize)]
struct Object {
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

pub(super) fn parse(line: &str) -> Result<Entry, Cause> {
    let mut objects = serde_json::Deserializer::from_str(line).into_iter::<Object>();
    let object = objects.next().ok_or(Cause::Unknown)?.map_err(|error| {
        let reason = error.to_string().replace(" at line 1 column ", " at column ");
        Cause::Other(format!("this is no frame in JSON, one object to a line: {}", Printable(&reason)))
    })?;
    if line[objects.byte_offset()..].contains('{') {
        return Err(Cause::Surplus);
    }
    let Object { time, id, extended, data, length, interface, remote, error, fd, brs, esi } = object;
    let data = hex::decode(&data).map_err(|_| Cause::expected("data in hex", Some(&data)))?;
    let length = length.map_or(data.len(), |length| length.0 as usize);
    let frame = Parts { id: id.0, extended, remote, error, fd, brs, esi, length, data: &data }.frame()?;
    Ok(Entry::Frame { time: time.map(micros), interface: interface.map(Into::into), frame })
}

fn micros(seconds: f64) -> i64 {
    // Scaled as one number, today's times would lose their last microsecond.
    (seconds as i64).saturating_mul(1_000_000).saturating_add((seconds.fract() * 1e6).round() as i64)
}

/// A frame as named fields, which is how JSON and tables hold it.
pub(super) struct Parts<'a> {
    pub id: u32,
    pub extended: bool,
    pub remote: bool,
    pub error: bool,
    pub fd: bool,
    pub brs: bool,
    pub esi: bool,
    pub length: usize,
    pub data: &'a [u8],
}

impl Parts<'_> {
    pub(super) fn frame(&self) -> Result<Frame, Cause> {
        let stated = if self.remote { 0 } else { self.length };
        if stated != self.data.len() {
            return Err(Cause::Length { stated, found: self.data.len() });
        }
        let id = Id::new(self.id, self.extended || self.error)?;
        Ok(match (self.fd, self.error, self.remote) {
            (true, false, false) => fd_frame(id, self.data, self.brs, self.esi)?,
            (true, ..) => return Err(FrameError::FdWithoutData.into()),
            (false, true, _) => Frame::error(self.id, self.data)?,
            (false, false, true) => Frame::remote(id, self.length)?,
            (false, false, false) => Frame::new(id, self.data)?,
        })
    }
}
