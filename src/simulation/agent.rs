//! An agent's core, with two buses and a wall clock of its own, driven as the agent drives it.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::ledger::{BusId, Ledger};
use super::link::{Path, Side};
use super::network::{Host, Network, assert_rests};
use super::{MAX_AGE, TICK};
use crate::agent::core::{Action, Core, Settings};
use crate::agent::port::{BusIndex, BusStatus, Written};
use crate::agent::recorder::testbed::{Backend, MemoryDisk};
use crate::can::{Frame, Timestamp};
use crate::net::Inbound;
use crate::net::dial::DisconnectReason;
use crate::wire::extension::LossReason;

pub(super) const BUSES_PER_AGENT: usize = 2;
/// Frames of other nodes that the kernel keeps for an agent that is not reading.
pub(super) const RECEIVE_BUFFER_FRAMES: usize = 64;

/// Of the frames that transactions and ISO-TP sockets send, which the ledger does not follow.
pub(super) const STEP_ID: u32 = 0x700;

pub(super) struct SimBus {
    id: BusId,
    pub status: BusStatus,
    /// The frames with `STEP_ID` that it has carried.
    pub steps: Vec<(Instant, Frame)>,
    /// It takes no frame before then.
    pub busy_until: Instant,
    /// The driver takes this many more frames and neither sends nor echoes them.
    pub frames_to_lose: usize,
    bus_off: Option<Range<Instant>>,
    /// With whether each is an echo.
    unread: VecDeque<(Frame, Timestamp, bool)>,
    overrun: u64,
}

/// A disk that outlives the agent's process, and the threads that do not.
pub(super) struct Recorder {
    pub disk: MemoryDisk,
    capacity: u64,
    memory_bytes: usize,
    backend: Option<Backend>,
}

impl Recorder {
    pub(super) fn new(capacity: u64, memory_bytes: usize) -> Self {
        Self { disk: MemoryDisk::default(), capacity, memory_bytes, backend: None }
    }
}

pub(super) struct Agent {
    pub host: Host,
    pub core: Core,
    pub buses: [SimBus; BUSES_PER_AGENT],
    /// In microseconds.
    pub wall_time: u64,
    pub recorder: Option<Recorder>,
    settings: Settings,
    inbound: Inbound,
    wake: Option<Instant>,
    has_news: bool,
}

impl Agent {
    /// Its first bus carries CAN FD and is not paced; its second is classic, at 500 kbit/s.
    pub(super) fn new(number: usize, path: Path, network: &mut Network) -> Self {
        let bus = |index: usize, status| {
            let id = BusId(number * BUSES_PER_AGENT + index);
            SimBus {
                id,
                status,
                steps: Vec::new(),
                busy_until: network.now,
                frames_to_lose: 0,
                bus_off: None,
                unread: VecDeque::new(),
                overrun: 0,
            }
        };
        let buses = [
            bus(0, BusStatus::VIRTUAL),
            bus(1, BusStatus { is_up: true, carries_fd: false, bitrate: 500_000 }),
        ];
        let name = buses[0].id.name().agent().to_owned();
        let host = Host::new(&name, path, network.now);
        let interfaces = buses.iter().map(|bus| bus.id.name().interface().to_owned()).collect();
        let settings = Settings {
            name,
            interfaces,
            max_frame_age: MAX_AGE,
            pace_rate: None,
            batch_time: None,
            fingerprint: host.key,
        };
        Self {
            core: Core::new(settings.clone()),
            wall_time: network.random.u64(1 << 30..1 << 42) * 1000,
            recorder: None,
            inbound: Inbound::default(),
            wake: None,
            has_news: true,
            host,
            buses,
            settings,
        }
    }

    /// As with `--metered`. Call it before the first turn.
    pub(super) fn set_metered(&mut self) {
        self.settings.batch_time = Some(Duration::from_millis(100));
        self.core = Core::new(self.settings.clone());
    }

    /// Another node sends a frame.
    pub(super) fn hear(&mut self, index: usize, now: Instant, ledger: &mut Ledger) {
        let bus = &mut self.buses[index];
        if !bus.status.is_up {
            return;
        }
        let (frame, time) = ledger.note_native(bus.id, bus.status.carries_fd, self.wall_time, now);
        if bus.unread.len() < RECEIVE_BUFFER_FRAMES {
            bus.unread.push_back((frame, time, false));
        } else {
            bus.overrun += 1;
        }
    }

    pub(super) fn set_up(&mut self, index: usize, is_up: bool) {
        (self.buses[index].status.is_up, self.has_news) = (is_up, true);
    }

    /// The controller fails to send for a moment, is bus-off for `length`, and restarts.
    pub(super) fn go_bus_off(&mut self, index: usize, length: Duration, now: Instant) {
        let start = now + 3 * TICK;
        self.buses[index].bus_off.get_or_insert(start..start + length);
    }

    fn follow_bus_offs(&mut self, now: Instant, ledger: &mut Ledger) {
        for index in 0..BUSES_PER_AGENT {
            let bus = &mut self.buses[index];
            if bus.bus_off.take_if(|time| now >= time.end).is_some() {
                ledger.count("bus-off", 1);
                self.set_up(index, true);
            } else if bus.bus_off.as_ref().is_some_and(|time| time.contains(&now)) && bus.status.is_up {
                self.set_up(index, false);
            }
        }
    }

    /// The process dies, which the hub notices only `after` a while, and another starts.
    pub(super) fn restart(&mut self, network: &mut Network, after: Duration) {
        self.host.hang_up(network, after);
        (self.core, self.has_news) = (Core::new(self.settings.clone()), true);
        self.buses.iter_mut().for_each(|bus| (bus.unread, bus.overrun) = Default::default());
        self.recorder.iter_mut().for_each(|recorder| recorder.backend = None);
    }

    /// What a clean stop does before `restart`.
    pub(super) fn stop_recording(&mut self, now: Instant) {
        if let Some(backend) = self.recorder.as_mut().and_then(|recorder| recorder.backend.take()) {
            backend.stop(&mut self.core.recorder, now);
        }
    }

    fn run_recorder(&mut self, network: &mut Network) {
        let Some(Recorder { disk, capacity, memory_bytes, backend }) = &mut self.recorder else { return };
        let backend = backend.get_or_insert_with(|| {
            // A process that has just started has no socket yet.
            self.buses.iter_mut().for_each(|bus| (bus.unread, bus.overrun) = Default::default());
            let (buses, wall_time) = (&self.settings.interfaces, Timestamp::from_micros(self.wall_time));
            self.core.recorder = crate::agent::recorder::Recorder::new(buses, network.now, wall_time);
            Backend::new(disk, buses, *capacity, *memory_bytes, network.random.u64(..))
        });
        self.has_news |= backend.turn(&mut self.core.recorder);
    }

    pub(super) fn turn(&mut self, network: &mut Network, ledger: &mut Ledger) {
        let now = network.now;
        self.wall_time += TICK.as_micros() as u64;
        if now < self.host.suspended_until {
            return;
        }
        self.follow_bus_offs(now, ledger);
        self.run_recorder(network);
        if self.host.dial(network) {
            self.core.handle_connected(now);
            self.has_news = true;
        }
        if self.read_hub(network).is_err() {
            self.hang_up(network);
        }
        // The core runs only when the real loop would, so a wake-up that it forgets to ask for shows.
        let is_readable = self.buses.iter().any(|bus| !bus.unread.is_empty());
        if !(std::mem::take(&mut self.has_news) || is_readable || self.wake.is_some_and(|wake| wake <= now)) {
            return;
        }
        let mut result = self.core.handle_timeouts(now, Timestamp::from_micros(self.wall_time));
        for index in 0..BUSES_PER_AGENT {
            result = result.and(self.serve_bus(BusIndex(index), now, ledger));
        }
        if let Some(link) = self.host.link(network) {
            while let Some(action) = self.core.poll_action() {
                if let Action::Pause(channel, is_paused) = action {
                    link.pause(Side::Peer, channel, is_paused);
                }
            }
            self.core.flush(&mut link.writer(Side::Peer, now), now);
        }
        if result.and(self.core.limit_uplinks(now)).is_err() {
            self.hang_up(network);
        }
        self.wake = self.core.next_wake(now);
        assert_rests("agent", self.wake, now);
    }

    pub(super) fn hang_up(&mut self, network: &mut Network) {
        self.core.handle_disconnected(network.now);
        self.host.hang_up(network, self.host.path.delay);
    }

    fn read_hub(&mut self, network: &mut Network) -> Result<(), DisconnectReason> {
        let now = network.now;
        let Some(link) = self.host.link(network) else { return Ok(()) };
        let is_open = link.read(Side::Peer, now, &mut self.inbound);
        self.has_news |=
            std::mem::take(&mut link.end(Side::Peer).is_blocked) || !self.inbound.arrivals.is_empty();
        let Inbound { buffer, arrivals } = &mut self.inbound;
        arrivals.drain(..).try_for_each(|arrival| self.core.handle_arrival(arrival, buffer, now))?;
        if is_open { Ok(()) } else { Err(DisconnectReason::Silent) }
    }

    fn serve_bus(
        &mut self,
        index: BusIndex,
        now: Instant,
        ledger: &mut Ledger,
    ) -> Result<(), DisconnectReason> {
        let bus = &mut self.buses[index.0];
        for (frame, time, is_echo) in bus.unread.drain(..) {
            self.core.handle_bus_frame(index, &frame, time, is_echo, now);
        }
        let result = match std::mem::take(&mut bus.overrun) {
            0 => Ok(()),
            frames => self.core.handle_bus_loss(index, LossReason::BusOverrun, frames, now),
        };
        self.core.handle_bus_status(index, bus.status, now);
        self.core.handle_bus_drained(index, now);
        self.core.transmit(index, now, |frames| {
            if now < bus.busy_until {
                ledger.count("bus busy", 1);
                return Written::Busy;
            }
            for frame in frames {
                assert!(bus.status.is_up && (bus.status.carries_fd || frame.kind() != crate::can::Kind::Fd));
                if bus.frames_to_lose > 0 || bus.bus_off.is_some() {
                    bus.frames_to_lose = bus.frames_to_lose.saturating_sub(1);
                } else if frame.id().value() == STEP_ID {
                    bus.steps.push((now, *frame));
                    bus.unread.push_back((*frame, Timestamp::from_micros(self.wall_time), true));
                } else {
                    bus.unread.push_back((
                        *frame,
                        ledger.note_written(bus.id, frame, self.wall_time, now),
                        true,
                    ));
                }
            }
            Written::Taken
        });
        result
    }
}
