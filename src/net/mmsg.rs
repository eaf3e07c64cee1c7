//! Many datagrams in one system call, for UDP and CAN sockets.
//!
//! It takes `unsafe` because `nix` gives every message of a `sendmmsg` the same control data,
//! where segmentation offload and source addresses need their own, and allocates for each call.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use socket2::SockAddr;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The most messages in one call.
pub(crate) const MAX_MESSAGES: usize = 32;
/// Enough for an IPv6 or a CAN address.
const NAME_BYTES: usize = 32;
const CONTROL_BYTES: usize = 96;

/// The kernel's `struct cmsghdr`.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable)]
#[repr(C)]
struct ControlHeader {
    length: usize,
    level: i32,
    kind: i32,
}

/// The control messages of one datagram.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(crate) struct Control {
    bytes: [u8; CONTROL_BYTES],
    length: usize,
}

impl Control {
    pub(crate) const EMPTY: Self = Self { bytes: [0; CONTROL_BYTES], length: 0 };

    pub(crate) fn push(&mut self, level: i32, kind: i32, data: &[u8]) {
        let header = ControlHeader { length: size_of::<ControlHeader>() + data.len(), level, kind };
        let (head, body) =
            self.bytes[self.length..][..header.length].split_at_mut(size_of::<ControlHeader>());
        head.copy_from_slice(header.as_bytes());
        body.copy_from_slice(data);
        self.length += header.length.next_multiple_of(size_of::<usize>());
    }

    /// The start of the message of this level and kind, if there is one.
    pub(crate) fn find<T: FromBytes>(&self, level: i32, kind: i32) -> Option<T> {
        let mut rest = self.bytes.get(..self.length)?;
        loop {
            let (header, _) = ControlHeader::read_from_prefix(rest).ok()?;
            let data = rest.get(size_of::<ControlHeader>()..header.length)?;
            if (header.level, header.kind) == (level, kind) {
                return T::read_from_prefix(data).ok().map(|(value, _)| value);
            }
            rest = rest.get(header.length.next_multiple_of(size_of::<usize>())..)?;
        }
    }
}

/// What the kernel says about one received datagram.
#[derive(Clone, Copy)]
pub(crate) struct Envelope {
    pub control: Control,
    /// The sender's `struct sockaddr`.
    pub name: [u8; NAME_BYTES],
    pub flags: i32,
    length: usize,
}

/// Room for the datagrams of one `recvmmsg`.
pub(crate) struct Receiver {
    bytes: Vec<u8>,
    slot_bytes: usize,
    envelopes: Vec<Envelope>,
    received: usize,
}

fn blank_headers() -> ([libc::mmsghdr; MAX_MESSAGES], [libc::iovec; MAX_MESSAGES]) {
    // SAFETY: both are C structs of integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

impl Receiver {
    pub(crate) fn new(slots: usize, slot_bytes: usize) -> Self {
        let blank = Envelope { control: Control::EMPTY, name: [0; NAME_BYTES], flags: 0, length: 0 };
        let envelopes = vec![blank; slots.min(MAX_MESSAGES)];
        Self { bytes: vec![0; envelopes.len() * slot_bytes], slot_bytes, envelopes, received: 0 }
    }

    /// Reads what is waiting, which may be nothing. Tells whether more may wait.
    pub(crate) fn receive(&mut self, socket: BorrowedFd<'_>) -> io::Result<bool> {
        let (mut headers, mut vectors) = blank_headers();
        let slots = self.bytes.chunks_mut(self.slot_bytes).zip(&mut self.envelopes);
        for ((slot, envelope), (header, vector)) in slots.zip(headers.iter_mut().zip(&mut vectors)) {
            *vector = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            let header = &mut header.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (vector, 1);
            (header.msg_name, header.msg_namelen) = (envelope.name.as_mut_ptr().cast(), NAME_BYTES as _);
            header.msg_control = envelope.control.bytes.as_mut_ptr().cast();
            header.msg_controllen = CONTROL_BYTES as _;
        }
        let (count, flags) = (self.envelopes.len(), libc::MSG_DONTWAIT);
        // SAFETY: the first `count` headers point at buffers of the stated lengths, which outlive the call.
        let result = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                headers.as_mut_ptr(),
                count as _,
                flags as _,
                std::ptr::null_mut(),
            )
        };
        self.received = usize::try_from(result).unwrap_or(0);
        if result < 0 {
            let error = io::Error::last_os_error();
            return if error.kind() == io::ErrorKind::WouldBlock { Ok(false) } else { Err(error) };
        }
        for (envelope, header) in self.envelopes.iter_mut().zip(&headers[..self.received]) {
            envelope.length = header.msg_len as usize;
            envelope.flags = header.msg_hdr.msg_flags;
            envelope.control.length = header.msg_hdr.msg_controllen as _;
        }
        Ok(self.received == count)
    }

    /// The datagrams of the last `receive`.
    pub(crate) fn datagrams(&mut self) -> impl Iterator<Item = (&mut [u8], &Envelope)> {
        let slots = self.bytes.chunks_mut(self.slot_bytes).zip(&self.envelopes[..self.received]);
        slots.map(|(slot, envelope)| (&mut slot[..envelope.length], envelope))
    }
}

/// One datagram to send; on a connected socket it has no address.
pub(crate) struct Outgoing<'a> {
    pub bytes: &'a [u8],
    pub to: Option<&'a SockAddr>,
    pub control: &'a Control,
}

/// Sends up to `MAX_MESSAGES` and tells how many. An error is that of the first message.
pub(crate) fn send<'a>(
    socket: BorrowedFd<'_>,
    messages: impl Iterator<Item = Outgoing<'a>>,
) -> io::Result<usize> {
    let (mut headers, mut vectors) = blank_headers();
    let mut count = 0;
    for ((header, vector), message) in headers.iter_mut().zip(&mut vectors).zip(messages) {
        *vector =
            libc::iovec { iov_base: message.bytes.as_ptr().cast_mut().cast(), iov_len: message.bytes.len() };
        let header = &mut header.msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (vector, 1);
        if let Some(address) = message.to {
            (header.msg_name, header.msg_namelen) = (address.as_ptr().cast_mut().cast(), address.len());
        }
        if message.control.length > 0 {
            header.msg_control = message.control.bytes.as_ptr().cast_mut().cast();
            header.msg_controllen = message.control.length as _;
        }
        count += 1;
    }
    // SAFETY: the first `count` headers point at data borrowed for `'a`, which the kernel only reads.
    let result =
        unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, libc::MSG_DONTWAIT as _) };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
