//! SAE J1939: what a 29-bit id says, and messages that span several frames.
//!
//! ```
//! use canhub::can::{Id, j1939::Header};
//!
//! let header = Header::of(Id::extended(0x0CF0_0417)?).ok_or("not extended")?;
//! assert_eq!((header.pgn.value(), header.source, header.destination), (61444, 0x17, 0xFF));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg(test)]
mod tests;
mod transport;

use std::fmt;

use super::{EXTENDED_FLAG, Filter, Id};

#[cfg(any(test, fuzzing))]
pub(crate) use transport::fuzz;
pub(crate) use transport::{Reassembler, TRANSPORT_GROUPS};

/// The destination that stands for every node.
pub const GLOBAL_ADDRESS: u8 = 0xFF;
/// The source of a node without an address. DBC files use it for a message that any node may send.
pub const NULL_ADDRESS: u8 = 0xFE;

/// A parameter group number, which tells what a message is whoever sends it. It displays in decimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct Pgn(u32);

impl Pgn {
    /// From the two page bits, the PDU format and the PDU specific byte. In PDU1 the last is no part of it.
    const fn from_bits(bits: u32) -> Self {
        let whole = Self(bits & 0x3_FFFF);
        if whole.is_addressed() { Self(whole.0 & !0xFF) } else { whole }
    }

    /// The number, of 18 bits.
    pub const fn value(self) -> u32 {
        self.0
    }

    /// Whether the group's ids hold a destination (PDU1).
    pub const fn is_addressed(self) -> bool {
        (self.0 >> 8) & 0xFF < 0xF0
    }

    /// Passes the group's frames at any priority, from any source and to any destination.
    pub const fn filter(self) -> Filter {
        Filter::new(
            EXTENDED_FLAG | self.0 << 8,
            EXTENDED_FLAG | if self.is_addressed() { 0x03FF_0000 } else { 0x03FF_FF00 },
        )
    }
}

impl fmt::Display for Pgn {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// What a message is, and between whom.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[non_exhaustive]
pub struct Header {
    /// The parameter group.
    pub pgn: Pgn,
    /// The sender's address.
    pub source: u8,
    /// The receiver's address, or [`GLOBAL_ADDRESS`].
    pub destination: u8,
}

impl Header {
    /// What an extended id says. A standard id has no header.
    pub fn of(id: Id) -> Option<Self> {
        let [source, specific, ..] = id.value().to_le_bytes();
        let pgn = Pgn::from_bits(id.value() >> 8);
        let destination = if pgn.is_addressed() { specific } else { GLOBAL_ADDRESS };
        id.is_extended().then_some(Self { pgn, source, destination })
    }
}
