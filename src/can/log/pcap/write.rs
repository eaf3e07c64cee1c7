//! Writing pcapng, which has no trailer: it is a whole file after every block.

use std::io;

use foldhash::{HashMap, HashMapExt};

use super::{BYTE_ORDER_MARK, MAX_INTERFACES, block, option, packet};
use crate::can::{Frame, Timestamp};

const MAX_NAME_BYTES: usize = 255;

pub(in crate::can::log) struct Encoder {
    /// Those that have been described, and their numbers.
    interfaces: HashMap<String, u32>,
}

impl Encoder {
    pub(in crate::can::log) fn new(out: &mut Vec<u8>) -> Self {
        let (version, unknown_length) = (1, u32::MAX);
        write_block(block::SECTION, &[BYTE_ORDER_MARK, version, unknown_length, unknown_length], &[], out);
        Self { interfaces: HashMap::new() }
    }

    pub(in crate::can::log) fn push(
        &mut self,
        time: Timestamp,
        interface: &str,
        frame: &Frame,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let number = match self.interfaces.get(interface) {
            Some(&number) => number,
            None => self.describe(interface, out)?,
        };
        let mut buffer = [0; packet::FD_BYTES];
        let packet = packet::encode(frame, &mut buffer);
        let (micros, length) = (time.as_micros(), packet.len() as u32);
        write_block(
            block::PACKET,
            &[number, (micros >> 32) as u32, micros as u32, length, length],
            packet,
            out,
        );
        Ok(())
    }

    /// Times are in microseconds unless an option says otherwise.
    fn describe(&mut self, interface: &str, out: &mut Vec<u8>) -> io::Result<u32> {
        if self.interfaces.len() == MAX_INTERFACES {
            let reason =
                format!("pcapng is written for at most {MAX_INTERFACES} interfaces; use csv or json");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
        }
        let end = (0..=MAX_NAME_BYTES).rfind(|&end| interface.is_char_boundary(end)).unwrap_or(0);
        let mut options = Vec::new();
        if end > 0 {
            options.extend([option::NAME, end as u16].map(u16::to_le_bytes).as_flattened());
            options.extend(&interface.as_bytes()[..end]);
            // Four more zeros end the options.
            options.resize(options.len().next_multiple_of(4) + 4, 0);
        }
        write_block(block::INTERFACE, &[packet::SOCKETCAN.into(), packet::FD_BYTES as u32], &options, out);
        let number = self.interfaces.len() as u32;
        self.interfaces.insert(interface.to_owned(), number);
        Ok(number)
    }
}

/// `rest` is a multiple of four bytes.
fn write_block(kind: u32, words: &[u32], rest: &[u8], out: &mut Vec<u8>) {
    let length = (12 + 4 * words.len() + rest.len()) as u32;
    [kind, length].iter().chain(words).for_each(|word| out.extend(word.to_le_bytes()));
    out.extend(rest);
    out.extend(length.to_le_bytes());
}
