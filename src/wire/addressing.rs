//! The ISO-TP fields that transactions and sockets share.

use zerocopy::little_endian::U32;

use super::flags;
use crate::can::isotp::{Fd, Options};
use crate::can::{EXTENDED_FLAG, Id};

/// The id in a word that has no other flag than "extended".
pub(super) fn id_from(word: U32) -> Option<Id> {
    Id::new(word.get() & !EXTENDED_FLAG, word.get() & EXTENDED_FLAG != 0).ok()
}

layout!(
    /// How frames are made, as in TXN_TEMPLATE.
    Addressing, 7, {
        flags: u8,
        send_address: u8,
        receive_address: u8,
        padding: u8,
        frame_bytes: u8,
        block_size: u8,
        separation: u8,
    }
);

impl Addressing {
    const PAD: u8 = 1;
    const ADDRESSED: u8 = 1 << 1;
    const FD: u8 = 1 << 2;
    const BIT_RATE_SWITCH: u8 = 1 << 3;

    pub(super) fn new(options: &Options) -> Self {
        Self {
            flags: flags(&[
                (options.send_padding.is_some(), Self::PAD),
                (options.send_address.is_some(), Self::ADDRESSED),
                (options.fd.is_some(), Self::FD),
                (options.fd.is_some_and(|fd| fd.bit_rate_switch), Self::BIT_RATE_SWITCH),
            ]),
            send_address: options.send_address.unwrap_or_default(),
            receive_address: options.receive_address.unwrap_or_default(),
            padding: options.send_padding.unwrap_or_default(),
            frame_bytes: options.fd.map_or(8, Fd::frame_bytes),
            block_size: options.block_size,
            separation: options.separation,
        }
    }

    pub(super) fn to_options(self) -> Option<Options> {
        let has = |flag| self.flags & flag != 0;
        let fd =
            if has(Self::FD) { Some(Fd::new(self.frame_bytes, has(Self::BIT_RATE_SWITCH))?) } else { None };
        Some(Options {
            block_size: self.block_size,
            separation: self.separation,
            send_address: has(Self::ADDRESSED).then_some(self.send_address),
            receive_address: has(Self::ADDRESSED).then_some(self.receive_address),
            send_padding: has(Self::PAD).then_some(self.padding),
            fd,
            ..Options::default()
        })
    }
}
