//! One pass through the hub's buses, which misses none that is there throughout.

use std::collections::HashSet;

use indexmap::IndexMap;

use crate::client::{BusName, Interface, InterfaceId};
use crate::net::outbox::Outbox;
use crate::wire::MAX_PAGE_ENTRIES;
use crate::wire::control::{List, ListEntry};
use crate::wire::lookup::{ListFrom, PageOffset};

/// A hub that goes on beyond this is not listing its buses.
const MAX_ROWS: usize = 1 << 20;
/// A hub whose pages never join up is taken at its word after so many tries.
const MAX_STEPS_BACK: usize = 1024;

/// What a program has asked of the hub.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    /// Any page, as proof that the hub has read all that came before.
    Answer,
    Everything,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Progress {
    /// More pages are on their way.
    Receiving,
    /// There is more to `ask` for.
    Paused,
    Complete,
}

/// Our own hub is asked for what follows a bus's number. Another takes only an offset, which points too far once a
/// bus has left. So each page must begin with a row that has been seen, or the one before it is asked for again.
#[derive(Default)]
pub(super) struct Listing {
    /// What the program had asked before the pass began.
    pub serves: Option<Wanted>,
    found: IndexMap<BusName, InterfaceId>,
    seen: HashSet<u32>,
    rows: usize,
    pages_due: u8,
    /// Of the page that is asked for, if it is by offset.
    offset: Option<usize>,
    next_offset: usize,
    next_id: u32,
    overlaps: bool,
    steps_back: usize,
}

impl Listing {
    pub(super) fn new(serves: Option<Wanted>) -> Self {
        Self { serves, ..Self::default() }
    }

    pub(super) fn rows(&self) -> usize {
        self.rows
    }

    /// Asks for the next pages. `by_number` needs `capability::LOOKUP`.
    pub(super) fn ask(&mut self, by_number: bool, outbox: &mut Outbox) {
        self.offset = (!by_number).then_some(self.next_offset);
        if by_number {
            self.pages_due = if self.serves == Some(Wanted::Answer) { 1 } else { ListFrom::MAX_PAGES };
            outbox.send(&ListFrom { first: self.next_id.into(), pages: self.pages_due, reserved: [0; 3] });
        } else {
            self.pages_due = 1;
            outbox.send(&List { offset: (self.next_offset as u16).into(), reserved: [0; 2] });
        }
    }

    pub(super) fn handle_page(&mut self, entries: &[ListEntry], has_more: bool) -> Progress {
        self.pages_due = self.pages_due.saturating_sub(1);
        if let Some(offset) = self.offset {
            let joins =
                !self.overlaps || entries.first().is_some_and(|first| self.seen.contains(&first.id.get()));
            if !joins && self.steps_back < MAX_STEPS_BACK {
                self.steps_back += 1;
                self.next_offset = offset.saturating_sub(MAX_PAGE_ENTRIES - 1);
                self.overlaps = self.next_offset > 0;
                return Progress::Paused;
            }
            self.overlaps = entries.len() > 1;
            self.next_offset = offset + entries.len() - usize::from(self.overlaps);
            self.seen.extend(entries.iter().map(|entry| entry.id.get()));
        }
        self.rows += entries.len();
        self.next_id = entries.last().map_or(self.next_id, |last| last.id.get().saturating_add(1));
        // A bus whose agent has come back meanwhile is listed twice, and the later number is the one that holds.
        self.found.extend(interfaces(entries).map(|interface| (interface.name, interface.id)));
        if !has_more || entries.is_empty() {
            Progress::Complete
        } else if self.next_offset > u16::MAX.into() || self.rows >= MAX_ROWS {
            log::warn!("{}", PageOffset::TOO_MANY_ROWS);
            Progress::Complete
        } else if self.pages_due > 0 {
            Progress::Receiving
        } else {
            Progress::Paused
        }
    }

    pub(super) fn into_interfaces(self) -> Vec<Interface> {
        self.found.into_iter().map(|(name, id)| Interface { id, name }).collect()
    }
}

/// A name that we could not print or parse, which only another hub would list, cannot be opened and is left out.
pub(super) fn interfaces(entries: &[ListEntry]) -> impl Iterator<Item = Interface> {
    entries.iter().filter_map(|entry| {
        Some(Interface {
            id: InterfaceId(entry.id.get()),
            name: BusName::from_fields(&entry.agent, &entry.interface)?,
        })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::{Message, Text};

    fn entry(id: u32) -> ListEntry {
        ListEntry { id: id.into(), agent: Text::new(&format!("a{id}")), interface: Text::new("can0") }
    }

    proptest! {
        #[test]
        fn a_hub_that_pages_by_offset_hides_no_bus_that_stays(
            departures in proptest::collection::vec((0..200usize, 0..40usize), 0..12),
        ) {
            let (mut buses, mut departures): (Vec<u32>, _) = ((1..=200).collect(), departures.into_iter());
            let (mut listing, mut outbox) = (Listing::default(), Outbox::default());
            loop {
                listing.ask(false, &mut outbox);
                let offset = List::decode(&std::mem::take(outbox.control())).unwrap().offset.get().into();
                let page: Vec<ListEntry> = buses.iter().skip(offset).take(16).map(|&id| entry(id)).collect();
                if listing.handle_page(&page, offset + 16 < buses.len()) == Progress::Complete {
                    break;
                }
                if let Some((first, count)) = departures.next() {
                    buses.drain(first.min(buses.len())..(first + count).min(buses.len()));
                }
            }
            let listed: Vec<u32> = listing.into_interfaces().iter().map(|interface| interface.id.0).collect();
            prop_assert!(buses.iter().all(|id| listed.contains(id)) && listed.is_sorted_by(|a, b| a < b));
        }
    }

    #[test]
    fn a_hub_that_promises_more_rows_and_gives_none_is_not_asked_for_ever() {
        assert_eq!(Listing::default().handle_page(&[], true), Progress::Complete);
    }
}
