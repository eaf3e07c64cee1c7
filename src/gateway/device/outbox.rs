//! What a node has for its owner to collect.

use std::collections::VecDeque;

/// More than the longest registration.
const MAX_ITEMS: usize = 1024;

/// A queue that drops its oldest item when the owner does not keep up.
#[derive(Debug)]
pub(in crate::gateway) struct Outbox<T> {
    items: VecDeque<T>,
    dropped: u64,
}

impl<T> Default for Outbox<T> {
    fn default() -> Self {
        Self { items: VecDeque::new(), dropped: 0 }
    }
}

impl<T> Outbox<T> {
    pub(in crate::gateway) fn push(&mut self, item: T) {
        if self.items.len() == MAX_ITEMS {
            self.items.pop_front();
            self.dropped += 1;
        }
        self.items.push_back(item);
    }

    pub(in crate::gateway) fn pop(&mut self) -> Option<T> {
        self.items.pop_front()
    }

    pub(in crate::gateway) fn dropped(&self) -> u64 {
        self.dropped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_go_and_are_counted() {
        let mut outbox = Outbox::default();
        (0..MAX_ITEMS + 3).for_each(|item| outbox.push(item));
        assert_eq!((outbox.pop(), outbox.dropped()), (Some(3), 3));
    }
}
