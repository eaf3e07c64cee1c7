//! What really happened, kept apart from the cores, and the promises that are checked against it.
//!
//! Each frame carries its serial number as its data, and a timestamp's last digit is the number of its bus.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::MAX_AGE;
use super::agent::BUSES_PER_AGENT;
use crate::can::{Filter, Frame, Id, Timestamp};
use crate::client::{BusName, Direction, Fingerprint, Loss, Received};
use crate::hub::policy::{Access, Change, Policy};
use crate::net::server::PeerId;
use crate::wire::FrameView;

pub(super) const MAX_BUSES: usize = 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BusId(pub usize);

impl BusId {
    pub(super) fn name(self) -> BusName {
        format!("agent{}/can{}", self.0 / BUSES_PER_AGENT, self.0 % BUSES_PER_AGENT).parse().unwrap()
    }

    fn of(time: u64) -> Self {
        Self(time as usize % MAX_BUSES)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct TapId(usize);

/// What a channel was opened for.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Purpose {
    pub is_reliable: bool,
    pub hides_echo: bool,
    pub filter: Option<Filter>,
}

/// A channel has been online since its bus had carried `from` frames, so it is owed the rest, or word of their loss.
#[derive(Debug, Default)]
pub(super) struct Promise {
    from: usize,
    pub received: u64,
    pub lost_incoming: u64,
    pub sent: Vec<usize>,
    pub lost_outgoing: u64,
}

/// A program's channel.
#[derive(Debug, Default)]
pub(super) struct Tap {
    pub bus: BusId,
    pub purpose: Purpose,
    pub promise: Option<Promise>,
    pub is_closed: bool,
    /// When a new filter takes hold at the hub is not known, so no frame is owed after that.
    pub is_refiltered: bool,
    key: Option<Fingerprint>,
    last_place: Option<usize>,
    /// Order holds within a connection. What the one before left queued takes turns with it.
    last_written: BTreeMap<PeerId, usize>,
    offline_at: Option<Instant>,
    /// When it sent the latest frame whose echo was not known as its own.
    disowned: Option<Instant>,
}

/// A frame, from its making on.
struct Life {
    frame: Frame,
    home: BusId,
    made_at: Instant,
    /// Unless another node made it, the channel and the connection that it was sent on.
    writer: Option<(TapId, PeerId)>,
    /// When it was on its home bus.
    aired_at: Option<Instant>,
    /// Its place in the history of each bus.
    places: [Option<u32>; MAX_BUSES],
}

/// A frame as it was on a bus.
#[derive(Debug, Clone, Copy)]
pub(super) struct Aired {
    pub frame: Frame,
    pub time: Timestamp,
    pub at: Instant,
}

#[derive(Default)]
pub(super) struct Ledger {
    /// As it is on the hub's disk.
    pub policy: Policy,
    /// How often each thing of interest has happened.
    pub tally: BTreeMap<&'static str, u64>,
    lives: Vec<Life>,
    histories: [Vec<usize>; MAX_BUSES],
    pub aired: [Vec<Aired>; MAX_BUSES],
    last_times: [u64; MAX_BUSES],
    taps: Vec<Tap>,
    client_links: BTreeMap<PeerId, Option<Fingerprint>>,
    ever_bridged: BTreeSet<(BusName, BusName)>,
    last_bridged: BTreeMap<(BusId, BusId), u32>,
    /// What the policy says, once asked.
    decisions: foldhash::HashMap<(Fingerprint, usize), Access>,
}

fn serial(frame: &Frame) -> usize {
    usize::from_le_bytes(frame.data().try_into().expect("a frame has been altered"))
}

impl Ledger {
    pub(super) fn count(&mut self, what: &'static str, times: u64) {
        *self.tally.entry(what).or_default() += times;
    }

    pub(super) fn tap(&mut self, id: TapId) -> &mut Tap {
        &mut self.taps[id.0]
    }

    /// How many frames a bus has carried.
    pub(super) fn carried(&self, bus: BusId) -> usize {
        self.histories[bus.0].len()
    }

    pub(super) fn add_tap(&mut self, bus: BusId, purpose: Purpose, key: Option<Fingerprint>) -> TapId {
        self.taps.push(Tap { bus, purpose, key, ..Tap::default() });
        TapId(self.taps.len() - 1)
    }

    pub(super) fn note_change(&mut self, change: Change) {
        if let Change::AddBridge(ends, _) = &change {
            self.ever_bridged.insert((ends.from.clone(), ends.to.clone()));
        }
        self.policy.apply(change);
        self.decisions.clear();
    }

    pub(super) fn note_client_link(&mut self, link: PeerId, key: Option<Fingerprint>) {
        self.client_links.insert(link, key);
    }

    pub(super) fn note_link_ended(&mut self, link: PeerId) {
        self.client_links.remove(&link);
    }

    /// The frame that is made next.
    pub(super) fn next_frame(&self, may_be_fd: bool) -> Frame {
        let serial = self.lives.len();
        let (id, data) = (Id::standard(serial as u32 % 7).unwrap(), serial.to_le_bytes());
        if may_be_fd && serial.is_multiple_of(5) { Frame::fd(id, &data) } else { Frame::new(id, &data) }
            .unwrap()
    }

    fn make(&mut self, home: BusId, writer: Option<(TapId, PeerId)>, may_be_fd: bool, now: Instant) -> usize {
        let frame = self.next_frame(may_be_fd);
        self.lives.push(Life {
            frame,
            home,
            made_at: now,
            writer,
            aired_at: None,
            places: [None; MAX_BUSES],
        });
        self.lives.len() - 1
    }

    pub(super) fn note_sent(&mut self, tap: TapId, link: PeerId, may_be_fd: bool, now: Instant) {
        let serial = self.make(self.taps[tap.0].bus, Some((tap, link)), may_be_fd, now);
        self.tap(tap).promise.iter_mut().for_each(|promise| promise.sent.push(serial));
    }

    pub(super) fn note_native(
        &mut self,
        bus: BusId,
        may_be_fd: bool,
        wall_time: u64,
        now: Instant,
    ) -> (Frame, Timestamp) {
        let serial = self.make(bus, None, may_be_fd, now);
        (self.lives[serial].frame, self.air(bus, serial, wall_time, now))
    }

    fn air(&mut self, bus: BusId, serial: usize, wall_time: u64, now: Instant) -> Timestamp {
        let (life, history) = (&mut self.lives[serial], &mut self.histories[bus.0]);
        assert_eq!(
            life.places[bus.0].replace(history.len() as u32),
            None,
            "frame {serial} is on {bus:?} twice"
        );
        life.aired_at.get_or_insert(now);
        history.push(serial);
        let last = &mut self.last_times[bus.0];
        let is_same_tick = (wall_time..wall_time + 10_000).contains(last);
        *last = if is_same_tick { *last + MAX_BUSES as u64 } else { wall_time + bus.0 as u64 };
        let time = Timestamp::from_micros(*last);
        self.aired[bus.0].push(Aired { frame: life.frame, time, at: now });
        time
    }

    /// An agent puts a frame on a bus: it must belong there, be in order and be fresh.
    pub(super) fn note_written(
        &mut self,
        bus: BusId,
        frame: &Frame,
        wall_time: u64,
        now: Instant,
    ) -> Timestamp {
        let serial = serial(frame);
        let life = &self.lives[serial];
        assert_eq!(*frame, life.frame);
        let (what, since) = match life.writer {
            Some((tap, link)) if life.home == bus => {
                let tap = &mut self.taps[tap.0];
                assert!(
                    tap.last_written.insert(link, serial) < Some(serial),
                    "frame {serial} is written out of order"
                );
                if tap.purpose.is_reliable {
                    ("reliable frame written", now)
                } else {
                    ("lossy frame written", life.made_at)
                }
            }
            _ => {
                let is_ruled = self.ever_bridged.contains(&(life.home.name(), bus.name()));
                assert!(is_ruled, "frame {serial} of {:?} is misrouted to {bus:?}", life.home);
                let place = life.places[life.home.0].expect("a frame was bridged before it was on its bus");
                assert!(self.last_bridged.insert((life.home, bus), place) < Some(place), "a bridge reorders");
                ("frame bridged", life.aired_at.unwrap())
            }
        };
        assert!(now - since <= MAX_AGE, "{what} to {bus:?} at the age of {:?}", now - since);
        self.count(what, 1);
        self.air(bus, serial, wall_time, now)
    }

    fn access(&mut self, key: Option<Fingerprint>, bus: BusId) -> Access {
        let Some(key) = key else { return Access::FULL };
        *self
            .decisions
            .entry((key, bus.0))
            .or_insert_with(|| self.policy.access(&key.to_string(), &bus.name()))
    }

    /// The hub lets a frame go: the rules of this very moment must allow it.
    pub(super) fn check_permission(&mut self, link: PeerId, frame: FrameView<'_>) {
        if let Some(&key) = self.client_links.get(&link) {
            return assert!(self.access(key, BusId::of(frame.timestamp())).read, "read without permission");
        }
        self.count("frame of a 63rd writer", (frame.route().origin().0 == 63).into());
        let writer = self.lives[serial(&frame.to_frame())].writer.filter(|_| !frame.route().is_bridged());
        if let Some((tap, _)) = writer {
            let Tap { key, bus, .. } = self.taps[tap.0];
            assert!(self.access(key, bus).write, "written without permission");
        }
    }

    /// A program gets a frame: it must be from its bus, in order, and marked for what it is.
    pub(super) fn note_received(&mut self, id: TapId, received: &Received) {
        let (serial, tap) = (serial(&received.frame), &mut self.taps[id.0]);
        let life = &self.lives[serial];
        assert_eq!(
            (received.frame, BusId::of(received.time.as_micros())),
            (life.frame, tap.bus),
            "misrouted"
        );
        let place = life.places[tap.bus.0].expect("a frame was delivered before it was on the bus") as usize;
        assert!(
            tap.last_place.replace(place) < Some(place),
            "frame {serial} is out of order or repeated on {id:?}"
        );
        assert!(tap.purpose.filter.is_none_or(|filter| filter.matches(&life.frame)));
        let is_bridged = life.home != tap.bus;
        assert_eq!((received.echo, received.bridged), (is_bridged || life.writer.is_some(), is_bridged));
        let is_own = life.writer.is_some_and(|(writer, _)| writer == id);
        assert!(!received.own || is_own && !tap.purpose.hides_echo, "an echo is wrongly marked as own");
        if is_own && !received.own {
            tap.disowned = Some(life.made_at);
        }
        tap.promise.iter_mut().for_each(|promise| promise.received += u64::from(place >= promise.from));
        self.count(if received.own { "own echo" } else { "frame received" }, 1);
    }

    pub(super) fn note_loss(&mut self, tap: TapId, loss: Loss) {
        let Some(promise) = &mut self.tap(tap).promise else { return };
        match loss.direction {
            Direction::Incoming => promise.lost_incoming += loss.frames,
            Direction::Outgoing => promise.lost_outgoing += loss.frames,
        }
    }

    pub(super) fn note_online(&mut self, id: TapId) {
        let tap = &mut self.taps[id.0];
        let from = self.histories[tap.bus.0].len();
        tap.promise = (!tap.is_refiltered).then(|| Promise { from, ..Promise::default() });
        let has_resumed = tap.offline_at.is_some() && tap.last_place.is_some();
        self.count("channel resumed", has_resumed.into());
    }

    pub(super) fn note_offline(&mut self, id: TapId, now: Instant) {
        let tap = self.tap(id);
        assert!(
            !tap.purpose.is_reliable || tap.promise.is_none(),
            "a reliable channel has paused, not failed"
        );
        (tap.promise, tap.offline_at) = (None, Some(now));
    }

    pub(super) fn note_failed(&mut self, id: TapId) {
        self.tap(id).is_closed = true;
        self.count("reliable channel failed", self.taps[id.0].purpose.is_reliable.into());
    }

    /// After a calm: a channel must be online if it can be, and have had every frame or word of its loss.
    ///
    /// A lossy writer is told of its losses only if `knows_writers`: among several, whose it was may be unknown.
    pub(super) fn settle(&mut self, id: TapId, is_online: bool, knows_writers: bool) {
        let may_read = self.access(self.taps[id.0].key, self.taps[id.0].bus).read;
        let tap = &self.taps[id.0];
        assert_eq!(is_online, may_read, "{tap:?}");
        // Tokens end with a connection, so only an outage excuses an echo that has lost its writer.
        assert!(tap.disowned <= tap.offline_at, "an own echo was not known as one on {id:?}");
        let Some(promise) = &tap.promise else { return };
        let is_owed = |life: &&Life| {
            let is_hidden = tap.purpose.hides_echo && life.writer.is_some_and(|(writer, _)| writer == id);
            !is_hidden && tap.purpose.filter.is_none_or(|filter| filter.matches(&life.frame))
        };
        let lives = self.histories[tap.bus.0][promise.from..].iter().map(|&serial| &self.lives[serial]);
        let missed = (lives.filter(is_owed).count() as u64).saturating_sub(promise.received);
        let unwritten =
            promise.sent.iter().filter(|&&serial| self.lives[serial].aired_at.is_none()).count() as u64;
        let summary = format!("{id:?} on {:?}, {:?}", tap.bus, tap.purpose);
        if tap.purpose.is_reliable {
            assert_eq!((missed, unwritten), (0, 0), "a reliable channel is silently incomplete: {summary}");
            return self.count("reliable channel complete", (promise.received > 0).into());
        }
        let (told_in, told_out) = (promise.lost_incoming, promise.lost_outgoing);
        assert!(missed <= told_in, "{missed} frames were missed and {told_in} told of: {summary}");
        assert!(
            unwritten <= told_out || !knows_writers,
            "{unwritten} were not written and {told_out} told of: {summary}"
        );
        self.count("loss told", (missed + unwritten > 0).into());
    }
}
