//! A raw SocketCAN socket, and the kernel's layout of a frame.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use mio::unix::SourceFd;
use nix::sys::socket::{setsockopt, sockopt};
use socketcan::{CanFdSocket, Socket as _, SocketOptions};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{Frame, Kind, Timestamp};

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

/// A frame as a socket takes it.
pub(crate) struct Encoded {
    raw: KernelFrame,
    length: usize,
}

impl Encoded {
    pub(crate) fn new(frame: &Frame) -> Self {
        let mut raw = KernelFrame::new_zeroed();
        (raw.word, raw.length) = (frame.word(), frame.length() as u8);
        raw.flags = if frame.bit_rate_switch() { libc::CANFD_BRS as u8 } else { 0 };
        raw.data[..frame.length()].copy_from_slice(frame.payload());
        Self { raw, length: if frame.kind() == Kind::Fd { libc::CANFD_MTU } else { libc::CAN_MTU } }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.raw.as_bytes()[..self.length]
    }
}

/// It never blocks, stamps what it receives, and hears its own frames, which `MSG_CONFIRM` marks.
pub(crate) struct Socket {
    socket: CanFdSocket,
    index: u32,
    drops: u32,
}

impl Socket {
    /// Opens the interface numbered `index`, and has `registry` poll it for reading.
    pub(crate) fn open(index: u32, registry: &mio::Registry, token: mio::Token) -> io::Result<Self> {
        let socket = CanFdSocket::open_iface(index)?;
        socket.set_nonblocking(true)?;
        socket.set_recv_own_msgs(true)?;
        setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
        // Binding to an interface that is down leaves an error behind, which may be out of date by the first read.
        socket.as_raw_socket().take_error()?;
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, mio::Interest::READABLE)?;
        Ok(Self { socket, index, drops: 0 })
    }

    pub(crate) fn index(&self) -> u32 {
        self.index
    }

    pub(crate) fn hear_error_frames(&self) -> io::Result<()> {
        self.socket.set_error_filter_accept_all()
    }

    pub(crate) fn ignore_own_frames(&self) -> io::Result<()> {
        self.socket.set_recv_own_msgs(false)
    }

    pub(crate) fn write(&self, frame: &Frame) -> io::Result<()> {
        self.socket.as_raw_socket().send(Encoded::new(frame).bytes()).map(drop)
    }

    /// How many frames the kernel has dropped since the last call.
    pub(crate) fn new_drops(&mut self) -> u32 {
        dropped_so_far(self).map_or(0, |total| total.wrapping_sub(std::mem::replace(&mut self.drops, total)))
    }
}

/// How many packets the kernel has dropped for a socket of any kind, wrapping.
pub(crate) fn dropped_so_far(socket: &impl AsFd) -> Option<u32> {
    struct AnySocket(RawFd);
    impl AsRawFd for AnySocket {
        fn as_raw_fd(&self) -> RawFd {
            self.0
        }
    }
    impl SocketOptions for AnySocket {}

    let (socket, mut info) = (AnySocket(socket.as_fd().as_raw_fd()), [0_u32; MEMINFO_DROPS + 1]);
    socket.get_socket_option_bytes(libc::SOL_SOCKET, SO_MEMINFO, info.as_mut_bytes()).ok()?;
    Some(info[MEMINFO_DROPS])
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The frame in a received message, unless it is one that no bus can carry.
pub(crate) fn decode(bytes: &[u8]) -> Option<Frame> {
    let mut raw = KernelFrame::new_zeroed();
    raw.as_mut_bytes().get_mut(..bytes.len())?.copy_from_slice(bytes);
    let payload = raw.data.get(..raw.length.into())?;
    let frame = Frame::from_word(raw.word, bytes.len() == libc::CANFD_MTU, payload).ok()?;
    Some(frame.with_bit_rate_switch(i32::from(raw.flags) & libc::CANFD_BRS != 0))
}

/// The time in a message's `SCM_TIMESTAMP`, or else the present.
pub(crate) fn stamp(timeval: Option<[libc::c_ulong; 2]>) -> Timestamp {
    match timeval {
        #[allow(clippy::useless_conversion, reason = "a long has 32 bits on some machines")]
        Some([seconds, micros]) => Timestamp::from_micros(u64::from(seconds) * 1_000_000 + u64::from(micros)),
        None => Timestamp::now(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packets_that_a_full_socket_drops_are_counted() {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        setsockopt(&socket, sockopt::RcvBuf, &0).unwrap();
        assert_eq!(dropped_so_far(&socket), Some(0));
        (0..100).for_each(|_| _ = socket.send_to(&[0; 1000], socket.local_addr().unwrap()).unwrap());
        assert!(dropped_so_far(&socket) > Some(50));
    }
}
