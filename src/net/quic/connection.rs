//! When a connection sends: frames at once, acknowledgements a little later, keep-alives when it is quiet.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::acks::{Acks, Patience};
use super::chunk::Connection;
use super::datagrams::Sequences;
use super::keep_alive::KeepAlive;
use super::lanes::{CONTROL_STREAM, Lanes};
use super::tail_probe::TailProbe;
use super::{MAX_PACKET_BYTES, MIN_PACKET_BYTES};
use crate::base::Printable;
use crate::base::clock::earliest;
use crate::net::trust::Fingerprint;
use crate::net::udp::{Packets, Udp};
use crate::net::usage::{Usage, ip_header_bytes};
use crate::net::{Inbound, Lane, LinkError, Sink};
use crate::wire::{Channel, messages};

/// How far off `next_wake` is when there is nothing to wait for.
const IDLE_WAKE: Duration = Duration::from_secs(60);
const UDP_HEADER_BYTES: u64 = 8;
/// The longest header and authentication tag, with room for an acknowledgement.
const PACKET_OVERHEAD_BYTES: usize = 64;
/// What QUIC adds to each DATAGRAM in a packet.
const DATAGRAM_OVERHEAD_BYTES: usize = 3;
/// After this many lost packets and timeouts, large ones may be the cause, and they are given up.
const LOSSES_BEFORE_SMALL_PACKETS: usize = 4;
/// 256 frames at most.
const FOREIGN_BURST_BYTES: usize = 5120;
/// On a long path the burst has to grow, or the stream could not keep up with a 1 Mbit/s bus.
const FULL_BUS_BYTES_PER_MS: usize = 300;
/// RFC 9001, section 6.6, allows an AES-GCM key this many packets. quiche cannot start a key update.
const AES_GCM_PACKET_LIMIT: usize = 1 << 23;

pub(crate) struct QuicConnection {
    quic: Connection,
    socket: Arc<Udp>,
    lanes: Lanes,
    sequences: Sequences,
    packed: bool,
    /// Set for good once the path has changed or lost packets, since only the first one was probed.
    small_packets: bool,
    /// quiche may have something to send that must not wait.
    must_send: bool,
    acks: Acks,
    tail_probe: TailProbe,
    keep_alive: KeepAlive,
    /// `send` took less than it was offered, so the owner wants to hear when there may be room.
    starved: bool,
    has_passed_key_limit: bool,
}

impl QuicConnection {
    pub(crate) fn new(quic: Connection, socket: Arc<Udp>, now: Instant) -> Self {
        Self {
            lanes: Lanes::new(quic.is_server()),
            keep_alive: KeepAlive::new(quic.is_server(), now),
            quic,
            socket,
            sequences: Sequences::default(),
            packed: false,
            small_packets: false,
            must_send: true,
            acks: Acks::default(),
            tail_probe: TailProbe::default(),
            starved: false,
            has_passed_key_limit: false,
        }
    }

    pub(crate) fn is_established(&self) -> bool {
        self.quic.is_established()
    }

    /// Who the peer of a finished handshake is.
    pub(crate) fn fingerprint(&self) -> Result<Fingerprint, LinkError> {
        self.quic.dgram_max_writable_len().ok_or(LinkError::Lacks("QUIC datagrams"))?;
        self.quic.peer_cert().map(Fingerprint::of).ok_or(LinkError::Lacks("a certificate"))
    }

    pub(crate) fn lanes_are_finished(&self) -> bool {
        self.lanes.are_finished()
    }

    pub(crate) fn pause(&mut self, channel: Channel, paused: bool) {
        self.lanes.pause(channel, paused);
    }

    pub(crate) fn resume_all(&mut self) {
        self.lanes.resume_all();
    }

    /// Whether `send` has fallen short since the last call.
    pub(crate) fn take_starved(&mut self) -> bool {
        std::mem::take(&mut self.starved)
    }

    /// Takes in one packet, and tells whether it was genuine. Its datagrams wait for `read`.
    pub(crate) fn receive(&mut self, packet: &mut [u8], path: quiche::RecvInfo, now: Instant) -> bool {
        let (length, was_established) = (packet.len(), self.quic.is_established());
        let queued = self.quic.dgram_recv_queue_len();
        let genuine = self.quic.recv(packet, path).is_ok();
        self.keep_alive.handle_packet(now);
        let awaits_acknowledgement = self.lanes.await_acknowledgement();
        if !awaits_acknowledgement {
            self.tail_probe.stop();
        }
        let is_lazy = self.quic.is_server() && self.lanes.are_finished() && !awaits_acknowledgement;
        let patience = if is_lazy { Patience::Long } else { Patience::Short };
        // Only a packet of datagrams may wait. Any other may call for an answer or free something to resend.
        let can_wait = was_established && self.quic.dgram_recv_queue_len() > queued;
        self.must_send |= !can_wait || self.acks.handle_packet(length, patience, now);
        while let Some(event) = self.quic.path_event_next() {
            if !matches!(event, quiche::PathEvent::PmtuUpdated { .. }) {
                (self.small_packets, self.must_send) = (true, true);
            }
        }
        genuine
    }

    /// Passes on what has come. After the last of it, the error says why the connection ended.
    pub(crate) fn read(&mut self, inbound: &mut Inbound) -> Result<(), LinkError> {
        let end = self.end();
        if end.is_some() {
            self.lanes.resume_all();
        }
        // A hub must see a client's last frames before its CLOSE; a client, OPEN_ACK before the first frames.
        if !self.quic.is_server() {
            self.read_control(inbound)?;
        }
        while let Ok(datagram) = self.quic.dgram_recv_buf() {
            self.sequences.read(&datagram, inbound);
        }
        if self.quic.is_readable() {
            self.must_send = true;
            self.lanes.read_reliable(&mut self.quic, inbound)?;
            self.read_control(inbound)?;
        }
        end.map_or(Ok(()), Err)
    }

    fn read_control(&mut self, inbound: &mut Inbound) -> Result<(), LinkError> {
        self.must_send |= self.quic.stream_readable(CONTROL_STREAM);
        self.lanes.read_control(&mut self.quic, inbound)
    }

    fn end(&self) -> Option<LinkError> {
        let describe = |error: &quiche::ConnectionError| match (error.is_app, &error.reason[..]) {
            (true, []) => LinkError::Closed,
            (true, reason) => LinkError::ClosedWith(Printable(&String::from_utf8_lossy(reason)).to_string()),
            (false, _) if error.error_code == 0 => LinkError::Closed,
            (false, _) => LinkError::ClosedWith(format!("QUIC error 0x{:X}", error.error_code)),
        };
        let error = self.quic.peer_error().or(self.quic.local_error());
        let is_silent = self.quic.is_timed_out() || self.keep_alive.has_given_up();
        let unexplained = || self.quic.is_closed().then_some(LinkError::Reset);
        error.map(describe).or(is_silent.then_some(LinkError::Silent)).or_else(unexplained)
    }

    /// When `handle_timeout` next has work.
    pub(crate) fn next_wake(&self) -> Instant {
        earliest([
            self.quic.timeout_instant(),
            self.acks.next_wake(),
            self.keep_alive.next_wake(),
            self.tail_probe.next_wake(),
        ])
        .unwrap_or_else(|| Instant::now() + IDLE_WAKE)
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.quic.timeout_instant().is_some_and(|due| now >= due) {
            self.quic.on_timeout();
            self.watch_path();
            self.must_send = true;
        }
        if self.keep_alive.take_probe(now) | self.tail_probe.take_probe(now) {
            self.must_send |= self.quic.is_established() && self.quic.send_ack_eliciting().is_ok();
        }
        self.must_send |= self.acks.next_wake().is_some_and(|due| now >= due);
    }

    /// Work for about once a second: looks at the path's losses, and marks the end of quiet channels.
    pub(crate) fn handle_tick(&mut self, packets: &mut Packets) {
        self.watch_path();
        self.watch_key_limit();
        let marks = self.sequences.trailing_marks(self.datagram_room());
        if !marks.is_empty() && self.quic.dgram_send_buf(marks).is_ok() {
            self.send_queued_datagrams(packets);
        }
    }

    fn active_path(&self) -> Option<quiche::PathStats> {
        self.quic.path_stats().find(|path| path.active)
    }

    fn watch_key_limit(&mut self) {
        if self.quic.stats().sent < AES_GCM_PACKET_LIMIT
            || std::mem::replace(&mut self.has_passed_key_limit, true)
        {
            return;
        }
        let cipher = self.quic.as_mut().current_cipher().and_then(|cipher| cipher.standard_name());
        if cipher.is_some_and(|name| name.contains("_GCM_"))
            && let Some(path) = self.active_path()
        {
            log::warn!(
                "the QUIC connection with {} has sent {AES_GCM_PACKET_LIMIT} packets, the most that RFC 9001 allows \
                 one AES-GCM key, and cannot renew its key; it goes on, but to keep to the limit, use tls:// or \
                 reconnect",
                path.peer_addr
            );
        }
    }

    /// A path that swallows every large packet returns no acknowledgement that would show a loss, only timeouts.
    fn watch_path(&mut self) {
        let is_troubled =
            |path: quiche::PathStats| path.lost + path.total_pto_count >= LOSSES_BEFORE_SMALL_PACKETS;
        self.small_packets = self.small_packets || self.quic.path_stats().any(is_troubled);
    }

    /// Writes the packets that must go now.
    pub(crate) fn transmit(&mut self, packets: &mut Packets) {
        if std::mem::take(&mut self.must_send) {
            self.lanes.send_ends(&mut self.quic, self.packed);
            while self.write_packet(packets) {}
            // Whatever was to be acknowledged has been, unless congestion control forbids even that.
            self.acks.handle_sent();
        }
    }

    /// Ends the connection at once. Stream data that has not arrived is lost.
    pub(crate) fn close(&mut self, reason: &str, packets: &mut Packets) {
        let _ = self.quic.close(true, 0, reason.as_bytes());
        self.must_send = true;
        self.transmit(packets);
    }

    /// Lends the connection as a sink, and then transmits what it was given.
    pub(crate) fn write<T>(&mut self, packets: &mut Packets, write: impl FnOnce(&mut dyn Sink) -> T) -> T {
        let result = write(&mut QuicSink { connection: self, packets });
        self.transmit(packets);
        result
    }

    fn write_packet(&mut self, packets: &mut Packets) -> bool {
        let room =
            packets.room(&self.socket, if self.small_packets { MIN_PACKET_BYTES } else { MAX_PACKET_BYTES });
        let Ok((length, path)) = self.quic.send(room) else { return false };
        packets.commit(length, path.from, path.to);
        self.acks.handle_sent();
        true
    }

    /// Follows every write to a stream.
    fn handle_stream_written(&mut self, has_taken: bool) {
        self.must_send = true;
        let delay_ms = self.quic.peer_transport_params().map_or(0, |peer| peer.max_ack_delay);
        if has_taken
            && Duration::from_millis(delay_ms) > Patience::Short.announced()
            && let Some(path) = self.active_path()
        {
            self.tail_probe.start(path.rtt, path.rttvar, Instant::now());
        }
    }

    /// How much a reliable stream may have unacknowledged.
    ///
    /// When a lost packet is made good, all that followed it reaches the reader at once. Upstream's client
    /// library takes that into a ring of 512 frames and overwrites the rest, so other programs get small bursts.
    fn outstanding_limit(&self) -> usize {
        if self.packed || !self.quic.is_server() {
            return usize::MAX;
        }
        let round_trip = self.active_path().and_then(|path| path.min_rtt).unwrap_or_default();
        FOREIGN_BURST_BYTES.max(round_trip.as_millis() as usize * FULL_BUS_BYTES_PER_MS)
    }

    fn datagram_room(&self) -> usize {
        let proven = self.quic.pmtu().filter(|_| !self.small_packets).unwrap_or(MIN_PACKET_BYTES);
        (proven - PACKET_OVERHEAD_BYTES).min(self.quic.dgram_max_writable_len().unwrap_or(0))
    }

    /// Sends what congestion control allows and takes back the rest, telling how many datagrams that is.
    ///
    /// Left in quiche they would grow stale unseen; in the outbox they are aged and counted.
    fn send_queued_datagrams(&mut self, packets: &mut Packets) -> usize {
        while self.quic.dgram_send_queue_len() > 0 {
            if !self.write_packet(packets) {
                let unsent = self.quic.dgram_send_queue_len();
                self.quic.dgram_purge_outgoing(|_| true);
                return unsent;
            }
        }
        0
    }

    fn send_datagrams(&mut self, frames: &[u8], packets: &mut Packets) -> usize {
        // Control messages go before frames.
        self.transmit(packets);
        let (room, mut taken) = (self.datagram_room(), 0);
        while taken < frames.len() {
            let rest = &frames[taken..];
            let sent = if self.packed {
                self.send_packed(rest, room, packets)
            } else {
                self.send_singly(rest, room, packets)
            };
            if sent == 0 {
                break;
            }
            taken += sent;
        }
        taken
    }

    fn send_packed(&mut self, frames: &[u8], room: usize, packets: &mut Packets) -> usize {
        let (datagram, length) = self.sequences.pack(frames, room);
        if length > 0
            && self.quic.dgram_send_buf(datagram).is_ok()
            && self.send_queued_datagrams(packets) == 0
        {
            return length;
        }
        self.sequences.unpack(&frames[..length]);
        0
    }

    /// One packet's worth of frames, in a datagram each.
    fn send_singly(&mut self, frames: &[u8], mut room: usize, packets: &mut Packets) -> usize {
        let mut queued = 0;
        for frame in messages(frames) {
            if frame.len() > room || self.quic.dgram_send(frame).is_err() {
                break;
            }
            room = room.saturating_sub(frame.len() + DATAGRAM_OVERHEAD_BYTES);
            queued += 1;
        }
        let sent = queued - self.send_queued_datagrams(packets);
        messages(frames).take(sent).map(<[u8]>::len).sum()
    }
}

struct QuicSink<'a> {
    connection: &'a mut QuicConnection,
    packets: &'a mut Packets,
}

impl Sink for QuicSink<'_> {
    fn has_lanes(&self) -> bool {
        true
    }

    fn send(&mut self, lane: Lane, offer: &[u8]) -> usize {
        let connection = &mut *self.connection;
        let taken = match lane {
            Lane::Main => connection.lanes.send_control(&mut connection.quic, offer),
            Lane::Reliable(channel) => {
                let limit = connection.outstanding_limit();
                connection.lanes.send(&mut connection.quic, channel, offer, limit)
            }
            Lane::Datagrams => connection.send_datagrams(offer, self.packets),
        };
        if lane != Lane::Datagrams {
            connection.handle_stream_written(taken > 0);
        }
        connection.starved |= taken < offer.len();
        taken
    }

    fn pack_datagrams(&mut self) {
        self.connection.packed = true;
    }

    fn set_quiet(&mut self, is_quiet: bool) {
        self.connection.keep_alive.set_quiet(is_quiet, Instant::now);
    }

    fn usage(&self) -> Option<Usage> {
        let (stats, path) = (self.connection.quic.stats(), self.connection.active_path()?);
        let headers = |packets: usize| packets as u64 * (ip_header_bytes(path.peer_addr) + UDP_HEADER_BYTES);
        Some(Usage {
            bytes_in: stats.recv_bytes + headers(stats.recv),
            bytes_out: stats.sent_bytes + headers(stats.sent),
            round_trip: path.rtt,
        })
    }

    fn open_lane(&mut self, channel: Channel) -> bool {
        let connection = &mut *self.connection;
        let opened = connection.lanes.open(&mut connection.quic, channel);
        connection.handle_stream_written(opened);
        connection.starved |= !opened;
        opened
    }

    fn finish_lane(&mut self, channel: Channel) {
        self.connection.lanes.finish(channel);
        self.connection.must_send = true;
    }
}
