//! The transport protocol of J1939-21, as a listener sees it: BAM and RTS/CTS transfers.

use std::collections::BTreeMap;

use super::{GLOBAL_ADDRESS, Header, Pgn};
use crate::can::Timestamp;

/// TP.CM and TP.DT.
const CONNECTION: Pgn = Pgn(0xEC00);
const DATA: Pgn = Pgn(0xEB00);
pub(crate) const TRANSPORT_GROUPS: [Pgn; 2] = [CONNECTION, DATA];

/// The first byte of TP.CM.
const REQUEST_TO_SEND: u8 = 16;
const CLEAR_TO_SEND: u8 = 17;
const END_OF_MESSAGE: u8 = 19;
const BROADCAST: u8 = 32;
const ABORT: u8 = 255;

const PACKET_BYTES: usize = 7;
/// Enough for every address to broadcast at once. Each holds at most 255 packets, or 1,785 bytes.
pub(super) const MAX_TRANSFERS: usize = 256;
/// The longest silences that the standard allows: T1, and T2 or T3.
const BROADCAST_TIMEOUT_MICROS: u64 = 750_000;
const CONNECTION_TIMEOUT_MICROS: u64 = 1_250_000;

/// A sender has one transfer at a time to each destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Route {
    source: u8,
    destination: u8,
}

#[derive(Debug)]
struct Transfer {
    pgn: Pgn,
    /// Nobody can ask for a packet of a broadcast again.
    is_broadcast: bool,
    data: Vec<u8>,
    /// For each packet, whether it has come.
    received: Vec<bool>,
    /// The number of the packet before the one that is due. Packets count from 1.
    previous: u8,
    heard_at: Option<Timestamp>,
}

/// Puts together the long messages of one bus. It never gives one with a hole, or made of two.
#[derive(Debug, Default)]
pub(crate) struct Reassembler {
    transfers: BTreeMap<Route, Transfer>,
    finished: Vec<u8>,
    incomplete: u64,
}

impl Reassembler {
    /// The message that this frame completes, if it does. Frames without a time never time out.
    pub(crate) fn handle_frame(
        &mut self,
        header: Header,
        data: &[u8],
        time: Option<Timestamp>,
    ) -> Option<(Header, &[u8])> {
        let route = Route { source: header.source, destination: header.destination };
        match (header.pgn, data) {
            (CONNECTION, _) => self.handle_control(route, *data.first_chunk()?, time),
            (DATA, [number, bytes @ ..]) => {
                let pgn = self.handle_packet(route, *number, bytes, time)?;
                return Some((Header { pgn, ..header }, &self.finished));
            }
            _ => {}
        }
        None
    }

    /// Gives up every transfer, since frames of the bus were lost.
    pub(crate) fn interrupt(&mut self) {
        self.incomplete += std::mem::take(&mut self.transfers).len() as u64;
    }

    /// How many transfers were announced and then given up.
    pub(crate) fn incomplete(&self) -> u64 {
        self.incomplete
    }

    fn handle_control(&mut self, route: Route, data: [u8; 8], time: Option<Timestamp>) {
        let pgn = Pgn::from_bits(u32::from_le_bytes([data[5], data[6], data[7], 0]));
        let back = Route { source: route.destination, destination: route.source };
        match data[0] {
            control @ (REQUEST_TO_SEND | BROADCAST) => {
                let (size, packets) = (usize::from(u16::from_le_bytes([data[1], data[2]])), data[3].into());
                self.abandon(route);
                if size == 0 || size.div_ceil(PACKET_BYTES) != packets {
                    self.incomplete += 1;
                    return;
                }
                self.make_room();
                let transfer = Transfer {
                    pgn,
                    is_broadcast: control == BROADCAST || route.destination == GLOBAL_ADDRESS,
                    data: vec![0; size],
                    received: vec![false; packets],
                    previous: 0,
                    heard_at: time,
                };
                self.transfers.insert(route, transfer);
            }
            CLEAR_TO_SEND => match self.resume(back, time) {
                Some(transfer) if transfer.pgn != pgn => self.abandon(back),
                // Asking for no packets only keeps the connection open.
                Some(transfer) if data[1] > 0 => transfer.previous = data[2].saturating_sub(1),
                _ => {}
            },
            // The receiver has all of it, so what is still missing here will not come.
            END_OF_MESSAGE => self.abandon(back),
            // Either end may abort.
            ABORT => {
                for route in [route, back] {
                    if self.transfers.get(&route).is_some_and(|transfer| transfer.pgn == pgn) {
                        self.abandon(route);
                    }
                }
            }
            _ => {}
        }
    }

    /// Tells the group if the packet was the last one missing. The message is then in `finished`.
    fn handle_packet(
        &mut self,
        route: Route,
        number: u8,
        bytes: &[u8],
        time: Option<Timestamp>,
    ) -> Option<Pgn> {
        let transfer = self.resume(route, time)?;
        if transfer.store(number, bytes).is_none() {
            self.abandon(route);
            return None;
        }
        if transfer.received.contains(&false) {
            return None;
        }
        let Transfer { pgn, data, .. } = self.transfers.remove(&route)?;
        self.finished = data;
        Some(pgn)
    }

    /// The transfer on `route`, unless it has been silent for too long.
    fn resume(&mut self, route: Route, time: Option<Timestamp>) -> Option<&mut Transfer> {
        let transfer = self.transfers.get_mut(&route)?;
        let timeout =
            if transfer.is_broadcast { BROADCAST_TIMEOUT_MICROS } else { CONNECTION_TIMEOUT_MICROS };
        if let (Some(before), Some(now)) = (std::mem::replace(&mut transfer.heard_at, time), time)
            && before.as_micros().abs_diff(now.as_micros()) > timeout
        {
            self.abandon(route);
        }
        self.transfers.get_mut(&route)
    }

    fn make_room(&mut self) {
        if self.transfers.len() >= MAX_TRANSFERS
            && let Some((&oldest, _)) = self.transfers.iter().min_by_key(|(_, transfer)| transfer.heard_at)
        {
            self.abandon(oldest);
        }
    }

    fn abandon(&mut self, route: Route) {
        self.incomplete += u64::from(self.transfers.remove(&route).is_some());
    }
}

impl Transfer {
    /// `None` if the packet cannot belong to this transfer.
    fn store(&mut self, number: u8, bytes: &[u8]) -> Option<()> {
        let index = usize::from(number.checked_sub(1)?);
        let place = self.data.chunks_mut(PACKET_BYTES).nth(index)?;
        let bytes = bytes.get(..place.len())?;
        match number.checked_sub(self.previous)? {
            // CAN delivers a frame twice after an error in its last bit.
            0 if self.received[index] && place == bytes => {}
            1 => {}
            // The receiver may have missed the same packets, and will then ask for them.
            2.. if !self.is_broadcast => {}
            _ => return None,
        }
        place.copy_from_slice(bytes);
        (self.received[index], self.previous) = (true, number);
        Some(())
    }
}

/// Takes `input` as frames of eleven bytes: kind, length and delay; source; destination; and the data.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let (mut reassembler, mut micros) = (Reassembler::default(), 0);
    let (mut announced, mut finished) = (0, 0);
    for [choice, source, destination, data @ ..] in input.as_chunks::<11>().0 {
        let pgn = if choice & 1 == 0 { CONNECTION } else { DATA };
        let data = &data[..8 - usize::from(choice >> 1 & 7)];
        micros += u64::from(choice >> 4) * 100_000;
        announced += u64::from(
            pgn == CONNECTION && matches!(data, [REQUEST_TO_SEND | BROADCAST, _, _, _, _, _, _, _]),
        );
        let header = Header { pgn, source: *source, destination: *destination };
        if let Some((_, message)) =
            reassembler.handle_frame(header, data, Some(Timestamp::from_micros(micros)))
        {
            assert!((1..=255 * PACKET_BYTES).contains(&message.len()));
            finished += 1;
        }
        assert!(reassembler.transfers.len() <= MAX_TRANSFERS);
    }
    reassembler.interrupt();
    assert_eq!(finished + reassembler.incomplete(), announced, "each transfer is finished or counted");
}
