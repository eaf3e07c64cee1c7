//! A peer's outstanding requests. Work on several may be under way, and their replies keep their order.

use std::collections::VecDeque;

use crate::net::server::PeerId;

const MAX_BYTES: usize = 256 << 10;
/// What an entry counts for at least, since it takes that much memory.
const ENTRY_BYTES: usize = 32;

/// The place of a reply that comes later.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hub::core) struct Ticket {
    pub peer: PeerId,
    serial: u64,
}

/// What became of a request in its turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(in crate::hub::core) enum Progress {
    /// It has been answered, or has a ticket.
    Done,
    /// It keeps its turn, and is handled again after `Event::RequestReady`.
    Blocked,
}

/// What is next in line.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::hub::core) enum Turn {
    Request(Vec<u8>),
    Reply(Vec<u8>),
}

enum Entry {
    Ready(Turn),
    Awaited(Ticket),
}

impl Entry {
    fn bytes(&self) -> usize {
        match self {
            Self::Ready(Turn::Request(message)) => message.len().max(ENTRY_BYTES),
            Self::Ready(Turn::Reply(_)) | Self::Awaited(_) => ENTRY_BYTES,
        }
    }
}

pub(in crate::hub::core) struct Requests {
    entries: VecDeque<Entry>,
    bytes: usize,
    last_ticket: Ticket,
}

impl Requests {
    pub(super) fn new(peer: PeerId) -> Self {
        Self { entries: VecDeque::new(), bytes: 0, last_ticket: Ticket { peer, serial: 0 } }
    }

    /// Whether a new request has its turn at once.
    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    /// Keeps a request until those before it have been answered.
    pub(crate) fn defer(&mut self, message: &[u8]) {
        self.insert(self.entries.len(), Entry::Ready(Turn::Request(message.to_vec())));
    }

    /// Puts back the request whose turn it is.
    pub(crate) fn block(&mut self, message: &[u8]) {
        self.insert(0, Entry::Ready(Turn::Request(message.to_vec())));
    }

    /// A ticket for a request that begins as it arrives, whatever is outstanding.
    pub(crate) fn ticket_on_arrival(&mut self) -> Ticket {
        self.ticket(self.entries.len())
    }

    /// A ticket for the request whose turn it is.
    pub(crate) fn ticket_in_turn(&mut self) -> Ticket {
        self.ticket(0)
    }

    fn ticket(&mut self, place: usize) -> Ticket {
        self.last_ticket.serial += 1;
        self.insert(place, Entry::Awaited(self.last_ticket));
        self.last_ticket
    }

    fn insert(&mut self, place: usize, entry: Entry) {
        self.bytes += entry.bytes();
        self.entries.insert(place, entry);
    }

    pub(crate) fn answer(&mut self, ticket: Ticket, encode: impl FnOnce(&mut Vec<u8>)) {
        // From the back, where a request that is refused on arrival has its place.
        if let Some(entry) =
            self.entries.iter_mut().rfind(|entry| matches!(entry, Entry::Awaited(held) if *held == ticket))
        {
            let mut reply = Vec::new();
            encode(&mut reply);
            *entry = Entry::Ready(Turn::Reply(reply));
        }
    }

    /// Takes what is first in line, unless that is a reply that has not come.
    pub(crate) fn next_turn(&mut self) -> Option<Turn> {
        self.bytes -= self.entries.front().filter(|entry| matches!(entry, Entry::Ready(_)))?.bytes();
        let entry = self.entries.pop_front()?;
        if self.entries.is_empty() {
            self.entries.shrink_to_fit();
        }
        if let Entry::Ready(turn) = entry { Some(turn) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_leave_in_the_order_of_their_requests_and_only_the_first_answer_counts() {
        let mut requests = Requests::new(PeerId(1));
        let (first, second) = (requests.ticket_on_arrival(), requests.ticket_on_arrival());
        requests.defer(&[3]);
        requests.answer(second, |out| out.push(2));
        assert_eq!(requests.next_turn(), None);
        requests.answer(first, |out| out.push(1));
        requests.answer(first, |out| out.push(9));
        let turns: Vec<Turn> = std::iter::from_fn(|| requests.next_turn()).collect();
        assert_eq!(turns, [Turn::Reply(vec![1]), Turn::Reply(vec![2]), Turn::Request(vec![3])]);
        assert_eq!(requests.bytes, 0);
    }
}
