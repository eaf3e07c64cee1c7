//! Wireshark's pcap and pcapng formats, with SocketCAN frames in them.

mod packet;
mod read;
mod write;

pub(super) use read::{Pcap, Pcapng};
pub(super) use write::Encoder;

/// How a pcapng file begins, which is the type of its first block.
pub(super) const PCAPNG_MAGIC: [u8; 4] = block::SECTION.to_le_bytes();
const BYTE_ORDER_MARK: u32 = 0x1A2B_3C4D;
const MAX_INTERFACES: usize = 4096;

/// Types of pcapng block.
mod block {
    pub const SECTION: u32 = 0x0A0D_0D0A;
    pub const INTERFACE: u32 = 1;
    pub const OLD_PACKET: u32 = 2;
    pub const SIMPLE_PACKET: u32 = 3;
    pub const PACKET: u32 = 6;
}

/// Options of an interface block.
mod option {
    pub const NAME: u16 = 2;
    pub const RESOLUTION: u16 = 9;
    pub const OFFSET: u16 = 14;
}

#[derive(Clone, Copy)]
enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    /// The order in which `bytes` read as `mark`.
    fn of(bytes: &[u8], mark: u32) -> Option<Self> {
        [Self::Little, Self::Big].into_iter().find(|order| order.u32(bytes, 0) == Some(mark))
    }

    fn little<const N: usize>(self, bytes: &[u8], at: usize) -> Option<[u8; N]> {
        let mut field = *bytes.get(at..)?.first_chunk::<N>()?;
        if matches!(self, Self::Big) {
            field.reverse();
        }
        Some(field)
    }

    fn u16(self, bytes: &[u8], at: usize) -> Option<u16> {
        self.little(bytes, at).map(u16::from_le_bytes)
    }

    fn u32(self, bytes: &[u8], at: usize) -> Option<u32> {
        self.little(bytes, at).map(u32::from_le_bytes)
    }
}
