//! One pass through the hub's overview of its buses. It ends with its connection.

#![cfg_attr(not(feature = "full"), allow(dead_code, reason = "only the console asks"))]

use super::Core;
use crate::net::outbox::Outbox;
use crate::wire::control::capability;
use crate::wire::overview::{Overview, OverviewEntry};

/// A hub that goes on beyond this is cut short.
const MAX_ROWS: usize = 1 << 18;

#[derive(Default)]
pub(super) struct OverviewPass {
    rows: Vec<OverviewEntry>,
    /// Zero while nothing is asked.
    pages_due: u8,
    is_complete: bool,
}

impl OverviewPass {
    /// Does nothing while a pass is under way.
    fn start(&mut self, outbox: &mut Outbox) {
        if self.pages_due == 0 {
            *self = Self::default();
            self.ask(outbox);
        }
    }

    fn ask(&mut self, outbox: &mut Outbox) {
        let first = self.rows.last().map_or(0, |last| last.id.get().saturating_add(1));
        self.pages_due = Overview::MAX_PAGES;
        outbox.send(&Overview { first: first.into(), pages: self.pages_due, reserved: [0; 3] });
    }

    pub(super) fn handle_page(&mut self, (rows, has_more): (&[OverviewEntry], bool), outbox: &mut Outbox) {
        let Some(pages_due) = self.pages_due.checked_sub(1) else { return };
        self.rows.extend_from_slice(rows);
        self.is_complete = !has_more || pages_due == 0 && self.rows.len() >= MAX_ROWS;
        self.pages_due = if self.is_complete { 0 } else { pages_due };
        if self.pages_due == 0 && !self.is_complete {
            self.ask(outbox);
        }
    }

    fn take(&mut self) -> Option<Vec<OverviewEntry>> {
        self.is_complete.then(|| std::mem::take(self).rows)
    }
}

impl Core {
    /// Asks how the hub's buses are, and tells whether this hub can say. `take_overview` will have the answer.
    pub(crate) fn request_overview(&mut self) -> bool {
        let connection =
            self.connection.as_mut().filter(|connection| connection.contact.has(capability::LOOKUP));
        connection.map(|connection| connection.overview.start(&mut connection.contact.outbox)).is_some()
    }

    pub(crate) fn take_overview(&mut self) -> Option<Vec<OverviewEntry>> {
        self.connection.as_mut()?.overview.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Message;

    #[test]
    fn it_asks_for_what_follows_until_a_page_is_the_last() {
        let (mut pass, mut outbox) = (OverviewPass::default(), Outbox::default());
        let row = |id: u32| [OverviewEntry { id: id.into(), ..OverviewEntry::default() }];
        pass.handle_page((&row(99), false), &mut outbox);
        pass.start(&mut outbox);
        outbox.control().clear();
        (1..=16).for_each(|id| pass.handle_page((&row(id), true), &mut outbox));
        assert_eq!((Overview::decode(outbox.control()).unwrap().first.get(), pass.take()), (17, None));
        pass.handle_page((&row(17), false), &mut outbox);
        assert_eq!((pass.take().unwrap().len(), pass.take()), (17, None));
    }
}
