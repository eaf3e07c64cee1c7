//! A hub's bus mirrored into a local SocketCAN interface.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

use super::hub_side::ANY;
use super::{Error, HubSide};
use crate::base::clock;
use crate::can::socket::{Socket, decode, stamp};
use crate::can::{Frame, Kind, Timestamp};
use crate::net::mmsg::{MAX_MESSAGES, Receiver};

const FRAMES_PER_TURN: usize = 256;
/// The first frames that we write are read back for `LoopDetector`. More would crowd out those of others.
const WATCHED_WRITES: u64 = 64;
/// Between two looks at whether the interface is still the same, and at its dropped frames.
const CHECK_PERIOD: Duration = Duration::from_millis(500);

/// Copies frames both ways until the process is told to stop.
///
/// Neither copy is copied back: the kernel and the hub both mark our echoes.
pub(crate) fn run(mut hub: HubSide, name: &str) -> Result<(), Error> {
    let mut local = Local::open(name, &hub)?;
    let _claim = claim(&hub, name)?;
    let (mut detector, mut check_due, mut has_more) = (LoopDetector::default(), clock::now(), true);
    log::info!("mirroring {} into {name}", hub.bus());
    hub.serve();
    while hub.wait(Some(if has_more { clock::now() } else { check_due }))? {
        has_more = local.forward(&mut hub, &mut detector);
        while let Some(received) = hub.receive() {
            if detector.is_proven_by(received.time, &received.frame) {
                let bus = hub.bus();
                return Err(Error::Setup(format!(
                    "{name} is {bus} itself, so frames would circle; use another vcan"
                )));
            }
            if !received.own && hub.admits() {
                local.write(&received.frame).unwrap_or_else(|reason| hub.count_drop(reason));
            }
        }
        local.check(&mut hub, &mut check_due);
    }
    log::info!("{}", hub.finish());
    Ok(())
}

/// Two mirrors of one bus on one interface would pass each frame to and fro for ever.
fn claim(hub: &HubSide, name: &str) -> Result<UnixDatagram, Error> {
    let bus = hub.bus().to_string();
    let address = SocketAddr::from_abstract_name(format!("canhub-attach {name} {:08x}", digest(&bus)))?;
    UnixDatagram::bind_addr(&address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => {
            Error::Setup(format!("{bus} is attached to {name} already; stop the other attach"))
        }
        _ => error.into(),
    })
}

/// A bus's name may be longer than a socket's.
fn digest(text: &str) -> u64 {
    std::hash::BuildHasher::hash_one(
        &std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default(),
        text,
    )
}

/// Notices that the agent reads the very interface that we write: the kernel then stamps a frame for both.
#[derive(Default)]
struct LoopDetector {
    recent: VecDeque<(Timestamp, u32)>,
    evidence: u32,
}

impl LoopDetector {
    /// Two clocks do agree to the microsecond now and then, so one match is not enough.
    const MATCH: u32 = 4;
    const PROOF: u32 = 4 * Self::MATCH;

    fn note_local(&mut self, time: Timestamp, frame: &Frame) {
        self.recent.truncate(FRAMES_PER_TURN - 1);
        self.recent.push_front((time, frame.word()));
    }

    fn is_proven_by(&mut self, time: Timestamp, frame: &Frame) -> bool {
        let is_match = self.recent.contains(&(time, frame.word()));
        self.evidence = if is_match { self.evidence + Self::MATCH } else { self.evidence.saturating_sub(1) };
        self.evidence >= Self::PROOF
    }
}

struct Local {
    name: String,
    socket: Socket,
    receiver: Receiver,
    /// An interface can come back under its old index, and the socket would stay unbound.
    has_gone: bool,
    written: u64,
}

impl Local {
    fn open(name: &str, hub: &HubSide) -> Result<Self, Error> {
        let remedy = format!("make it with: sudo ip link add {name} mtu 72 up type vcan");
        let index = nix::net::if_::if_nametoindex(name)
            .map_err(|_| Error::Setup(format!("there is no interface {name}; {remedy}")))?;
        let socket = Socket::open(index, hub.registry(), ANY)
            .map_err(|error| Error::Setup(format!("cannot open {name} as a CAN interface: {error}")))?;
        let receiver = Receiver::new(MAX_MESSAGES, libc::CANFD_MTU);
        Ok(Self { name: name.to_owned(), socket, receiver, has_gone: false, written: 0 })
    }

    /// Sends some batches of local frames to the hub, and tells whether there may be more.
    fn forward(&mut self, hub: &mut HubSide, detector: &mut LoopDetector) -> bool {
        (0..FRAMES_PER_TURN / MAX_MESSAGES).all(|_| self.forward_batch(hub, detector))
    }

    fn forward_batch(&mut self, hub: &mut HubSide, detector: &mut LoopDetector) -> bool {
        // An error comes once, and frames may wait behind it.
        let has_more = self.receiver.receive(self.socket.as_fd()).unwrap_or_else(|error| {
            self.has_gone |= error.raw_os_error() == Some(libc::ENODEV);
            hub.warn(format_args!("{}", self.explain(&error)));
            true
        });
        for (bytes, envelope) in self.receiver.datagrams() {
            let Some(frame) = decode(bytes) else {
                hub.count_drop("no bus can carry it");
                continue;
            };
            detector.note_local(stamp(envelope.control.find(libc::SOL_SOCKET, libc::SCM_TIMESTAMP)), &frame);
            if envelope.flags & libc::MSG_CONFIRM == 0 {
                hub.send(&frame);
            }
        }
        has_more
    }

    fn write(&mut self, frame: &Frame) -> Result<(), String> {
        if self.written == WATCHED_WRITES {
            self.socket.ignore_own_frames().map_err(|error| self.explain(&error))?;
        }
        self.socket.write(frame).map_err(|error| match (frame.kind(), error.raw_os_error()) {
            (Kind::Fd, Some(libc::EINVAL)) => {
                format!("{0} does not carry CAN FD; while it is down, run: ip link set {0} mtu 72", self.name)
            }
            _ => self.explain(&error),
        })?;
        self.written += 1;
        Ok(())
    }

    fn explain(&self, error: &io::Error) -> String {
        let name = &self.name;
        match error.raw_os_error() {
            Some(libc::ENETDOWN) => format!("{name} is down; run: ip link set {name} up"),
            Some(libc::ENODEV | libc::ENXIO) => format!("{name} has gone; waiting for it"),
            _ => format!("{name}: {error}"),
        }
    }

    /// Counts what the kernel has dropped, and follows an interface that has been made anew.
    fn check(&mut self, hub: &mut HubSide, due: &mut Instant) {
        if clock::now() < *due {
            return;
        }
        *due = clock::now() + CHECK_PERIOD;
        let overruns = self.socket.new_drops().into();
        hub.count_drops(overruns, format_args!("{} was written faster than it could be read", self.name));
        let is_another = |index| self.has_gone || index != self.socket.index();
        if nix::net::if_::if_nametoindex(self.name.as_str()).is_ok_and(is_another)
            && let Ok(reopened) = Self::open(&self.name, hub)
        {
            log::info!("{} is back", self.name);
            *self = reopened;
        }
    }
}
