//! A SocketCAN interface, followed as it comes and goes.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use mio::unix::SourceFd;
use nix::sys::socket::{setsockopt, sockopt};
use socketcan::{CanFdSocket, Socket, SocketOptions};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::netlink::Probe;
use super::{Bus, BusEvent};
use crate::agent::core::{BusStatus, Written};
use crate::can::{Frame, Kind, Timestamp};
use crate::net::mmsg::{self, Envelope, Receiver};
use crate::wire::extension::LossReason;

/// Over half a second of a full 1 Mbit/s bus, as the kernel counts it.
const RECEIVE_BUFFER_BYTES: usize = 2 << 20;
/// The place of the drop counter in `SO_MEMINFO`.
const MEMINFO_DROPS: usize = 8;
const SO_MEMINFO: libc::c_int = 55;

/// The kernel's `canfd_frame`, whose first 16 bytes are laid out as a `can_frame`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct KernelFrame {
    word: u32,
    length: u8,
    flags: u8,
    reserved: [u8; 2],
    data: [u8; 64],
}

const _: () = assert!(size_of::<KernelFrame>() == libc::CANFD_MTU);

struct Open {
    socket: CanFdSocket,
    index: u32,
    drops: u32,
}

pub(super) struct SocketCan {
    name: String,
    open: Option<Open>,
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
        if self.open.as_ref().is_none_or(|open| open.index != index) {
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
            self.open = Some(Open { socket, index, drops: 0 });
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

fn open_socket(index: u32, registry: &mio::Registry, token: mio::Token) -> io::Result<CanFdSocket> {
    let socket = CanFdSocket::open_iface(index)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_own_msgs(true)?;
    socket.set_error_filter_accept_all()?;
    setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
    // The kernel rounds this up to a handful of frames, which is then all that its queue can hold of ours.
    setsockopt(&socket, sockopt::SndBuf, &0)?;
    // Binding to an interface that is down leaves an error behind, which may be out of date by the first read.
    socket.as_raw_socket().take_error()?;
    registry.register(&mut SourceFd(&socket.as_raw_fd()), token, mio::Interest::READABLE)?;
    Ok(socket)
}

impl Open {
    /// How many frames the kernel has dropped since the last call.
    fn new_drops(&mut self) -> u32 {
        let mut info = [0_u32; MEMINFO_DROPS + 1];
        if self.socket.get_socket_option_bytes(libc::SOL_SOCKET, SO_MEMINFO, info.as_mut_bytes()).is_err() {
            return 0;
        }
        info[MEMINFO_DROPS].wrapping_sub(std::mem::replace(&mut self.drops, info[MEMINFO_DROPS]))
    }
}

fn decode(bytes: &[u8]) -> Option<Frame> {
    let mut raw = KernelFrame { word: 0, length: 0, flags: 0, reserved: [0; 2], data: [0; 64] };
    raw.as_mut_bytes().get_mut(..bytes.len())?.copy_from_slice(bytes);
    let frame =
        Frame::from_word(raw.word, bytes.len() == libc::CANFD_MTU, raw.data.get(..raw.length.into())?)
            .ok()?;
    Some(frame.with_bit_rate_switch(i32::from(raw.flags) & libc::CANFD_BRS != 0))
}

fn kernel_time(envelope: &Envelope) -> Timestamp {
    match envelope.control.find::<[libc::c_ulong; 2]>(libc::SOL_SOCKET, libc::SCM_TIMESTAMP) {
        #[allow(clippy::useless_conversion, reason = "a long has 32 bits on some machines")]
        Some([seconds, micros]) => Timestamp::from_micros(u64::from(seconds) * 1_000_000 + u64::from(micros)),
        None => Timestamp::now(),
    }
}

impl Bus for SocketCan {
    fn status(&self) -> BusStatus {
        self.status
    }

    fn read(&mut self, _: Instant, handle: &mut dyn FnMut(BusEvent<'_>)) -> bool {
        let Some(open) = &mut self.open else { return false };
        let more = match self.receiver.receive(open.socket.as_fd()) {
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
                    handle(BusEvent::Frame { frame: &frame, time: kernel_time(envelope), is_echo });
                }
                None => handle(BusEvent::Unreadable),
            }
        }
        more
    }

    fn write(&mut self, frame: &Frame) -> Written {
        let Some(open) = &self.open else { return Written::Refused(LossReason::Offline) };
        let flags = if frame.bit_rate_switch() { libc::CANFD_BRS as u8 } else { 0 };
        let mut raw = KernelFrame {
            word: frame.word(),
            length: frame.length() as u8,
            flags,
            reserved: [0; 2],
            data: [0; 64],
        };
        raw.data[..frame.length()].copy_from_slice(frame.payload());
        let is_fd = frame.kind() == Kind::Fd;
        match open
            .socket
            .as_raw_socket()
            .send(&raw.as_bytes()[..if is_fd { libc::CANFD_MTU } else { libc::CAN_MTU }])
        {
            Ok(_) => Written::Taken,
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
