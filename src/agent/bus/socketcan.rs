//! A SocketCAN interface, followed as it comes and goes.

use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use nix::sys::socket::{setsockopt, sockopt};

use super::netlink::Probe;
use super::{Bus, BusEvent};
use crate::agent::core::{BusStatus, Written};
use crate::can::socket::{Socket, decode, stamp};
use crate::can::{Frame, Kind};
use crate::net::mmsg::{self, Receiver};
use crate::wire::extension::LossReason;

pub(super) struct SocketCan {
    name: String,
    open: Option<Socket>,
    status: BusStatus,
    /// What the user was last told is wrong, so that it is said once.
    trouble: Option<String>,
    receiver: Receiver,
}

impl SocketCan {
    pub(super) fn new(name: &str) -> Self {
        let receiver = Receiver::new(mmsg::MAX_MESSAGES, libc::CANFD_MTU);
        Self { name: name.to_owned(), open: None, status: BusStatus::ABSENT, trouble: None, receiver }
    }

    fn set_trouble(&mut self, trouble: Option<String>) {
        match &trouble {
            _ if trouble == self.trouble => {}
            Some(trouble) => log::warn!("{trouble}; the agent keeps watching for it"),
            None => log::info!("{} is up", self.name),
        }
        self.trouble = trouble;
    }

    /// The socket is kept while the interface is only down, so that its first frames afterwards are not missed.
    fn try_follow(
        &mut self,
        probe: Probe,
        registry: &mio::Registry,
        token: mio::Token,
    ) -> Result<(), String> {
        let name = &self.name;
        let Probe::Found { index, status, is_bus_off } = probe else {
            (self.open, self.status) = (None, BusStatus::ABSENT);
            return Err(format!(
                "there is no interface {name}; `ip link` lists them, and {name}=virtual needs no hardware"
            ));
        };
        if self.open.as_ref().is_none_or(|open| open.index() != index) {
            (self.open, self.status) = (None, BusStatus::ABSENT);
            let socket = open_socket(index, registry, token).map_err(|error| match error.raw_os_error() {
                Some(libc::ENODEV) => {
                    format!("{name} is not a CAN interface; `ip link show type can` lists those")
                }
                Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT) => {
                    format!("cannot open {name}: the kernel has no SocketCAN; try `modprobe can-raw`")
                }
                _ => format!("cannot open {name}: {error}"),
            })?;
            self.open = Some(socket);
        }
        self.status = status;
        match (status.is_up, is_bus_off) {
            (true, _) => Ok(()),
            (false, true) => {
                Err(format!("{name} is bus-off; check its wiring and bitrate, and give it a restart-ms"))
            }
            (false, false) => Err(format!(
                "{name} is down; bring it up with `ip link set {name} up`, after setting its bitrate"
            )),
        }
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

    fn read(&mut self, _: Instant, handle: &mut dyn FnMut(BusEvent<'_>)) -> bool {
        let Some(open) = &mut self.open else { return false };
        let more = match self.receiver.receive(open.as_fd()) {
            Ok(more) => more,
            // The error comes once, and frames may wait behind it.
            Err(error) => return self.went_down(&error),
        };
        // A buffer that has overflowed gives a full batch.
        if let dropped @ 1.. = if more { open.new_drops() } else { 0 } {
            handle(BusEvent::Overrun(dropped.into()));
        }
        for (bytes, envelope) in self.receiver.datagrams() {
            match decode(bytes) {
                Some(frame) => {
                    let is_echo = envelope.flags & libc::MSG_CONFIRM != 0;
                    let time = stamp(envelope.control.find(libc::SOL_SOCKET, libc::SCM_TIMESTAMP));
                    handle(BusEvent::Frame { frame: &frame, time, is_echo });
                }
                None => handle(BusEvent::Unreadable),
            }
        }
        more
    }

    fn write(&mut self, frame: &Frame) -> Written {
        let Some(open) = &self.open else { return Written::Refused(LossReason::Offline) };
        let is_fd = frame.kind() == Kind::Fd;
        match open.write(frame) {
            Ok(()) => Written::Taken,
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS | libc::EINTR)) =>
            {
                Written::Busy
            }
            Err(error) if self.went_down(&error) => Written::Refused(LossReason::Offline),
            Err(_) => Written::Refused(if is_fd { LossReason::NotFd } else { LossReason::Invalid }),
        }
    }

    fn follow(&mut self, probe: Probe, registry: &mio::Registry, token: mio::Token) {
        let trouble = self.try_follow(probe, registry, token).err();
        self.set_trouble(trouble);
    }
}
