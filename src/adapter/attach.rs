//! A hub's bus mirrored into a local SocketCAN interface.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant, SystemTime};

use mio::Interest;
use mio::unix::SourceFd;
use socketcan::{CanAnyFrame, CanFdSocket, EmbeddedFrame, Frame as _, Socket, SocketOptions};

use super::link::ANY;
use super::socket::ready;
use super::{Error, Link};
use crate::base::clock;
use crate::can::{Frame, FrameError, Kind, Timestamp};

const FRAMES_PER_TURN: usize = 256;
const RECEIVE_BUFFER_BYTES: usize = 1 << 20;
/// Between two looks at whether the interface is still the same, and at its dropped frames.
const CHECK_PERIOD: Duration = Duration::from_millis(500);
const SO_MEMINFO: libc::c_int = 55;

/// Copies frames both ways until the process is told to stop.
///
/// Neither copy is copied back: a socket does not hear its own frames, and the hub marks our echoes.
pub(crate) fn run(mut link: Link, name: &str) -> Result<(), Error> {
    let mut local = Local::open(name, &link)?;
    let _claim = claim(&link, name)?;
    let (mut sameness, mut check_due, mut has_more) = (Sameness::default(), clock::now(), true);
    log::info!("mirroring {} into {name}", link.bus());
    link.serve();
    while link.wait(Some(if has_more { clock::now() } else { check_due }))? {
        has_more = local.forward(&mut link, &mut sameness);
        while let Some(received) = link.receive()? {
            if sameness.is_proven_by(received.time, &received.frame) {
                let bus = link.bus();
                return Err(Error::Setup(format!(
                    "{name} is {bus} itself, so frames would circle; use another vcan"
                )));
            }
            if !received.own && link.admits() {
                local.write(&received.frame).unwrap_or_else(|reason| link.count_drop(reason));
            }
        }
        local.check(&mut link, &mut check_due);
    }
    log::info!("{}", link.finish());
    Ok(())
}

/// Two mirrors of one bus on one interface would pass each frame to and fro for ever.
fn claim(link: &Link, name: &str) -> Result<UnixDatagram, Error> {
    let bus = link.bus().to_string();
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
struct Sameness {
    recent: VecDeque<(Timestamp, u32)>,
    evidence: u32,
}

impl Sameness {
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
    socket: CanFdSocket,
    /// `None` once the kernel has said that the interface is gone.
    index: Option<u32>,
    overruns: u32,
}

impl Local {
    fn open(name: &str, link: &Link) -> Result<Self, Error> {
        let remedy = format!("make it with: sudo ip link add {name} mtu 72 up type vcan");
        let index = nix::net::if_::if_nametoindex(name)
            .map_err(|_| Error::Setup(format!("there is no interface {name}; {remedy}")))?;
        let socket = CanFdSocket::open_iface(index)
            .map_err(|error| Error::Setup(format!("cannot open {name} as a CAN interface: {error}")))?;
        socket.set_nonblocking(true)?;
        socket.set_recv_timestamp(true)?;
        socket.as_raw_socket().set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        link.registry().register(&mut SourceFd(&socket.as_raw_fd()), ANY, Interest::READABLE)?;
        Ok(Self { name: name.to_owned(), socket, index: Some(index), overruns: 0 })
    }

    /// Sends a batch of local frames to the hub, and tells whether there may be more.
    fn forward(&mut self, link: &mut Link, sameness: &mut Sameness) -> bool {
        for _ in 0..FRAMES_PER_TURN {
            match ready(|| self.socket.read_frame_with_timestamp()) {
                Ok(None) => return false,
                Ok(Some((frame, time))) => match from_kernel(&frame) {
                    Ok(frame) => {
                        let micros =
                            time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
                        sameness.note_local(Timestamp::from_micros(micros as u64), &frame);
                        link.send(&frame);
                    }
                    Err(error) => link.count_drop(error),
                },
                Err(error) => {
                    self.index.take_if(|_| error.raw_os_error() == Some(libc::ENODEV));
                    link.warn(format_args!("{}", self.explain(&error)));
                }
            }
        }
        true
    }

    /// The bytes are those of `struct canfd_frame`, whose first 16 are a `struct can_frame`.
    fn write(&self, frame: &Frame) -> Result<(), String> {
        let is_fd = frame.kind() == Kind::Fd;
        let mut bytes = [0; libc::CANFD_MTU];
        bytes[..4].copy_from_slice(&frame.word().to_ne_bytes());
        (bytes[4], bytes[5]) = (frame.length() as u8, u8::from(frame.bit_rate_switch()));
        bytes[8..][..frame.length()].copy_from_slice(frame.payload());
        match self.socket.as_raw_socket().send(if is_fd { &bytes } else { &bytes[..libc::CAN_MTU] }) {
            Ok(_) => Ok(()),
            Err(error) if is_fd && error.raw_os_error() == Some(libc::EINVAL) => Err(format!(
                "{0} does not carry CAN FD; while it is down, run: ip link set {0} mtu 72",
                self.name
            )),
            Err(error) => Err(self.explain(&error)),
        }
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
    fn check(&mut self, link: &mut Link, due: &mut Instant) {
        if clock::now() < *due {
            return;
        }
        *due = clock::now() + CHECK_PERIOD;
        // The ninth counter is that of dropped frames.
        let mut counters = [0_u32; 9];
        let bytes = zerocopy::IntoBytes::as_mut_bytes(&mut counters);
        if self.socket.get_socket_option_bytes(libc::SOL_SOCKET, SO_MEMINFO, bytes).is_ok() {
            let new = counters[8].wrapping_sub(std::mem::replace(&mut self.overruns, counters[8]));
            link.count_drops(
                new.into(),
                format_args!("{} was written faster than it could be read", self.name),
            );
        }
        if nix::net::if_::if_nametoindex(self.name.as_str()).is_ok_and(|index| Some(index) != self.index)
            && let Ok(reopened) = Self::open(&self.name, link)
        {
            log::info!("{} is back", self.name);
            *self = reopened;
        }
    }
}

fn from_kernel(frame: &CanAnyFrame) -> Result<Frame, FrameError> {
    match frame {
        CanAnyFrame::Fd(fd) => {
            Ok(Frame::from_word(fd.id_word(), true, fd.data())?.with_bit_rate_switch(fd.is_brs()))
        }
        CanAnyFrame::Remote(remote) => {
            Frame::from_word(remote.id_word(), false, &[0; 8][..remote.dlc().min(8)])
        }
        _ => Frame::from_word(frame.id_word(), false, frame.data()),
    }
}
