//! Changing the filters of an open channel.

use crate::can::Filter;
use crate::net::dial::Contact;
use crate::wire::Channel;
use crate::wire::control::{Ping, Subscribe};
use crate::wire::demand::{Demand, Interest};

/// On QUIC a frame could overtake wider filters, and its answer then meet the old ones. So a PING follows them,
/// and frames wait for its answer.
#[derive(Default)]
pub(super) struct FilterChanges {
    unconfirmed: usize,
}

impl FilterChanges {
    pub(super) fn change(&mut self, channel: Channel, old: &[Filter], new: &[Filter], contact: &mut Contact) {
        Subscribe::encode_with(channel, new, contact.outbox.control());
        // Another program's hub need not answer.
        if contact.is_extended() && is_wider(old, new) {
            contact.outbox.send(&Ping {});
            self.unconfirmed += 1;
        }
    }

    pub(super) fn are_unconfirmed(&self) -> bool {
        self.unconfirmed > 0
    }

    pub(super) fn confirm(&mut self) {
        self.unconfirmed = self.unconfirmed.saturating_sub(1);
    }
}

/// Whether `new` may pass a frame that `old` does not.
fn is_wider(old: &[Filter], new: &[Filter]) -> bool {
    let mut demand = Demand::default();
    let mut add = |filters| demand.add(Interest { filters, every_millis: 0, error_frames: false });
    add(old);
    // A demand takes an inverted filter for one that passes everything.
    add(new) || old.iter().any(|filter| filter.is_inverted())
}
