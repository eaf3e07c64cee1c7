//! A SocketCAN interface, followed as it comes and goes.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};

use super::netlink::Link;
use super::{Bus, BusEvent};
use crate::agent::port::{BusStatus, Written};
use crate::base::{Throttle, clock};
use crate::can::socket::{Encoded, Socket, decode, stamp};
use crate::can::{Frame, Kind};
use crate::net::mmsg::{self, Control, Outgoing, Receiver};
use crate::wire::extension::LossReason;

/// The classes of error frame that tell of a controller's state, from `linux/can/error.h`.
const CONTROLLER_PROBLEM: u32 = 0x004;
const BUS_OFF: u32 = 0x040;
const RESTARTED: u32 = 0x100;
/// The kernel announces a restart before the driver has finished it, so for this long a probe may still say bus-off.
const RESTART_TIME: Duration = Duration::from_millis(250);

/// Why an interface carries nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Trouble {
    Missing,
    CannotOpen(String),
    Down,
    BusOff { restart_ms: u32 },
}

impl Trouble {
    fn explain(&self, name: &str) -> String {
        match self {
            Self::Missing => {
                format!(
                    "there is no interface {name}; `ip link` lists them, and {name}=virtual needs no hardware"
                )
            }
            Self::CannotOpen(reason) => reason.clone(),
            Self::Down => {
                format!("{name} is down; bring it up with `ip link set {name} up`, after setting its bitrate")
            }
            Self::BusOff { restart_ms: 0 } => format!(
                "{name} is bus-off; check its wiring and bitrate, restart it with `canhub admin interface up`, \
                 and give it a restart-ms"
            ),
            Self::BusOff { restart_ms } => {
                format!("{name} is bus-off, and restarts in {restart_ms} ms; check its wiring and bitrate")
            }
        }
    }
}

pub(super) struct SocketCan {
    name: String,
    open: Option<Socket>,
    /// As the last probe found it.
    link: Link,
    status: BusStatus,
    restarted_at: Option<Instant>,
    /// What the user was last told is wrong, so that it is said once.
    trouble: Option<Trouble>,
    warnings: Throttle,
    receiver: Receiver,
    /// The frames of one write, kept to spare an allocation.
    encoded: Vec<Encoded>,
}

impl SocketCan {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            open: None,
            link: Link::default(),
            status: BusStatus::ABSENT,
            restarted_at: None,
            trouble: None,
            warnings: Throttle::default(),
            receiver: Receiver::new(mmsg::MAX_MESSAGES, libc::CANFD_MTU),
            encoded: Vec::new(),
        }
    }

    fn set_trouble(&mut self, trouble: Option<Trouble>) {
        let name = &self.name;
        match (&std::mem::replace(&mut self.trouble, trouble), &self.trouble) {
            (old, new) if old == new => {}
            // A controller that restarts by itself can do this many times a second.
            (_, Some(new @ Trouble::BusOff { restart_ms: 1.. })) => {
                self.warnings.warn(clock::now(), format_args!("{}", new.explain(name)))
            }
            (Some(Trouble::BusOff { restart_ms: 1.. }), None) => {}
            (_, Some(new)) => log::warn!("{}; the agent keeps watching for it", new.explain(name)),
            (_, None) => log::info!("{name} is up"),
        }
    }

    /// Says what a writer would not expect of the interface, when it appears or has been set up so.
    fn warn_of_limits(&self, link: &Link) {
        let (name, old, new) = (&self.name, &self.link.info, &link.info);
        if let Some(meaning) =
            new.confirmation.filter(|meaning| meaning.is_early() && old.confirmation != Some(*meaning))
        {
            log::warn!(
                "an echo from {name} means only that {meaning}; only another node's answer proves delivery"
            );
        }
        if new.settings.is_listen_only() && !old.settings.is_listen_only() {
            log::warn!("{name} is in listen-only mode, so every write to it is refused");
        }
    }

    /// The socket is kept while the interface is only down, so that its first frames afterwards are not missed.
    fn try_follow(
        &mut self,
        link: Option<&Link>,
        registry: &mio::Registry,
        token: mio::Token,
    ) -> Result<(), Trouble> {
        if self.open.as_ref().map(Socket::index) != link.map(|link| link.index) {
            self.open = None;
        }
        self.status = BusStatus::ABSENT;
        let link = link.ok_or(Trouble::Missing)?;
        if self.open.is_none() {
            let socket = open_socket(link.index, registry, token);
            self.open = Some(socket.map_err(|error| Trouble::CannotOpen(explain(&error, &self.name)))?);
        }
        self.warn_of_limits(link);
        self.link = link.clone();
        let is_bus_off =
            link.is_bus_off() && self.restarted_at.is_none_or(|time| clock::now() > time + RESTART_TIME);
        self.status = BusStatus {
            is_up: link.is_up() && !is_bus_off,
            carries_fd: link.carries_fd,
            bitrate: link.info.settings.bitrate.unwrap_or(0),
        };
        match link.is_up() {
            true if is_bus_off => Err(self.bus_off()),
            true => Ok(()),
            false => Err(Trouble::Down),
        }
    }

    /// Stops or resumes writing at once, as a batch's error frames say. Tells whether a probe should check that.
    fn follow_controller(&mut self, error_classes: u32, now: Instant) -> bool {
        let was_bus_off = matches!(self.trouble, Some(Trouble::BusOff { .. }));
        if error_classes & BUS_OFF != 0 {
            (self.status.is_up, self.restarted_at) = (false, None);
            self.set_trouble(Some(self.bus_off()));
            return true;
        }
        if error_classes & RESTARTED != 0 && was_bus_off {
            (self.status.is_up, self.restarted_at) = (true, Some(now));
            self.set_trouble(None);
            return false;
        }
        // Some controllers recover by themselves, and tell only of their new state.
        error_classes & CONTROLLER_PROBLEM != 0 && was_bus_off
    }

    fn bus_off(&self) -> Trouble {
        Trouble::BusOff { restart_ms: self.link.info.settings.restart_ms.unwrap_or(0) }
    }

    /// Takes an error that says the interface has gone down or away. The next probe tells which.
    fn went_down(&mut self, error: &io::Error) -> bool {
        let is_down = matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV | libc::ENXIO));
        self.status.is_up &= !is_down;
        // An interface can come back under its old index, and the socket would stay unbound.
        self.open.take_if(|_| is_down && error.raw_os_error() != Some(libc::ENETDOWN));
        is_down
    }
}

fn explain(error: &io::Error, name: &str) -> String {
    match error.raw_os_error() {
        Some(libc::ENODEV) => format!("{name} is not a CAN interface; `ip link show type can` lists those"),
        Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT) => {
            format!("cannot open {name}: the kernel has no SocketCAN; try `modprobe can-raw`")
        }
        _ => format!("cannot open {name}: {error}"),
    }
}

fn open_socket(index: u32, registry: &mio::Registry, token: mio::Token) -> io::Result<Socket> {
    let socket = Socket::open(index, registry, token)?;
    socket.hear_error_frames()?;
    // The kernel rounds this up to a handful of frames, which is then all that its queue can hold of ours.
    setsockopt(&socket, sockopt::SndBuf, &0)?;
    Ok(socket)
}

impl Bus for SocketCan {
    fn status(&self) -> BusStatus {
        self.status
    }

    fn read(&mut self, now: Instant, handle: &mut dyn FnMut(BusEvent<'_>)) -> bool {
        let Some(open) = &mut self.open else { return false };
        let more = match self.receiver.receive(open.as_fd()) {
            Ok(more) => more,
            // The error comes once, and frames may wait behind it.
            Err(error) => {
                handle(BusEvent::StateChanged);
                return self.went_down(&error);
            }
        };
        // A buffer that has overflowed gives a full batch.
        if let dropped @ 1.. = if more { open.new_drops() } else { 0 } {
            handle(BusEvent::Overrun(dropped.into()));
        }
        let mut error_classes = 0;
        for (bytes, envelope) in self.receiver.datagrams() {
            match decode(bytes) {
                Some(frame) => {
                    // A program on this machine can write an error frame too.
                    if frame.kind() == Kind::Error && envelope.flags & libc::MSG_DONTROUTE == 0 {
                        error_classes |= frame.id().value();
                    }
                    let is_echo = envelope.flags & libc::MSG_CONFIRM != 0;
                    let time = stamp(envelope.control.find(libc::SOL_SOCKET, libc::SCM_TIMESTAMP));
                    handle(BusEvent::Frame { frame: &frame, time, is_echo });
                }
                None => handle(BusEvent::Unreadable),
            }
        }
        if self.link.is_controller() && self.follow_controller(error_classes, now) {
            handle(BusEvent::StateChanged);
        }
        more
    }

    fn write(&mut self, frames: &[Frame]) -> Written {
        let Some(open) = &self.open else { return Written::Refused(LossReason::Offline) };
        // The kernel would take the frame and drop it.
        if self.link.info.settings.is_listen_only() {
            return Written::Refused(LossReason::Invalid);
        }
        self.encoded.clear();
        self.encoded.extend(frames.iter().map(Encoded::new));
        let messages = self.encoded.iter().map(|frame| Outgoing {
            bytes: frame.bytes(),
            to: None,
            control: &Control::EMPTY,
        });
        let is_fd = frames.first().is_some_and(|first| first.kind() == Kind::Fd);
        match mmsg::send(open.as_fd(), messages) {
            Ok(count) if count == frames.len() => Written::Taken,
            // The kernel tells why it stopped when the next frame is the first of a write.
            Ok(count) => Written::Partly(count),
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS | libc::EINTR)) =>
            {
                Written::Busy
            }
            Err(error) if self.went_down(&error) => Written::Refused(LossReason::Offline),
            Err(_) => Written::Refused(if is_fd { LossReason::NotFd } else { LossReason::Invalid }),
        }
    }

    fn follow(&mut self, link: Option<&Link>, registry: &mio::Registry, token: mio::Token) {
        let trouble = self.try_follow(link, registry, token).err();
        self.set_trouble(trouble);
    }
}
