//! The bare relays: the least that a server can do and still carry the load's frames.
//!
//! Each is one thread that writes to a peer once per wake-up. It checks no frame, keeps no counter, ages
//! nothing and bounds no stream's queue. Every peer has one bus, on channel 0, so frames pass unchanged.

mod quic;
mod tcp;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::Result;
use crate::wire::{self, AGENT_NAME_BYTES, LIST_ENTRY_BYTES};

/// The first argument that makes this executable a relay. The transport and the address follow it.
pub const COMMAND: &str = "relay";
const PAGE_ENTRIES: usize = 16;

/// Serves until it is killed.
pub fn run(transport: &str, address: &str) -> Result {
    let address: SocketAddr = address.parse()?;
    match transport {
        "tcp" => tcp::serve(address),
        "quic" => quic::serve(address),
        _ => Err("a bare relay speaks tcp or quic".into()),
    }
}

/// Who reads whom. A bus has the key of its agent as its interface id.
#[derive(Default)]
struct Routes {
    names: BTreeMap<usize, Vec<u8>>,
    readers: Vec<Vec<usize>>,
    reading: BTreeMap<usize, usize>,
}

impl Routes {
    fn readers(&self, agent: usize) -> &[usize] {
        self.readers.get(agent).map_or(&[], Vec::as_slice)
    }

    fn answer(&mut self, peer: usize, message: &[u8], out: &mut Vec<u8>) {
        match message[0] {
            wire::HELLO if wire::u32_at(message, 8) & wire::EXTENDED != 0 => {
                wire::put(out, wire::WELCOME, 24, &[(4, &message[8..12])]);
            }
            wire::REGISTER => {
                self.names.insert(peer, message[4..][..AGENT_NAME_BYTES].to_vec());
                self.readers.resize(self.readers.len().max(peer + 1), Vec::new());
                wire::put(out, wire::REGISTER_ACK, 24, &[(5, &[1])]);
            }
            wire::LIST => self.list(wire::u32_at(message, 4) as usize, out),
            wire::OPEN => {
                let agent = wire::u32_at(message, 4) as usize;
                self.readers[agent].push(peer);
                self.reading.insert(peer, agent);
                wire::put(out, wire::OPEN_ACK, 12, &[(8, &message[4..8])]);
            }
            wire::PING => out.extend(wire::PONG),
            _ => {}
        }
    }

    fn list(&self, offset: usize, out: &mut Vec<u8>) {
        let mut entries = Vec::new();
        for (&agent, name) in self.names.iter().skip(offset).take(PAGE_ENTRIES) {
            entries.extend((agent as u32).to_le_bytes());
            entries.extend(name);
            entries.resize(entries.len().next_multiple_of(LIST_ENTRY_BYTES), 0);
        }
        let count = entries.len() / LIST_ENTRY_BYTES;
        let head = [count as u8, u8::from(offset + count < self.names.len())];
        wire::put(out, wire::LIST_REPLY, 8 + entries.len(), &[(4, &head), (8, &entries)]);
    }

    fn forget(&mut self, peer: usize) {
        if self.names.remove(&peer).is_some() {
            self.readers[peer].clear();
        }
        if let Some(agent) = self.reading.remove(&peer) {
            self.readers[agent].retain(|&reader| reader != peer);
        }
    }
}
