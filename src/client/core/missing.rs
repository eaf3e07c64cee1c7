//! For a client with several hubs: which buses the present one lacks, and what keeps the client there.

use super::Core;
use super::channel::{Phase, Slot};
use crate::client::{BusName, BusRef, ChannelId, Error};

/// What the present hub has said of a channel's bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    /// It has the bus, or has not answered yet.
    Assumed,
    /// It lacks the bus. The program hears of that only if the other hubs do too.
    Missing,
    /// It lacks the bus, and the program knows.
    Reported,
}

/// A bus that is wanted, and that the present hub lacks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MissingBus {
    pub name: BusName,
    /// Whether its channel or fetch has worked before.
    pub was_open: bool,
}

/// What leaving the present hub would cut off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ties {
    None,
    /// Something is on its way to the hub or back.
    Pending,
    /// A channel or a fetch has its bus here.
    Open,
}

impl Core {
    /// From now on a bus that the hub lacks is left to `missing_buses`, and to `report_missing`.
    pub(crate) fn expect_other_hubs(&mut self) {
        self.has_other_hubs = true;
    }

    /// Notes what a channel's new reach says of its bus, and tells whether to keep that from the program for now.
    pub(super) fn note_presence(&mut self, id: ChannelId, reach: &Result<(), Error>) -> bool {
        let Some(slot) = self.slots.get_mut(&id).filter(|_| self.has_other_hubs) else { return false };
        // A number means something only on the hub that gave it.
        let is_missing = matches!(reach, Err(Error::NoSuchBus(BusRef::Name(_))));
        slot.presence = match reach {
            Err(Error::AgentGone(_) | Error::BusNotFound { .. }) => Presence::Reported,
            _ if !is_missing => Presence::Assumed,
            _ if slot.presence == Presence::Assumed => Presence::Missing,
            _ => slot.presence,
        };
        is_missing
    }

    /// A bus comes once for each channel and fetch that wants it.
    pub(crate) fn missing_buses(&self) -> impl Iterator<Item = MissingBus> {
        let slots = self.slots.values().filter(|slot| slot.presence != Presence::Assumed);
        let slots = slots.map(|slot| (&slot.status.bus, slot.status.was_opened));
        slots.chain(self.fetches.missing_buses().map(|bus| (bus, true))).filter_map(|(bus, was_open)| {
            match bus {
                BusRef::Name(name) => Some(MissingBus { name: name.clone(), was_open }),
                BusRef::Id(_) => None,
            }
        })
    }

    /// Tells the channels that wait to hear of `bus` that the search has failed. They go on waiting for it.
    pub(crate) fn report_missing(&mut self, bus: &BusName, error: &Error) {
        let waits = |slot: &Slot| {
            slot.presence == Presence::Missing
                && matches!(&slot.status.bus, BusRef::Name(name) if name == bus)
        };
        let ids: Vec<ChannelId> =
            self.slots.iter().filter(|(_, slot)| waits(slot)).map(|(&id, _)| id).collect();
        ids.into_iter().for_each(|id| self.set_reach(id, Err(error.clone())));
    }

    pub(crate) fn ties(&self) -> Ties {
        let mut present = self.slots.values().filter(|slot| slot.presence == Presence::Assumed);
        let is_answered = |slot: &Slot| !matches!(slot.phase, Phase::New | Phase::Sought | Phase::Opening);
        if present.clone().any(is_answered) || self.fetches.has_some_here() {
            Ties::Open
        } else if present.next().is_some() || !self.is_settled() {
            Ties::Pending
        } else {
            Ties::None
        }
    }

    /// Whether all has been handed to a connection, and every request answered.
    pub(crate) fn is_settled(&self) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.lookup.is_idle())
            && self.is_flushed()
            && !self.settings.is_waiting()
    }

    /// Asks something whose answer the program does not see. `is_settled` holds again when it has come.
    pub(crate) fn request_receipt(&mut self) {
        self.connection.iter_mut().for_each(|connection| connection.lookup.ask_for_first_page());
        self.seek();
    }

    /// Leaves a hub to which there are no `ties`. That is no outage, so there is no event.
    pub(crate) fn handle_moving(&mut self) {
        self.outage = Error::NotConnected("the client is moving to another hub; try again".to_owned());
        self.slots.values_mut().for_each(|slot| slot.phase = Phase::New);
        self.handle_disconnected(None);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::client::{Event, OpenOptions};
    use crate::net::outbox::tests::Recorder;
    use crate::net::{Arrival, Lane};
    use crate::wire::control::{ListEntry, OpenAck, OpenStatus, capability};
    use crate::wire::extension::{Availability, ChannelState, Welcome};
    use crate::wire::{Message, ReadBuffer, encode_page};

    fn hear(core: &mut Core, say: impl FnOnce(&mut Vec<u8>)) {
        let (mut bytes, mut buffer, now) = (Vec::new(), ReadBuffer::default(), Instant::now());
        say(&mut bytes);
        core.handle_arrival(Arrival::Messages(Lane::Main, buffer.append(&bytes)), &buffer, now).unwrap();
        core.flush(&mut Recorder { room: usize::MAX, ..Recorder::default() }, now);
    }

    fn empty_page(out: &mut Vec<u8>) {
        encode_page(std::iter::empty::<ListEntry>(), out);
    }

    fn asking_for(buses: &[&str]) -> Core {
        let mut core = Core::new(String::new(), None);
        core.expect_other_hubs();
        buses.iter().for_each(|bus| _ = core.open(bus.parse().unwrap(), OpenOptions::new()).unwrap());
        core.handle_connected(Instant::now());
        hear(&mut core, |out| {
            Welcome { capabilities: capability::ALL.into(), ..Welcome::default() }.encode(out)
        });
        hear(&mut core, empty_page);
        assert_eq!(core.next_event(), Some(Event::Connected));
        core
    }

    fn answer(core: &mut Core, status: OpenStatus) {
        let ack = OpenAck { status: status.into(), flags: OpenAck::WATCHED, ..OpenAck::default() };
        hear(core, |out| ack.encode(out));
    }

    #[test]
    fn the_program_hears_of_a_missing_bus_once_and_only_after_the_search() {
        let mut core = asking_for(&["a/can0"]);
        answer(&mut core, OpenStatus::Rejected);
        assert_eq!((core.next_event(), core.ties()), (None, Ties::None));
        let name = core.missing_buses().next().unwrap().name;
        for hubs in ["first", "second"] {
            core.report_missing(
                &name,
                &Error::BusNotFound { bus: name.clone().into(), hubs: hubs.to_owned() },
            );
        }
        assert!(matches!(core.next_event(), Some(Event::Offline { reason: Error::BusNotFound { .. }, .. })));
        assert_eq!((core.next_event(), core.missing_buses().count()), (None, 1));
    }

    #[test]
    fn an_open_channel_ties_the_client_until_its_agent_has_gone() {
        let mut core = asking_for(&["a/can0", "b/can0"]);
        answer(&mut core, OpenStatus::Rejected);
        assert_eq!(core.ties(), Ties::Pending);
        answer(&mut core, OpenStatus::Ok);
        for (state, ties) in [(Availability::BusDown, Ties::Open), (Availability::AgentGone, Ties::None)] {
            hear(&mut core, |out| {
                ChannelState { state: state.into(), ..ChannelState::default() }.encode(out)
            });
            assert!(core.next_event().is_some() && core.ties() == ties);
        }
        assert_eq!(core.missing_buses().map(|bus| bus.was_open).collect::<Vec<_>>(), [false, true]);
        core.request_receipt();
        assert_eq!(core.ties(), Ties::Pending);
        hear(&mut core, empty_page);
        assert_eq!((core.ties(), core.take_listing()), (Ties::None, None));
        core.handle_moving();
        assert_eq!((core.next_event(), core.missing_buses().count()), (None, 0));
    }

    #[test]
    fn a_number_is_not_looked_for_elsewhere() {
        let mut core = asking_for(&["7"]);
        assert!(matches!(core.next_event(), Some(Event::Offline { reason: Error::NoSuchBus(_), .. })));
        assert_eq!((core.missing_buses().count(), core.ties()), (0, Ties::Open));
    }
}
