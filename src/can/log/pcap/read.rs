//! Reading pcap and pcapng, in either byte order.

use std::sync::Arc;

use super::{BYTE_ORDER_MARK, ByteOrder, MAX_INTERFACES, block, option, packet};
use crate::can::log::error::{Cause, Fault};
use crate::can::log::input::{Input, check_size};
use crate::can::log::source::{Entry, Source, Warnings};

/// The magic numbers of pcap, and how many of its fractions of a second make a microsecond.
const RESOLUTIONS: [(u32, u32); 2] = [(0xA1B2_C3D4, 1), (0xA1B2_3C4D, 1000)];
const MAX_NAME_BYTES: usize = 255;

fn foreign_capture(link_type: u16) -> Fault {
    Fault::invalid(format!(
        "it is a capture of link type {link_type}, and not of SocketCAN frames; capture on a CAN interface"
    ))
}

pub(in crate::can::log) struct Pcap {
    input: Input,
    order: ByteOrder,
    ticks_per_micro: u32,
    link_type: u16,
    packet: Vec<u8>,
}

impl Pcap {
    pub(in crate::can::log) fn claims(magic: &[u8]) -> bool {
        Self::dialect(magic).is_some()
    }

    fn dialect(magic: &[u8]) -> Option<(ByteOrder, u32)> {
        RESOLUTIONS.into_iter().find_map(|(mark, ticks)| Some((ByteOrder::of(magic, mark)?, ticks)))
    }

    pub(in crate::can::log) fn new(mut input: Input) -> Result<Self, Fault> {
        let header: [u8; 24] = input.take_value()?;
        let (order, ticks_per_micro) =
            Self::dialect(&header).ok_or_else(|| input.damaged("this is not pcap"))?;
        let link_type = order.u32(&header, 20).unwrap_or_default() as u16;
        if !packet::may_hold_frames(link_type) {
            return Err(foreign_capture(link_type));
        }
        Ok(Self { input, order, ticks_per_micro, link_type, packet: Vec::new() })
    }
}

impl Source for Pcap {
    fn next(&mut self, _: &mut Warnings) -> Result<Option<Entry>, Fault> {
        if self.input.is_at_end()? {
            return Ok(None);
        }
        let header: [u8; 16] = self.input.take_value()?;
        let [seconds, ticks, length] = [0, 4, 8].map(|at| self.order.u32(&header, at).unwrap_or_default());
        self.input.take_bytes(check_size("a packet", length.into())?, &mut self.packet)?;
        let time = i64::from(seconds) * 1_000_000 + i64::from(ticks / self.ticks_per_micro);
        Ok(Some(packet::parse(self.link_type, self.order, &self.packet, Some(time), None)?))
    }
}

pub(in crate::can::log) struct Pcapng {
    input: Input,
    order: ByteOrder,
    /// Those of the current section.
    interfaces: Vec<Interface>,
    has_can_interface: bool,
    body: Vec<u8>,
}

struct Interface {
    link_type: u16,
    name: Arc<str>,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Pcapng {
    pub(in crate::can::log) fn new(input: Input) -> Self {
        Self {
            input,
            order: ByteOrder::Little,
            interfaces: Vec::new(),
            has_can_interface: false,
            body: Vec::new(),
        }
    }

    /// Reads a block into `body`, and gives its type.
    fn read_block(&mut self) -> Result<u32, Fault> {
        let header: [u8; 8] = self.input.take_value()?;
        let kind = self.order.u32(&header, 0).unwrap_or_default();
        let mut taken = header.len();
        if kind == block::SECTION {
            let mark: [u8; 4] = self.input.take_value()?;
            let order = ByteOrder::of(&mark, BYTE_ORDER_MARK);
            self.order = order.ok_or_else(|| self.input.damaged("a section has no byte-order mark"))?;
            self.interfaces.clear();
            taken += mark.len();
        }
        let length = self.order.u32(&header, 4).unwrap_or_default();
        self.input.take_bytes(check_size("a block", length.into())?.saturating_sub(taken), &mut self.body)?;
        match self.body.len().checked_sub(4).filter(|&end| self.order.u32(&self.body, end) == Some(length)) {
            Some(end) => self.body.truncate(end),
            None => return Err(self.input.damaged("the two lengths of a block differ")),
        }
        Ok(kind)
    }

    fn interface(&self) -> Option<Interface> {
        let (order, number) = (self.order, self.interfaces.len());
        let mut interface = Interface {
            link_type: order.u16(&self.body, 0)?,
            name: format!("can{number}").into(),
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut options = self.body.get(8..)?;
        while let Some((code, length)) = order.u16(options, 0).zip(order.u16(options, 2).map(usize::from)) {
            match (code, options.get(4..4 + length)?) {
                (option::NAME, name) => {
                    let name = String::from_utf8_lossy(&name[..length.min(MAX_NAME_BYTES)]);
                    interface.name = name.trim_end_matches('\0').into();
                }
                (option::RESOLUTION, &[power]) => {
                    let base: u128 = if power & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.checked_pow((power & 0x7F).into())?;
                }
                (option::OFFSET, value) => {
                    interface.offset_seconds = i64::from_le_bytes(order.little(value, 0)?)
                }
                _ => {}
            }
            options = options.get(4 + length.next_multiple_of(4)..).unwrap_or_default();
        }
        Some(interface)
    }

    fn add_interface(&mut self) -> Result<(), Fault> {
        let mut interface =
            self.interface().ok_or_else(|| self.input.damaged("an interface is malformed"))?;
        if self.interfaces.len() == MAX_INTERFACES {
            return Err(Fault::invalid(format!("it claims more than {MAX_INTERFACES} interfaces")));
        }
        // Captures that were merged may each have had a `can0`.
        if self.interfaces.iter().any(|earlier| earlier.name == interface.name) {
            interface.name = format!("{}.{}", interface.name, self.interfaces.len()).into();
        }
        self.has_can_interface |= packet::may_hold_frames(interface.link_type);
        self.interfaces.push(interface);
        Ok(())
    }

    fn packet(&self, kind: u32) -> Result<Entry, Cause> {
        let word = |at| self.order.u32(&self.body, at).ok_or(Cause::TooShort);
        let (number, ticks, length, start) = if kind == block::SIMPLE_PACKET {
            (0, None, word(0)?, 4)
        } else {
            let number = if kind == block::PACKET {
                word(0)?
            } else {
                self.order.u16(&self.body, 0).unwrap_or(0).into()
            };
            (number, Some(u128::from(word(4)?) << 32 | u128::from(word(8)?)), word(12)?, 20)
        };
        let interface = self.interfaces.get(number as usize);
        let interface = interface.ok_or_else(|| Cause::Other(format!("there is no interface {number}")))?;
        let time = ticks.map(|ticks| {
            let micros = i64::try_from(ticks * 1_000_000 / interface.ticks_per_second).unwrap_or(i64::MAX);
            micros.saturating_add(interface.offset_seconds.saturating_mul(1_000_000))
        });
        let packet =
            self.body.get(start..).and_then(|rest| rest.get(..length as usize)).ok_or(Cause::TooShort)?;
        packet::parse(interface.link_type, self.order, packet, time, Some(interface.name.clone()))
    }
}

impl Source for Pcapng {
    fn next(&mut self, _: &mut Warnings) -> Result<Option<Entry>, Fault> {
        if self.input.is_at_end()? {
            return match self.interfaces.first() {
                Some(first) if !self.has_can_interface => Err(foreign_capture(first.link_type)),
                _ => Ok(None),
            };
        }
        Ok(Some(match self.read_block()? {
            block::INTERFACE => self.add_interface().map(|()| Entry::Nothing)?,
            kind @ (block::PACKET | block::OLD_PACKET | block::SIMPLE_PACKET) => self.packet(kind)?,
            _ => Entry::Nothing,
        }))
    }
}
