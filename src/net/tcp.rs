//! TCP set up for low delay, and for noticing a peer that vanishes without dropping one that is only idle.

use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use nix::sys::socket::{getsockopt, setsockopt};
use nix::{getsockopt_impl, setsockopt_impl, sockopt_impl};
use socket2::{SockRef, Socket, TcpKeepalive};

use super::usage::{Usage, ip_header_bytes};

/// A peer whose kernel has answered nothing for this long is gone.
pub(super) const SILENCE: Duration = Duration::from_secs(7);
/// Longer than a quiet link's owner ever leaves it idle, so that no probe is sent.
pub(super) const QUIET_SILENCE: Duration = Duration::from_secs(105);
/// For the gateway's peers, which hold no bus and may be behind a metered link.
#[cfg(feature = "full")]
pub(crate) const LONG_SILENCE: Duration = Duration::from_secs(28);
/// What waits in the kernel can be neither dropped nor overtaken, so little may.
const MAX_UNSENT_BYTES: u32 = 32 << 10;
/// With the timestamp option, which Linux always offers.
const TCP_HEADER_BYTES: u64 = 32;
const MAX_PROBE_INTERVAL_MS: libc::c_int = 2000;

#[allow(unsafe_code, reason = "nix's macro declares the options that nix itself lacks")]
mod option {
    use super::{getsockopt_impl, setsockopt_impl, sockopt_impl};
    const TCP_RTO_MAX_MS: libc::c_int = 44;
    sockopt_impl!(MaxRetransmitMs, SetOnly, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, libc::c_int);
    sockopt_impl!(Info, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, super::TcpInfo);
}

/// The start of the kernel's `struct tcp_info`, which every version has.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TcpInfo {
    _states: [u8; 3],
    unanswered_probes: u8,
    _options_and_sizes: [u32; 5],
    unacknowledged: u32,
    _counts_and_send_times: [u32; 6],
    since_data_ms: u32,
    since_ack_ms: u32,
}

/// `struct tcp_info` as far as Linux 4.19 has it.
#[derive(Default)]
#[repr(C)]
struct TcpCounts {
    _start: [u32; 17],
    round_trip_micros: u32,
    _congestion: [u32; 14],
    bytes_received: u64,
    segments_out: u32,
    segments_in: u32,
    _limits_and_deliveries: [u32; 14],
    bytes_sent: u64,
}
const _: () = assert!(size_of::<TcpCounts>() == 208);

/// Makes a socket send at once, and end when an idle peer has answered no probe for `silence`.
pub(crate) fn tune(socket: &impl AsFd, silence: Duration) {
    let (socket, interval) = (SockRef::from(socket), silence / 7);
    let probes = TcpKeepalive::new().with_time(3 * interval).with_interval(interval).with_retries(4);
    // These fail only on a dead socket, which the first read reports.
    let _ = socket.set_tcp_nodelay(true).and_then(|()| socket.set_tcp_keepalive(&probes));
}

pub(super) fn limit_unsent(socket: &Socket) {
    let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
    // Before Linux 6.15 a closed window is probed ever more seldom, and its owner's death noticed later.
    let _ = setsockopt(socket, option::MaxRetransmitMs, &MAX_PROBE_INTERVAL_MS);
}

#[allow(unsafe_code, reason = "nix panics where an older kernel fills in less than it is asked for")]
pub(super) fn usage(socket: &Socket, peer: SocketAddr) -> Option<Usage> {
    let (mut counts, mut length) = (TcpCounts::default(), size_of::<TcpCounts>() as libc::socklen_t);
    let (descriptor, room) = (socket.as_raw_fd(), (&raw mut counts).cast());
    // SAFETY: the kernel writes at most `length` bytes, and any bytes are a valid `TcpCounts`.
    let status =
        unsafe { libc::getsockopt(descriptor, libc::IPPROTO_TCP, libc::TCP_INFO, room, &mut length) };
    if status != 0 || length as usize != size_of::<TcpCounts>() {
        return None;
    }
    let headers = |segments: u32| u64::from(segments) * (ip_header_bytes(peer) + TCP_HEADER_BYTES);
    Some(Usage {
        bytes_in: counts.bytes_received + headers(counts.segments_in),
        bytes_out: counts.bytes_sent + headers(counts.segments_out),
        round_trip: Duration::from_micros(counts.round_trip_micros.into()),
    })
}

/// Whether data has gone unanswered for too long. Keep-alive covers only a connection with none in flight.
///
/// `TCP_USER_TIMEOUT` would do this, but it also ends a healthy connection whose reader has paused.
pub(super) fn has_vanished(socket: &Socket) -> bool {
    getsockopt(socket, option::Info).is_ok_and(|info| {
        let silent = Duration::from_millis(info.since_data_ms.min(info.since_ack_ms).into());
        silent > SILENCE && (info.unacknowledged > 0 || info.unanswered_probes >= 2)
    })
}
