//! Writing BLF. Every container holds whole objects, so a file that is never finished can still be read.

use std::io::Write;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use zerocopy::{FromZeros, IntoBytes};

use super::{
    Container, DEFLATED, ErrorExtended, FdMessage64, FileHeader, MAGIC, Message, NANOSECONDS, OBJECT_MAGIC,
    ObjectHeader, REMOTE, Stamp, SystemTime, kind,
};
use crate::can::log::fields::{length_code, vector_flags};
use crate::can::log::write::{Entry, Layout};
use crate::can::{Kind, Timestamp};

const HEADER_BYTES: usize = 144;
/// The most that Vector's own programs put into one.
const CONTAINER_BYTES: usize = 128 << 10;
const LARGEST_OBJECT_BYTES: usize = 136;
/// Higher levels take several times as long, for a file that is a few percent smaller.
const COMPRESSION_LEVEL: u8 = 2;
/// Version 4.7.1 of the format.
const API_VERSION: u32 = 4_070_100;

pub(in crate::can::log) struct Encoder {
    header: FileHeader,
    start: u64,
    last_offset: u64,
    /// The contents of the next container.
    objects: Vec<u8>,
}

impl Encoder {
    pub(in crate::can::log) fn new() -> Self {
        let header = FileHeader {
            magic: *MAGIC,
            header_bytes: (HEADER_BYTES as u32).into(),
            api_version: API_VERSION.into(),
            compression_level: COMPRESSION_LEVEL,
            file_bytes: (HEADER_BYTES as u64).into(),
            expanded_bytes: (HEADER_BYTES as u64).into(),
            ..FileHeader::new_zeroed()
        };
        Self { header, start: 0, last_offset: 0, objects: Vec::new() }
    }

    fn header(&mut self) -> Vec<u8> {
        self.header.start = system_time(self.start);
        self.header.end = system_time(self.start + self.last_offset);
        let mut bytes = self.header.as_bytes().to_vec();
        bytes.resize(HEADER_BYTES, 0);
        bytes
    }

    /// `body` and `data` are followed by zeros up to `room` bytes of data, which is a multiple of four.
    fn object(&mut self, kind: u32, micros: u64, body: &[u8], data: &[u8], room: usize) {
        let header_bytes = size_of::<ObjectHeader>() + size_of::<Stamp>();
        let bytes = header_bytes + body.len() + room;
        let end = self.objects.len() + bytes;
        let stamp = Stamp { unit: NANOSECONDS.into(), unused: 0.into(), time: (micros * 1000).into() };
        for part in [object_header(kind, header_bytes, bytes).as_bytes(), stamp.as_bytes(), body, data] {
            self.objects.extend(part);
        }
        self.objects.resize(end, 0);
        self.header.objects = self.header.objects.get().saturating_add(1).into();
    }
}

impl Layout for Encoder {
    fn begin(&mut self, start: Timestamp, out: &mut Vec<u8>) {
        self.start = start.as_micros();
        out.extend(self.header());
    }

    fn push(&mut self, Entry { offset, channel, frame }: Entry<'_>, out: &mut Vec<u8>) {
        let (micros, length_code) = (offset.unsigned_abs(), length_code(frame));
        self.last_offset = self.last_offset.max(micros);
        match frame.kind() {
            Kind::Classic | Kind::Remote => {
                let flags = if frame.kind() == Kind::Remote { REMOTE } else { 0 };
                let (channel, id) = (u16::from(channel).into(), frame.id().word().into());
                let body = Message { channel, flags, length_code, id };
                self.object(kind::MESSAGE, micros, body.as_bytes(), frame.data(), 8);
            }
            Kind::Fd => {
                let body = FdMessage64 {
                    channel,
                    length_code,
                    length: frame.length() as u8,
                    id: frame.id().word().into(),
                    flags: vector_flags::of(frame).into(),
                    ..FdMessage64::new_zeroed()
                };
                let room = frame.length().next_multiple_of(4);
                self.object(kind::FD_MESSAGE_64, micros, body.as_bytes(), frame.data(), room);
            }
            Kind::Error => {
                let (channel, id) = (u16::from(channel).into(), frame.word().into());
                let mut body = ErrorExtended { channel, length_code, id, ..ErrorExtended::new_zeroed() };
                body.data[..frame.length()].copy_from_slice(frame.data());
                self.object(kind::ERROR_EXTENDED, micros, body.as_bytes(), &[], 0);
            }
        }
        if self.objects.len() + LARGEST_OBJECT_BYTES > CONTAINER_BYTES {
            self.flush(out);
        }
    }

    fn flush(&mut self, out: &mut Vec<u8>) {
        if self.objects.is_empty() {
            return;
        }
        let mut deflater = ZlibEncoder::new(Vec::new(), Compression::new(COMPRESSION_LEVEL.into()));
        let deflated = deflater.write_all(&self.objects).and_then(|()| deflater.finish());
        let deflated = deflated.expect("writing to memory cannot fail");
        let expanded_bytes = (self.objects.len() as u32).into();
        let container = Container { method: DEFLATED.into(), expanded_bytes, ..Container::new_zeroed() };
        let overhead = size_of::<ObjectHeader>() + size_of::<Container>();
        let bytes = overhead + deflated.len();
        let header = object_header(kind::CONTAINER, size_of::<ObjectHeader>(), bytes);
        // The format pads by the remainder itself, and not up to a multiple of four.
        let padding = &[0; 3][..bytes % 4];
        [header.as_bytes(), container.as_bytes(), &deflated, padding]
            .iter()
            .for_each(|part| out.extend(*part));
        self.header.file_bytes += (bytes + padding.len()) as u64;
        self.header.expanded_bytes += (overhead + self.objects.len()) as u64;
        self.objects.clear();
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Option<Vec<u8>> {
        self.flush(out);
        Some(self.header())
    }
}

fn object_header(kind: u32, header_bytes: usize, bytes: usize) -> ObjectHeader {
    ObjectHeader {
        magic: *OBJECT_MAGIC,
        header_bytes: (header_bytes as u16).into(),
        version: 1.into(),
        bytes: (bytes as u32).into(),
        kind: kind.into(),
    }
}

fn system_time(micros: u64) -> SystemTime {
    let time = Encoder::civil(Timestamp::from_micros(micros));
    let [month, weekday, day, hour, minute, second] = [
        time.month(),
        time.weekday().to_sunday_zero_offset(),
        time.day(),
        time.hour(),
        time.minute(),
        time.second(),
    ]
    .map(i16::from);
    [time.year(), month, weekday, day, hour, minute, second, time.millisecond()]
        .map(|part| (part as u16).into())
}
