//! Reading BLF, a container at a time.

use std::io::{self, Read};

use flate2::bufread::ZlibDecoder;
use jiff::civil::DateTime;
use zerocopy::FromBytes;

use super::{
    Container, DEFLATED, ErrorExtended, FdDetails, FdMessage64, FileHeader, Message, OBJECT_MAGIC,
    ObjectHeader, REMOTE, STORED, Stamp, SystemTime, TEN_MICROSECONDS, kind,
};
use crate::can::log::error::{Cause, Fault};
use crate::can::log::fields::{Channels, bus_error, civil_micros, error_frame, fd_frame, vector_flags};
use crate::can::log::input::{Input, check_expansion, check_size};
use crate::can::log::source::{Entry, Source, Warnings};
use crate::can::{EXTENDED_FLAG, Frame, Id};

/// The direction of a request to send. The frame is logged again when it has gone out.
const SEND_REQUEST: u8 = 2;
const MAX_PADDING_BYTES: usize = 7;
const OBJECT_HEADER_BYTES: usize = size_of::<ObjectHeader>();

pub(in crate::can::log) struct Blf {
    input: Input,
    start: i64,
    /// The length that the header gives, if the writer came back to it.
    stated_bytes: u64,
    /// Contents of containers, of which those from `next` on are unread. An object may span two.
    objects: Vec<u8>,
    next: usize,
    stored: Vec<u8>,
    expanded_bytes: u64,
    /// Why no container follows, which is told after the objects that are whole.
    fault: Option<Fault>,
    channels: Channels,
}

impl Blf {
    pub(in crate::can::log) fn new(mut input: Input) -> Result<Self, Fault> {
        let header: FileHeader = input.take_value()?;
        let rest =
            check_size("a header", header.header_bytes.get().into())?.saturating_sub(size_of::<FileHeader>());
        let mut stored = Vec::new();
        input.take_bytes(rest, &mut stored)?;
        Ok(Self {
            input,
            start: start_micros(header.start).unwrap_or(0),
            stated_bytes: header.file_bytes.get(),
            objects: Vec::new(),
            next: 0,
            stored,
            expanded_bytes: 0,
            fault: None,
            channels: Channels::default(),
        })
    }

    /// Where the next object lies in `objects`, if the whole of it is there.
    fn whole_object(&mut self) -> Result<Option<std::ops::Range<usize>>, Fault> {
        let rest = &self.objects[self.next..];
        let Some(window) = rest.get(..MAX_PADDING_BYTES + OBJECT_MAGIC.len()) else { return Ok(None) };
        let padding = window.windows(4).position(|bytes| bytes == OBJECT_MAGIC).ok_or_else(|| self.lost())?;
        let Ok((header, _)) = ObjectHeader::ref_from_prefix(&rest[padding..]) else { return Ok(None) };
        let bytes = self.object_bytes(header)?;
        let start = self.next + padding;
        Ok((padding + bytes <= rest.len()).then_some(start..start + bytes))
    }

    fn object_bytes(&self, header: &ObjectHeader) -> Result<usize, Fault> {
        let bytes = check_size("an object", header.bytes.get().into())?;
        if bytes < OBJECT_HEADER_BYTES { Err(self.lost()) } else { Ok(bytes) }
    }

    fn lost(&self) -> Fault {
        self.input.damaged("no BLF object is where one should be")
    }

    /// Appends the contents of the next container, or as much as it has of them. `false` is the end.
    fn load(&mut self) -> Result<bool, Fault> {
        self.objects.drain(..std::mem::take(&mut self.next));
        if !self.input.skip_to(OBJECT_MAGIC[0], MAX_PADDING_BYTES)? {
            return Ok(false);
        }
        let header: ObjectHeader = self.input.take_value()?;
        if header.magic != *OBJECT_MAGIC {
            return Err(self.lost());
        }
        let bytes = self.object_bytes(&header)? - OBJECT_HEADER_BYTES;
        let taken = self.input.take_bytes(bytes, &mut self.stored);
        if header.kind != kind::CONTAINER {
            // Old files have no containers.
            self.objects.extend(zerocopy::IntoBytes::as_bytes(&header).iter().chain(&self.stored));
            return taken.map(|()| true);
        }
        let expanded = self.expand();
        taken.and(expanded).map(|()| true)
    }

    fn expand(&mut self) -> Result<(), Fault> {
        let (container, contents) = Container::ref_from_prefix(&self.stored).map_err(|_| self.lost())?;
        let stated = check_size("a container", container.expanded_bytes.get().into())? as u64;
        match container.method.get() {
            STORED => self.objects.extend(contents),
            DEFLATED => match ZlibDecoder::new(contents).take(stated + 1).read_to_end(&mut self.objects) {
                Ok(bytes) if bytes as u64 <= stated => self.expanded_bytes += bytes as u64,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && self.input.is_at_end()? => {
                    return Err(self.input.truncated());
                }
                _ => {
                    // What fails its checksum may hold frames that never were.
                    self.objects.clear();
                    return Err(self.input.damaged("a container does not unpack as its header says"));
                }
            },
            method => return Err(Fault::invalid(format!("it is compressed by the unknown method {method}"))),
        }
        Ok(check_expansion(self.input.offset(), self.expanded_bytes)?)
    }

    fn ending(&mut self) -> Result<Option<Entry>, Fault> {
        let has_remains = self.objects[self.next..].contains(&OBJECT_MAGIC[0]);
        if has_remains || self.input.offset() + (MAX_PADDING_BYTES as u64) < self.stated_bytes {
            return Err(self.input.truncated());
        }
        Ok(None)
    }
}

impl Source for Blf {
    fn next(&mut self, _: &mut Warnings) -> Result<Option<Entry>, Fault> {
        loop {
            if let Some(range) = self.whole_object()? {
                self.next = range.end;
                return Ok(Some(parse(&self.objects[range], self.start, &mut self.channels)?));
            }
            if let Some(fault) = self.fault.take() {
                return Err(fault);
            }
            match self.load() {
                Ok(true) => {}
                Ok(false) => return self.ending(),
                Err(fault) => self.fault = Some(fault),
            }
        }
    }
}

fn start_micros(time: SystemTime) -> Option<i64> {
    let [year, month, _, day, hour, minute, second, millisecond] = time.map(|part| part.get());
    let [month, day, hour, minute, second] =
        [month, day, hour, minute, second].map(|part| part.min(99) as i8);
    let time = DateTime::new(year.try_into().ok()?, month, day, hour, minute, second, 0).ok()?;
    Some(civil_micros(time)? + i64::from(millisecond) * 1000).filter(|&micros| micros >= 0)
}

fn split<T: FromBytes>(bytes: &[u8]) -> Result<(T, &[u8]), Cause> {
    T::read_from_prefix(bytes).map_err(|_| Cause::TooShort)
}

fn parse(object: &[u8], start: i64, channels: &mut Channels) -> Result<Entry, Cause> {
    let (header, rest) = split::<ObjectHeader>(object)?;
    let header_bytes = usize::from(header.header_bytes.get());
    let body = object.get(header_bytes..).unwrap_or_default();
    let (channel, frame) = match header.kind.get() {
        kind::MESSAGE | kind::MESSAGE_2 | kind::FD_MESSAGE => {
            let (message, rest) = split::<Message>(body)?;
            if message.flags & 0xF == SEND_REQUEST {
                return Ok(Entry::Event);
            }
            (message.channel.get(), message_frame(&message, rest, header.kind == kind::FD_MESSAGE)?)
        }
        kind::FD_MESSAGE_64 => {
            let (message, rest) = split::<FdMessage64>(body)?;
            if message.direction == SEND_REQUEST {
                return Ok(Entry::Event);
            }
            let room = usize::from(message.extension).checked_sub(header_bytes + size_of::<FdMessage64>());
            let data = room.and_then(|room| rest.get(..room)).unwrap_or(rest);
            (message.channel.into(), message_64_frame(&message, data)?)
        }
        kind::ERROR_EXTENDED => {
            let (error, _) = split::<ErrorExtended>(body)?;
            (
                error.channel.get(),
                error_frame(error.id.get(), &error.data[..error.length_code.min(8).into()])?,
            )
        }
        kind::ERROR => (u16::from_le_bytes(split(body)?.0), bus_error()?),
        kind::FD_ERROR_64 => (split::<u8>(body)?.0.into(), bus_error()?),
        kind::XL_MESSAGE => return Err(Cause::Unsupported("a CAN XL")),
        kind::RESTORE_POINTS => return Ok(Entry::Nothing),
        _ => return Ok(Entry::Event),
    };
    let (stamp, _) = split::<Stamp>(rest)?;
    // A time before the trigger is negative, although the field is declared unsigned.
    let time = stamp.time.get() as i64;
    let offset = match stamp.unit.get() {
        TEN_MICROSECONDS => time.saturating_mul(10),
        _ => time.saturating_add(500).div_euclid(1000),
    };
    Ok(Entry::Frame {
        time: Some(start.saturating_add(offset)),
        interface: Some(channels.name(channel)),
        frame,
    })
}

fn id(word: u32) -> Result<Id, Cause> {
    Ok(Id::new(word & !EXTENDED_FLAG, word & EXTENDED_FLAG != 0)?)
}

fn message_frame(message: &Message, rest: &[u8], has_details: bool) -> Result<Frame, Cause> {
    let (id, length) = (id(message.id.get())?, usize::from(message.length_code.min(8)));
    let mut data = rest;
    if has_details {
        let details: FdDetails;
        (details, data) = split(rest)?;
        if details.flags & 1 != 0 {
            let data = data.get(..details.length.into()).ok_or(Cause::TooShort)?;
            return fd_frame(id, data, details.flags & 2 != 0, details.flags & 4 != 0);
        }
    }
    if message.flags & REMOTE != 0 {
        return Ok(Frame::remote(id, length)?);
    }
    Ok(Frame::new(id, data.get(..length).ok_or(Cause::TooShort)?)?)
}

/// Some loggers leave out trailing bytes of the data, which CANoe reads as zeros.
fn message_64_frame(message: &FdMessage64, stored: &[u8]) -> Result<Frame, Cause> {
    let (id, has) = (id(message.id.get())?, |flag| message.flags.get() & flag != 0);
    let mut data = [0; u8::MAX as usize];
    let data = &mut data[..message.length.into()];
    data.iter_mut().zip(stored).for_each(|(byte, stored)| *byte = *stored);
    if has(vector_flags::FD) {
        fd_frame(id, data, has(vector_flags::BIT_RATE_SWITCH), has(vector_flags::ERROR_PASSIVE))
    } else if has(vector_flags::REMOTE) {
        Ok(Frame::remote(id, message.length_code.min(8).into())?)
    } else {
        Ok(Frame::new(id, data)?)
    }
}
