//! Vector's BLF format: a file header, then containers, whose joined contents are a row of objects.

mod read;
mod write;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(super) use read::Blf;
pub(super) use write::Encoder;

pub(super) const MAGIC: &[u8; 4] = b"LOGG";
const OBJECT_MAGIC: &[u8; 4] = b"LOBJ";

/// Types of object.
mod kind {
    pub const MESSAGE: u32 = 1;
    pub const ERROR: u32 = 2;
    pub const CONTAINER: u32 = 10;
    pub const ERROR_EXTENDED: u32 = 73;
    pub const MESSAGE_2: u32 = 86;
    pub const FD_MESSAGE: u32 = 100;
    pub const FD_MESSAGE_64: u32 = 101;
    pub const FD_ERROR_64: u32 = 104;
    pub const RESTORE_POINTS: u32 = 115;
    pub const XL_MESSAGE: u32 = 139;
}

const STORED: u16 = 0;
const DEFLATED: u16 = 2;
const TEN_MICROSECONDS: u32 = 1;
const NANOSECONDS: u32 = 2;
/// In `Message::flags`.
const REMOTE: u8 = 0x80;

/// Year, month, day of the week, day, hour, minute, second and millisecond.
type SystemTime = [U16; 8];

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct FileHeader {
    magic: [u8; 4],
    header_bytes: U32,
    api_version: U32,
    application: u8,
    compression_level: u8,
    application_version: [u8; 2],
    file_bytes: U64,
    expanded_bytes: U64,
    objects: U32,
    application_build: U32,
    start: SystemTime,
    end: SystemTime,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ObjectHeader {
    magic: [u8; 4],
    /// Counts the `Stamp`, which a container lacks.
    header_bytes: U16,
    version: U16,
    /// Counts the header. Padding may follow.
    bytes: U32,
    kind: U32,
}

/// The same in both versions of the header.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Stamp {
    unit: U32,
    unused: U32,
    time: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Container {
    method: U16,
    unused: [u8; 6],
    expanded_bytes: U32,
    reserved: U32,
}

/// The data follows.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Message {
    channel: U16,
    flags: u8,
    length_code: u8,
    /// Bit 31 marks an extended id, here and in the other objects.
    id: U32,
}

/// Stands between a `Message` and its data in an `FD_MESSAGE`.
#[derive(FromBytes, KnownLayout, Immutable)]
#[repr(C)]
struct FdDetails {
    duration_and_bits: [u8; 5],
    /// From bit 0: FD, BRS and ESI.
    flags: u8,
    length: u8,
    reserved: [u8; 5],
}

/// The data follows.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct FdMessage64 {
    channel: u8,
    length_code: u8,
    length: u8,
    attempts: u8,
    id: U32,
    duration: U32,
    flags: U32,
    timing: [u8; 18],
    direction: u8,
    /// Where in the object more fields follow the data, or zero.
    extension: u8,
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ErrorExtended {
    channel: U16,
    details: [u8; 8],
    length_code: u8,
    duration: [u8; 5],
    id: U32,
    more_details: [u8; 4],
    data: [u8; 8],
}
