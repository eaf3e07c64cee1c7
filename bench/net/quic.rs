//! A QUIC connection that sends data at once and lets a lone acknowledgement wait.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::identity::Identity;
use super::{Packets, Partial, Udp};
use crate::Result;

pub const MIN_PACKET_BYTES: usize = 1200;
/// What Ethernet carries under IPv6, and the most that canhub sends.
const MAX_PACKET_BYTES: usize = 1452;
/// Left free in a packet, so that an acknowledgement fits beside a full datagram.
const ACK_ROOM_BYTES: usize = 24;
/// Within QUIC's default `max_ack_delay` of 25 ms.
const ACK_DELAY: Duration = Duration::from_millis(20);
const CONTROL_STREAM: u64 = 0;
const WINDOW_BYTES: u64 = 1 << 20;
const QUEUED_DATAGRAMS: usize = 1 << 16;

/// The settings for talking to `host`. Only loopback is known to carry large packets.
pub fn quic_config(identity: &Identity, host: IpAddr) -> Result<quiche::Config> {
    let mut config =
        quiche::Config::with_boring_ssl_ctx_builder(quiche::PROTOCOL_VERSION, identity.for_quic()?)?;
    config.set_application_protos(&[super::ALPN])?;
    config.set_max_send_udp_payload_size(if host.is_loopback() {
        MAX_PACKET_BYTES
    } else {
        MIN_PACKET_BYTES
    });
    config.set_initial_max_data(WINDOW_BYTES);
    config.set_initial_max_stream_data_bidi_local(WINDOW_BYTES);
    config.set_initial_max_stream_data_bidi_remote(WINDOW_BYTES);
    config.set_initial_max_streams_bidi(1);
    config.enable_dgram(true, QUEUED_DATAGRAMS, QUEUED_DATAGRAMS);
    config.enable_pacing(false);
    Ok(config)
}

pub struct Quic {
    connection: Box<quiche::Connection>,
    socket: Arc<Udp>,
    /// Waits to go on the control stream.
    pub output: Vec<u8>,
    partial: Partial,
    /// quiche may have something other than datagrams that must not wait.
    must_send: bool,
    ack_due: Option<Instant>,
    unacknowledged_bytes: usize,
}

impl Quic {
    pub(crate) fn new(connection: quiche::Connection, socket: Arc<Udp>) -> Self {
        Self {
            connection: Box::new(connection),
            socket,
            output: Vec::new(),
            partial: Partial::default(),
            must_send: true,
            ack_due: None,
            unacknowledged_bytes: 0,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.connection.is_draining() || self.connection.is_closed()
    }

    pub fn receive(&mut self, packet: &mut [u8], path: quiche::RecvInfo, now: Instant) {
        let (length, queued) = (packet.len(), self.connection.dgram_recv_queue_len());
        // A packet that quiche refuses is as good as lost.
        let _ = self.connection.recv(packet, path);
        if self.connection.dgram_recv_queue_len() > queued {
            self.unacknowledged_bytes += length;
            self.must_send |= self.unacknowledged_bytes >= MIN_PACKET_BYTES;
            self.ack_due.get_or_insert(now + ACK_DELAY);
        } else {
            self.must_send = true;
        }
    }

    /// Hands `read` the control stream and the place for its answers. It tells how much it has used.
    pub fn read_control(&mut self, mut read: impl FnMut(&[u8], &mut Vec<u8>) -> Result<usize>) -> Result {
        while self.connection.is_readable() {
            let mut buffer = [0; 4096];
            let Ok((length, _)) = self.connection.stream_recv(CONTROL_STREAM, &mut buffer) else { break };
            self.must_send = true;
            self.partial.feed(&buffer[..length], |bytes| read(bytes, &mut self.output))?;
        }
        Ok(())
    }

    pub fn next_datagram(&mut self) -> Option<Vec<u8>> {
        self.connection.dgram_recv_buf().ok()
    }

    pub fn datagram_room(&self) -> usize {
        self.connection.dgram_max_writable_len().unwrap_or(0).saturating_sub(ACK_ROOM_BYTES)
    }

    /// A datagram that does not fit in the queue is dropped, and its reader counts the loss.
    pub fn send_datagram(&mut self, datagram: Vec<u8>) {
        let _ = self.connection.dgram_send_buf(datagram);
    }

    pub fn close(&mut self) {
        self.must_send |= self.connection.close(true, 0, b"").is_ok();
    }

    /// Writes the packets that must go now.
    pub(crate) fn transmit(&mut self, packets: &mut Packets) {
        if !self.output.is_empty() && self.connection.is_established() {
            let taken = self.connection.stream_send(CONTROL_STREAM, &self.output, false).unwrap_or(0);
            self.output.drain(..taken);
            self.must_send = true;
        }
        let must_send = std::mem::take(&mut self.must_send);
        while must_send || self.connection.dgram_send_queue_len() > 0 {
            (self.ack_due, self.unacknowledged_bytes) = (None, 0);
            let room = packets.room(&self.socket, MAX_PACKET_BYTES);
            let Ok((length, path)) = self.connection.send(room) else { break };
            packets.commit(length, path.from, path.to);
        }
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.connection.timeout_instant().into_iter().chain(self.ack_due).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.connection.timeout_instant().is_some_and(|due| due <= now) {
            self.connection.on_timeout();
            self.must_send = true;
        }
        self.must_send |= self.ack_due.is_some_and(|due| due <= now);
    }
}
