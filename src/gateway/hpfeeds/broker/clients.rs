//! The broker's clients, and the bytes that wait for each.

use std::collections::{HashSet, VecDeque};
use std::ops::{Index, IndexMut};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use slab::Slab;

use crate::gateway::hpfeeds::users::User;

/// Used again once its client has been removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ClientId(pub(crate) usize);

pub(super) struct Login {
    pub(super) ident: String,
    pub(super) user: Arc<User>,
}

pub(super) enum Stage {
    Greeted {
        deadline: Instant,
    },
    LoggedIn(Rc<Login>),
    /// It has until the deadline to read why. What it sends is ignored.
    Expelled {
        deadline: Instant,
    },
}

pub(super) struct Client {
    pub(super) address: String,
    pub(super) nonce: [u8; 4],
    pub(super) stage: Stage,
    pub(super) channels: HashSet<Rc<str>>,
    /// The start of a message whose end has not come.
    pub(super) partial: Vec<u8>,
    output: VecDeque<u8>,
    touched: bool,
}

impl Client {
    pub(super) fn login(&self) -> Option<&Rc<Login>> {
        if let Stage::LoggedIn(login) = &self.stage { Some(login) } else { None }
    }

    pub(super) fn is_expelled(&self) -> bool {
        matches!(self.stage, Stage::Expelled { .. })
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.stage {
            Stage::Greeted { deadline } | Stage::Expelled { deadline } => Some(deadline),
            Stage::LoggedIn(_) => None,
        }
    }

    pub(super) fn backlog(&self) -> usize {
        self.output.len()
    }
}

#[derive(Default)]
pub(super) struct Clients {
    all: Slab<Client>,
    /// Those that may have something to write, each once.
    touched: VecDeque<ClientId>,
    total_backlog: usize,
}

impl Clients {
    pub(super) fn insert(&mut self, address: String, nonce: [u8; 4], stage: Stage) -> ClientId {
        let (channels, partial, output) = Default::default();
        ClientId(self.all.insert(Client { address, nonce, stage, channels, partial, output, touched: false }))
    }

    pub(super) fn remove(&mut self, id: ClientId) {
        self.discard_output(id);
        if self.all.remove(id.0).touched {
            self.touched.retain(|other| *other != id);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        self.all.iter().map(|(key, client)| (ClientId(key), client))
    }

    pub(super) fn total_backlog(&self) -> usize {
        self.total_backlog
    }

    pub(super) fn queue(&mut self, id: ClientId, bytes: &[u8]) {
        self[id].output.extend(bytes);
        self.total_backlog += bytes.len();
        self.touch(id);
    }

    pub(super) fn discard_output(&mut self, id: ClientId) {
        self.total_backlog -= std::mem::take(&mut self[id].output).len();
    }

    pub(super) fn touch(&mut self, id: ClientId) {
        if !std::mem::replace(&mut self[id].touched, true) {
            self.touched.push_back(id);
        }
    }

    pub(super) fn next_touched(&mut self) -> Option<ClientId> {
        let id = self.touched.pop_front()?;
        self[id].touched = false;
        Some(id)
    }

    pub(super) fn touched_count(&self) -> usize {
        self.touched.len()
    }

    pub(super) fn write(&mut self, id: ClientId, write: impl FnOnce(&mut VecDeque<u8>)) {
        let before = self[id].backlog();
        write(&mut self[id].output);
        self.total_backlog -= before - self[id].backlog();
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    fn index(&self, id: ClientId) -> &Client {
        &self.all[id.0]
    }
}

impl IndexMut<ClientId> for Clients {
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        &mut self.all[id.0]
    }
}
