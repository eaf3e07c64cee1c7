//! The can-hub protocol, as any hub speaks it.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use super::{Deliver, Dialect, Envelope, Role};
use crate::Result;
use crate::wire::{self, AGENT_NAME_BYTES, HEADER_BYTES, LIST_ENTRY_BYTES};

const AGENT: u8 = 1;
const CLIENT: u8 = 2;

/// What the peers of one load share.
pub struct Directory {
    /// Begins each agent's name.
    prefix: String,
    capabilities: u32,
    /// Interface ids by agent name, as the first client has listed them.
    ids: RefCell<HashMap<String, u32>>,
}

impl Directory {
    pub fn new(prefix: String, offers_packing: bool) -> Self {
        let capabilities = if offers_packing { wire::PACKED | wire::EXTENDED } else { 0 };
        Self { prefix, capabilities, ids: RefCell::default() }
    }
}

pub struct CanHub {
    role: Role,
    directory: Rc<Directory>,
    listed: u16,
    channel: u8,
    is_ready: bool,
    may_pack: bool,
}

impl CanHub {
    pub fn new(role: Role, directory: Rc<Directory>) -> Self {
        Self { role, directory, listed: 0, channel: 0, is_ready: false, may_pack: false }
    }

    fn agent_name(&self) -> String {
        format!("{}-{}", self.directory.prefix, self.role.topic())
    }

    /// Asks for the bus if its id is known, and tells whether it is.
    fn open(&self, out: &mut Vec<u8>) -> bool {
        let id = self.directory.ids.borrow().get(&self.agent_name()).copied();
        id.inspect(|id| wire::put(out, wire::OPEN, 12, &[(4, &id.to_le_bytes())])).is_some()
    }

    fn list(&self, out: &mut Vec<u8>) {
        wire::put(out, wire::LIST, 8, &[(4, &self.listed.to_le_bytes())]);
    }

    fn handle_control(&mut self, message: &[u8], out: &mut Vec<u8>) -> Result {
        match (message[0], &message[HEADER_BYTES..]) {
            (wire::WELCOME, _) => self.may_pack = wire::u32_at(message, 4) & wire::PACKED != 0,
            (wire::REGISTER_ACK, &[0, _, _, _, channel, ..]) => {
                (self.channel, self.is_ready) = (channel, true)
            }
            (wire::OPEN_ACK, [0, ..]) => self.is_ready = true,
            (wire::REGISTER_ACK, [status, ..]) => return Err(format!("REGISTER got status {status}").into()),
            (wire::OPEN_ACK, [status, ..]) => return Err(format!("OPEN got status {status}").into()),
            (wire::LIST_REPLY, [_, flags, _, _, entries @ ..]) => {
                self.handle_page(entries, flags & 1 != 0, out)?
            }
            (wire::ERROR, [_, _, _, _, detail @ ..]) => {
                return Err(format!("the hub says: {}", wire::text(detail)).into());
            }
            (wire::PING, _) if message == wire::PONG => self.is_ready |= self.role == Role::Visitor,
            (wire::PING, _) => out.extend(wire::PONG),
            _ => {}
        }
        Ok(())
    }

    fn handle_page(&mut self, entries: &[u8], has_more: bool, out: &mut Vec<u8>) -> Result {
        for entry in entries.chunks_exact(LIST_ENTRY_BYTES) {
            let name = wire::text(&entry[4..][..AGENT_NAME_BYTES]);
            self.directory.ids.borrow_mut().insert(name, wire::u32_at(entry, 0));
            self.listed = self.listed.saturating_add(1);
        }
        if has_more {
            self.list(out);
        } else if !self.open(out) {
            return Err(format!("the hub does not list {}", self.agent_name()).into());
        }
        Ok(())
    }
}

impl Dialect for CanHub {
    fn greet(&mut self, out: &mut Vec<u8>) {
        let role = if matches!(self.role, Role::Agent { .. }) { AGENT } else { CLIENT };
        wire::put(out, wire::HELLO, 76, &[(5, &[role]), (8, &self.directory.capabilities.to_le_bytes())]);
        match self.role {
            Role::Agent { .. } => {
                let name = self.agent_name();
                wire::put(out, wire::REGISTER, 392, &[(4, name.as_bytes()), (132, &[1]), (136, b"can0")]);
            }
            Role::Client { .. } if self.open(out) => {}
            Role::Client { .. } => self.list(out),
            Role::Visitor => self.keep_alive(out),
        }
    }

    fn read(&mut self, input: &[u8], out: &mut Vec<u8>, deliver: Deliver<'_>) -> Result<usize> {
        let mut used = 0;
        while let Some((run, length)) = wire::first_run(&input[used..]) {
            used += run.len();
            match run[0] {
                wire::FRAME => run.chunks_exact(length).for_each(&mut *deliver),
                _ => run.chunks_exact(length).try_for_each(|message| self.handle_control(message, out))?,
            }
        }
        Ok(used)
    }

    fn is_ready(&self) -> bool {
        self.is_ready
    }

    fn envelope(&self) -> Envelope {
        Envelope { channel: self.channel, ..Envelope::default() }
    }

    fn keep_alive(&self, out: &mut Vec<u8>) {
        wire::put(out, wire::PING, HEADER_BYTES, &[]);
    }

    fn may_pack(&self) -> bool {
        self.may_pack
    }
}
