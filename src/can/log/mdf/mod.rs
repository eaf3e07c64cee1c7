//! ASAM MDF 4 bus logs.
//!
//! A file is a graph of blocks. Its header lists data groups. Each has a stream of records and one or more channel
//! groups, which describe a kind of record: here a data frame, a remote frame or an error frame.

mod blocks;
mod fields;
mod groups;
mod read;
mod stream;
mod write;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(super) use read::Mdf;
pub(super) use write::Encoder;

const FINALISED: &[u8; 8] = b"MDF     ";
const UNFINALISED: &[u8; 8] = b"UnFinMF ";
const HEADER_ADDRESS: u64 = size_of::<Identification>() as u64;

pub(super) fn claims(magic: &[u8]) -> bool {
    [FINALISED, UNFINALISED].iter().any(|start| magic == &start[..4])
}

/// What a logger has left undone in an unfinalised file.
mod undone {
    pub const RECORD_COUNTS: u16 = 1;
    pub const LAST_DATA_LENGTH: u16 = 4;
    pub const VALUE_OFFSETS: u16 = 0x40;
}

/// Types of channel.
mod channel {
    pub const VARIABLE_LENGTH: u8 = 1;
    pub const MASTER: u8 = 2;
    pub const VIRTUAL_MASTER: u8 = 3;
    pub const VIRTUAL: u8 = 6;
}

/// Types of data. Each number's big-endian form is one more.
mod data {
    pub const UNSIGNED: u8 = 0;
    pub const SIGNED: u8 = 2;
    pub const FLOAT: u8 = 4;
    pub const BYTES: u8 = 10;
}

/// The names that the standard gives to the kinds of record.
const DATA_FRAME: &str = "CAN_DataFrame";
const REMOTE_FRAME: &str = "CAN_RemoteFrame";
const ERROR_FRAME: &str = "CAN_ErrorFrame";

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct Identification {
    magic: [u8; 8],
    version_text: [u8; 8],
    program: [u8; 8],
    unused: [u8; 4],
    version: U16,
    reserved: [u8; 30],
    undone: U16,
    custom_undone: U16,
}

/// The links follow, and then the block's own fields.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct BlockHeader {
    id: [u8; 4],
    reserved: U32,
    /// Counts this header.
    bytes: U64,
    links: U64,
}

/// Links: the next, the first channel, the name, the source, and two more.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ChannelGroupFields {
    record_id: U64,
    records: U64,
    flags: U16,
    path_separator: U16,
    reserved: U32,
    data_bytes: U32,
    invalidation_bytes: U32,
}

/// Links: the next, the first part, the name, the source, the conversion, the values, the unit and a comment.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ChannelFields {
    kind: u8,
    synchronisation: u8,
    data_type: u8,
    bit_offset: u8,
    byte_offset: U32,
    bits: U32,
    flags: U32,
    invalidation_and_limits: [u8; 56],
}
