//! Telling the user, once, that frames for a bus would be stale before they got there.

use std::time::Duration;

use super::channel::Slot;
use crate::net::dial::Contact;
use crate::net::long_path::{AgentLeg, Path};
use crate::wire::demand::AgentPath;

#[derive(Default)]
pub(super) struct PathWarning {
    was_given: bool,
}

impl PathWarning {
    /// Looks at a channel that has opened. `agent` is all zero if nothing is known of it.
    pub(super) fn check(&mut self, slot: &Slot, agent: AgentPath, contact: &Contact) {
        let may_go_stale = slot.options.write && !slot.options.reliable && !self.was_given;
        let Some(client_round_trip) = contact.clock.round_trip().filter(|_| may_go_stale) else { return };
        let leg = AgentLeg {
            round_trip: Duration::from_millis(agent.round_trip_millis.get().into()),
            max_frame_age: Duration::from_millis(agent.max_frame_age_millis.get().into()),
        };
        let agent = Some(leg).filter(|leg| !leg.max_frame_age.is_zero());
        if let Some(warning) =
            (Path { client_round_trip, hub_max_frame_age: contact.max_frame_age, agent }).warning()
        {
            log::warn!("{}: {warning}", slot.status.bus);
            self.was_given = true;
        }
    }
}
