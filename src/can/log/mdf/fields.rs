//! Where the parts of a frame lie in a record.

use super::{ChannelFields, channel, data};
use crate::can::log::error::Cause;
use crate::can::log::fields::{error_frame, fd_frame, fd_length};
use crate::can::{EXTENDED_FLAG, Frame, Id, Kind};

/// One channel's place in a record, and its conversion.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub byte_offset: usize,
    bit_offset: u32,
    pub bits: u32,
    data_type: u8,
    /// It takes no room: its raw value is the record's index.
    is_virtual: bool,
    /// The offset and the factor.
    linear: Option<[f64; 2]>,
}

/// A record, and how many of its kind came before it.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub bytes: &'a [u8],
    pub index: u64,
}

impl Field {
    pub(super) fn new(fields: &ChannelFields, linear: Option<[f64; 2]>) -> Self {
        Self {
            byte_offset: fields.byte_offset.get() as usize,
            bit_offset: (fields.bit_offset & 7).into(),
            bits: fields.bits.get(),
            data_type: fields.data_type,
            is_virtual: matches!(fields.kind, channel::VIRTUAL | channel::VIRTUAL_MASTER),
            linear: linear.filter(|&linear| linear != [0.0, 1.0]),
        }
    }

    pub(super) fn bytes<'a>(&self, row: Row<'a>) -> Result<&'a [u8], Cause> {
        let length = self.bits.saturating_add(self.bit_offset).div_ceil(8) as usize;
        row.bytes.get(self.byte_offset..).and_then(|rest| rest.get(..length)).ok_or(Cause::TooShort)
    }

    pub(super) fn raw(&self, row: Row<'_>) -> Result<u64, Cause> {
        if self.is_virtual {
            return Ok(row.index);
        }
        let unused = 64_u32.checked_sub(self.bits).filter(|&unused| unused < 64).ok_or(Cause::TooShort)?;
        let append = |word: u128, &byte: &u8| word << 8 | u128::from(byte);
        let bytes = self.bytes(row)?.iter();
        let is_big_endian = matches!(self.data_type, 1 | 3 | 5);
        let word = if is_big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) };
        Ok((word >> self.bit_offset) as u64 & u64::MAX >> unused)
    }

    pub(super) fn number(&self, row: Row<'_>) -> Result<f64, Cause> {
        let raw = self.raw(row)?;
        let value = match (self.data_type & !1, self.bits) {
            _ if self.is_virtual => raw as f64,
            (data::FLOAT, 32) => f32::from_bits(raw as u32).into(),
            (data::FLOAT, _) => f64::from_bits(raw),
            (data::SIGNED, bits) => ((raw << (64 - bits)) as i64 >> (64 - bits)) as f64,
            _ => raw as f64,
        };
        Ok(self.linear.map_or(value, |[offset, factor]| offset + factor * value))
    }

    fn whole(&self, row: Row<'_>) -> Result<u64, Cause> {
        let is_plain = self.linear.is_none() && self.data_type & !1 != data::FLOAT;
        if is_plain { self.raw(row) } else { Ok(self.number(row)? as u64) }
    }
}

/// The channels of one kind of frame. The standard makes most of them optional.
#[derive(Default)]
pub(super) struct FrameFields {
    pub time: Option<Field>,
    pub bus: Option<Field>,
    pub id: Option<Field>,
    pub extended: Option<Field>,
    pub length_code: Option<Field>,
    pub length: Option<Field>,
    pub data: Option<Field>,
    pub fd: Option<Field>,
    pub bit_rate_switch: Option<Field>,
    pub error_passive: Option<Field>,
}

impl FrameFields {
    /// The place for a channel, by the last part of its name.
    pub(super) fn slot(&mut self, name: &str) -> Option<&mut Option<Field>> {
        Some(match name {
            "BusChannel" => &mut self.bus,
            "ID" => &mut self.id,
            "IDE" => &mut self.extended,
            "DLC" => &mut self.length_code,
            "DataLength" => &mut self.length,
            "DataBytes" => &mut self.data,
            "EDL" | "FDF" => &mut self.fd,
            "BRS" => &mut self.bit_rate_switch,
            "ESI" => &mut self.error_passive,
            _ => return None,
        })
    }

    /// python-can numbers its buses from 0, and is known by its layout.
    pub(super) fn is_python_cans(&self) -> bool {
        let places = [self.bus, self.id, self.extended, self.length_code, self.length];
        places.map(|field| field.map(|field| (field.byte_offset, field.bits)))
            == [(8, 8), (9, 32), (13, 8), (14, 8), (15, 8)].map(Some)
    }

    pub(super) fn bus(&self, row: Row<'_>) -> Result<Option<u16>, Cause> {
        self.bus.map(|field| Ok(field.whole(row)? as u16)).transpose()
    }

    /// `kind` is `Classic` for every data frame. `stored` is the data with whatever pads it.
    pub(super) fn frame(&self, kind: Kind, row: Row<'_>, stored: &[u8]) -> Result<Frame, Cause> {
        let value = |field: Option<Field>| field.map(|field| field.whole(row)).transpose();
        let flag = |field| value(field).map(|value| value.is_some_and(|value| value != 0));
        let word = value(self.id)?.unwrap_or(0) as u32;
        let (is_fd, code) = (flag(self.fd)?, value(self.length_code)?.map(|code| code as usize));
        let coded_length = code.and_then(|code| if is_fd { fd_length(code) } else { Some(code.min(8)) });
        let length =
            value(self.length)?.map(|length| length as usize).or(coded_length).unwrap_or(stored.len());
        if kind == Kind::Error {
            return error_frame(word, &stored[..length.min(stored.len()).min(8)]);
        }
        let number = word & !EXTENDED_FLAG;
        let id = Id::new(number, number != word || flag(self.extended)? || Id::standard(number).is_err())?;
        if kind == Kind::Remote {
            return Ok(Frame::remote(id, code.unwrap_or(length).min(8))?);
        }
        let data = stored.get(..length).ok_or(Cause::Length { stated: length, found: stored.len() })?;
        if is_fd || length > 8 {
            return fd_frame(id, data, flag(self.bit_rate_switch)?, flag(self.error_passive)?);
        }
        Ok(Frame::new(id, data)?)
    }
}
