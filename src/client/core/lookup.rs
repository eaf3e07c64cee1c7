//! Gets channels from the name of their bus to an OPEN.
//!
//! Our own hub takes the name, and says when a missing bus has come. With another, and for a bus given by number,
//! the client goes through LIST until it has found the bus, and again from time to time while it is missing.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::channel::{Phase, Slot};
use super::listing::{self, Listing, Progress, Wanted};
use crate::can::Filter;
use crate::client::{BusName, BusRef, ChannelId, Interface};
use crate::net::dial::Contact;
use crate::wire::control::{ListEntry, Open, OpenAck, capability};
use crate::wire::lookup::{OpenNamed, Retry};

/// Between two looks for a missing bus, and what each row adds, so that a large hub is asked less often.
const RETRY_PERIOD: Duration = Duration::from_millis(250);
const RETRY_PERIOD_PER_ROW: Duration = Duration::from_millis(2);
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(1);

type Slots = BTreeMap<ChannelId, Slot>;

/// An OPEN that has not been answered.
pub(super) struct Opening {
    pub id: ChannelId,
    pub is_reliable: bool,
    /// Those that went with it.
    pub filters: Vec<Filter>,
}

/// What a pass through LIST has shown at its end.
#[derive(Default)]
pub(super) struct Outcome {
    pub missing: Vec<(ChannelId, BusRef)>,
    /// If the program has asked.
    pub listed: Option<Vec<Interface>>,
}

#[derive(Default)]
pub(super) struct Lookup {
    listing: Option<Listing>,
    /// The first page is asked for in any case, since its arrival shows that the hub has accepted us.
    has_asked: bool,
    /// Oldest first.
    opening: VecDeque<Opening>,
    retry_due: Option<Instant>,
}

impl Lookup {
    /// Asks for what new channels and the program need, as far as that can be done now.
    pub(super) fn seek(&mut self, slots: &mut Slots, wanted: Option<Wanted>, contact: &mut Contact) {
        let takes_names = contact.has(capability::LOOKUP);
        for (&id, slot) in
            slots.iter_mut().filter(|(_, slot)| matches!(slot.phase, Phase::New | Phase::Sought))
        {
            if let (BusRef::Name(name), true) = (&slot.status.bus, takes_names) {
                OpenNamed::encode_with(
                    name,
                    slot.open_flags(),
                    &slot.options.filters,
                    slot.options.every_millis(),
                    contact.outbox.control(),
                );
                self.await_answer(id, slot, slot.options.filters.clone());
            }
        }
        let is_needed =
            !self.has_asked || wanted.is_some() || slots.values().any(|slot| slot.phase == Phase::New);
        if is_needed && self.listing.is_none() {
            self.has_asked = true;
            self.listing.insert(Listing::new(wanted)).ask(takes_names, &mut contact.outbox);
            move_all(slots, Phase::New, Phase::Sought);
        }
    }

    fn await_answer(&mut self, id: ChannelId, slot: &mut Slot, filters: Vec<Filter>) {
        slot.phase = Phase::Opening;
        self.opening.push_back(Opening { id, is_reliable: slot.options.reliable, filters });
    }

    /// Whether the hub has answered all that it was asked.
    pub(super) fn is_idle(&self) -> bool {
        self.has_asked && self.listing.is_none() && self.opening.is_empty()
    }

    /// Call `seek` afterwards.
    pub(super) fn ask_for_first_page(&mut self) {
        self.has_asked = false;
    }

    /// The program has asked anew, and a pass that has begun already is too old for it.
    pub(super) fn disown_listing(&mut self) {
        self.listing.iter_mut().for_each(|listing| listing.serves = None);
    }

    /// Call `seek` afterwards.
    pub(super) fn handle_page(
        &mut self,
        entries: &[ListEntry],
        has_more: bool,
        slots: &mut Slots,
        contact: &mut Contact,
        now: Instant,
    ) -> Outcome {
        let Some(mut listing) = self.listing.take() else { return Outcome::default() };
        listing::interfaces(entries).for_each(|interface| self.open_found(&interface, slots, contact));
        let is_sought = |slot: &Slot| slot.phase == Phase::Sought;
        let goes_on = listing.serves == Some(Wanted::Everything) || slots.values().any(is_sought);
        match listing.handle_page(entries, has_more) {
            Progress::Paused if goes_on => listing.ask(contact.has(capability::LOOKUP), &mut contact.outbox),
            Progress::Receiving => {}
            Progress::Paused | Progress::Complete => {
                let sought = slots.iter().filter(|(_, slot)| is_sought(slot));
                let missing: Vec<_> = sought.map(|(&id, slot)| (id, slot.status.bus.clone())).collect();
                if !missing.is_empty() {
                    move_all(slots, Phase::Sought, Phase::Waiting);
                    self.retry_due = Some(now + RETRY_PERIOD + RETRY_PERIOD_PER_ROW * listing.rows() as u32);
                }
                return Outcome { missing, listed: listing.serves.map(|_| listing.into_interfaces()) };
            }
        }
        self.listing = Some(listing);
        Outcome::default()
    }

    fn open_found(&mut self, interface: &Interface, slots: &mut Slots, contact: &mut Contact) {
        for (&id, slot) in slots.iter_mut().filter(|(_, slot)| slot.phase == Phase::Sought) {
            let is_found = match &slot.status.bus {
                BusRef::Name(name) => *name == interface.name,
                BusRef::Id(number) => *number == interface.id,
            };
            if !is_found {
                continue;
            }
            slot.status.bus = interface.name.clone().into();
            if contact.has(capability::LOOKUP) {
                slot.phase = Phase::New;
            } else {
                contact.outbox.send(&Open {
                    interface: interface.id.0.into(),
                    flags: slot.open_flags(),
                    reserved: [0; 3],
                });
                self.await_answer(id, slot, Vec::new());
            }
        }
    }

    /// The OPEN that the next OPEN_ACK answers.
    pub(super) fn take_opening(&mut self) -> Option<Opening> {
        self.opening.pop_front()
    }

    /// Has a channel that was refused wait for another try.
    pub(super) fn handle_refusal(&mut self, slot: &mut Slot, ack: &OpenAck, contact: &Contact, now: Instant) {
        if contact.has(capability::LOOKUP) && ack.flags & OpenAck::WATCHED != 0 {
            slot.phase = Phase::Watched;
        } else {
            slot.phase = Phase::Waiting;
            self.retry_due.get_or_insert(now + RETRY_AFTER_REFUSAL);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.retry_due
    }

    /// Tells whether there is something to `seek`.
    pub(super) fn handle_timeouts(&mut self, slots: &mut Slots, now: Instant) -> bool {
        self.retry_due
            .take_if(|due| now >= *due)
            .inspect(|_| move_all(slots, Phase::Waiting, Phase::New))
            .is_some()
    }
}

/// Call `Lookup::seek` afterwards.
pub(super) fn handle_retry(retry: &Retry, slots: &mut Slots) {
    let bus = BusName::from_fields(&retry.agent, &retry.interface).map(BusRef::Name);
    let is_meant = |slot: &&mut Slot| {
        slot.phase == Phase::Watched && bus.as_ref().is_none_or(|bus| *bus == slot.status.bus)
    };
    slots.values_mut().filter(is_meant).for_each(|slot| slot.phase = Phase::New);
}

fn move_all(slots: &mut Slots, from: Phase, to: Phase) {
    slots.values_mut().filter(|slot| slot.phase == from).for_each(|slot| slot.phase = to);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::core::Core;
    use crate::client::{Error, OpenOptions};
    use crate::net::outbox::tests::Recorder;
    use crate::net::{Arrival, Lane};
    use crate::wire::control::{Hello, List, OpenStatus};
    use crate::wire::extension::{Clock, Welcome};
    use crate::wire::{Message, ReadBuffer, Text, encode_page};

    /// Gives the core what the hub says, and tells the types of the requests that follow.
    fn exchange(core: &mut Core, now: Instant, say: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let (mut bytes, mut buffer) = (Vec::new(), ReadBuffer::default());
        let mut sink = Recorder { room: usize::MAX, ..Recorder::default() };
        say(&mut bytes);
        core.handle_arrival(Arrival::Messages(Lane::Main, buffer.append(&bytes)), &buffer, now).unwrap();
        core.handle_timeouts(now).unwrap();
        core.flush(&mut sink, now);
        sink.sent.iter().map(|(_, message)| message[0]).filter(|&kind| kind != Clock::KIND).collect()
    }

    /// A page of an endless list, from the bus `aFIRST/can0` on.
    fn page(first: u32, out: &mut Vec<u8>) {
        let entry = |id: u32| ListEntry {
            id: id.into(),
            agent: Text::new(&format!("a{id}")),
            interface: Text::new("can0"),
        };
        encode_page((first..).map(entry), out);
    }

    fn looking_for(bus: &str, now: Instant) -> (Core, ChannelId) {
        let mut core = Core::new(String::new(), None);
        let channel = core.open(bus.parse().unwrap(), OpenOptions::new()).unwrap();
        core.handle_connected(now);
        assert_eq!(exchange(&mut core, now, |_| ()), [Hello::KIND, List::KIND]);
        (core, channel)
    }

    #[test]
    fn our_own_hub_is_asked_by_name_and_not_again_until_it_says_so() {
        let now = Instant::now();
        let (mut core, channel) = looking_for("a2500/can0", now);
        let welcome = |out: &mut Vec<u8>| {
            Welcome { capabilities: capability::ALL.into(), ..Welcome::default() }.encode(out);
            page(1, out);
        };
        assert_eq!(exchange(&mut core, now, welcome), [OpenNamed::KIND]);
        let refusal =
            OpenAck { status: OpenStatus::Rejected.into(), flags: OpenAck::WATCHED, ..OpenAck::default() };
        assert!(exchange(&mut core, now, |out| refusal.encode(out)).is_empty());
        assert!(matches!(core.status(channel).unwrap().reach, Some(Err(Error::NoSuchBus(_)))));
        let later = now + Duration::from_secs(60);
        let retry = |agent| {
            move |out: &mut Vec<u8>| {
                Retry { agent: Text::new(agent), interface: Text::new("can0") }.encode(out)
            }
        };
        assert!(exchange(&mut core, later, retry("a1")).is_empty());
        assert_eq!(exchange(&mut core, later, retry("a2500")), [OpenNamed::KIND]);
    }

    #[test]
    fn another_hub_is_listed_only_as_far_as_the_bus() {
        let now = Instant::now();
        let (mut core, _) = looking_for("a20/can0", now);
        assert_eq!(exchange(&mut core, now, |out| page(1, out)), [List::KIND]);
        assert_eq!(exchange(&mut core, now, |out| page(16, out)), [Open::KIND]);
    }
}
