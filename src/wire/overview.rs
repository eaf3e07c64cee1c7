//! How many buses are, for a client that opens none of them. These go only to a peer with `capability::LOOKUP`.

use zerocopy::little_endian::{U32, U64};

use super::Text;
use super::settings::InfoBlock;

message!(
    /// Asks for up to `pages` pages of `OverviewEntry`, from the bus numbered `first` on.
    Overview = 0xB0, 12, { first: U32, pages: u8, reserved: [u8; 3] }
);

impl Overview {
    pub(crate) const MAX_PAGES: u8 = 16;
}

entry!(
    /// Of a bus that the asker may not read, all from `flags` on is zero.
    OverviewEntry = 0xB1, 308, {
        id: U32,
        agent: Text<128>,
        interface: Text<16>,
        flags: u8,
        /// Of the agent, as in the admin plane; 0 for a bus that has no agent.
        transport: u8,
        reserved: [u8; 2],
        readers: U32,
        frames: U64,
        tx_dropped: U64,
        /// Both ways, on the agent's present connection.
        link_bytes: U64,
        round_trip_micros: U32,
        info: InfoBlock,
    }
);

impl OverviewEntry {
    pub(crate) const READABLE: u8 = 1;
    pub(crate) const UP: u8 = 1 << 1;
    /// `link_bytes` and `round_trip_micros` count.
    pub(crate) const MEASURED: u8 = 1 << 2;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Message, encode_page};

    #[test]
    fn the_layouts_are_as_documented() {
        let mut out = Vec::new();
        Overview { first: 0x0102.into(), pages: 16, reserved: [0; 3] }.encode(&mut out);
        assert_eq!(out, [0xB0, 0, 8, 0, 2, 1, 0, 0, 16, 0, 0, 0]);

        let entry = OverviewEntry {
            id: 1.into(),
            agent: Text::new("a"),
            interface: Text::new("i"),
            flags: 7,
            transport: 4,
            readers: 2.into(),
            frames: 3.into(),
            tx_dropped: 5.into(),
            link_bytes: 6.into(),
            round_trip_micros: 8.into(),
            ..OverviewEntry::default()
        };
        out.clear();
        encode_page([entry].into_iter(), &mut out);
        assert_eq!(out[..8], [0xB1, 0, 0x38, 1, 1, 0, 0, 0]);
        let fields = [0, 4, 132, 148, 149, 152, 156, 164, 172, 180].map(|offset| out[8 + offset]);
        assert_eq!(fields, [1, b'a', b'i', 7, 4, 2, 3, 5, 6, 8]);
    }
}
