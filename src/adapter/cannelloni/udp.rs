//! The tunnel over UDP.

use std::net::SocketAddr;
use std::time::Instant;

use mio::Interest;
use mio::net::UdpSocket;

use super::Tunnel;
use super::codec::{Header, Packer, unpack};
use crate::adapter::hub_side::ANY;
use crate::adapter::socket::{cannot_listen, ready};
use crate::adapter::{Error, HubSide};
use crate::base::clock;
use crate::can::Frame;

/// Few enough that their frames fit into the session's queue.
const DATAGRAMS_PER_TURN: usize = 8;
const RECEIVE_BUFFER_BYTES: usize = 1 << 20;

pub(super) struct Udp {
    socket: UdpSocket,
    peer: SocketAddr,
    buffer: Vec<u8>,
    packer: Packer,
    last_sequence: Option<u8>,
    /// Datagrams that never came, and those that were not taken.
    missed: u64,
    refused: u64,
}

impl Udp {
    pub(super) fn bind(local: SocketAddr, peer: SocketAddr, hub: &HubSide) -> Result<Self, Error> {
        let is_this_machine =
            || local.ip().is_unspecified() && UdpSocket::bind((peer.ip(), 0).into()).is_ok();
        if peer.port() == local.port() && (peer.ip() == local.ip() || is_this_machine()) {
            return Err(Error::Setup(format!(
                "the peer {peer} is this tunnel itself; give --listen another port"
            )));
        }
        let mut socket = UdpSocket::bind(local).map_err(|error| cannot_listen(local, &error))?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        hub.registry().register(&mut socket, ANY, Interest::READABLE)?;
        log::info!("listening on {}", socket.local_addr()?);
        let buffer = vec![0; usize::from(u16::MAX)];
        Ok(Self {
            socket,
            peer,
            buffer,
            packer: Packer::default(),
            last_sequence: None,
            missed: 0,
            refused: 0,
        })
    }

    /// Like cannelloni, we go by the address alone: a device may send from any port.
    fn handle(&mut self, length: usize, from: SocketAddr, hub: &mut HubSide) {
        let unpacked = if from.ip().to_canonical() == self.peer.ip().to_canonical() {
            unpack(&self.buffer[..length]).map_err(|error| error.to_string())
        } else {
            Err(format!("the peer is {}", self.peer.ip()))
        };
        let (Header { sequence, count }, frames) = match unpacked {
            Ok(unpacked) => unpacked,
            Err(cause) => {
                self.refused += 1;
                return hub
                    .warn(format_args!("ignored a datagram from {from} ({} so far): {cause}", self.refused));
            }
        };
        // A step back is a restart or a peer that does not count, so the number is only used to report gaps.
        if let Some(step @ 2..128) =
            self.last_sequence.replace(sequence).map(|last| sequence.wrapping_sub(last))
        {
            self.missed += u64::from(step - 1);
            hub.warn(format_args!("datagrams from {from} were lost or overtaken ({} so far)", self.missed));
        }
        let (mut unread, mut damage) = (count, None);
        for frame in frames {
            match frame {
                Ok(frame) => {
                    unread -= 1;
                    hub.send(&frame);
                }
                Err(error) => damage = Some(error),
            }
        }
        if let Some(error) = damage {
            hub.count_drops(unread.into(), format_args!("a datagram from {from} is damaged: {error}"));
        }
    }
}

impl Tunnel for Udp {
    fn read(&mut self, hub: &mut HubSide) -> Option<Instant> {
        for _ in 0..DATAGRAMS_PER_TURN {
            match ready(|| self.socket.recv_from(&mut self.buffer)).transpose()? {
                Ok((length, from)) => self.handle(length, from, hub),
                Err(error) => hub.warn(format_args!("cannot receive from {}: {error}", self.peer)),
            }
        }
        Some(clock::now())
    }

    fn push(&mut self, frame: Frame, hub: &mut HubSide) {
        if self.packer.push(&frame) {
            self.flush(hub);
        }
    }

    /// Frames that came together share a datagram, and none waits for company.
    fn flush(&mut self, hub: &mut HubSide) {
        if let Some((datagram, frames)) = self.packer.take()
            && let Err(error) = self.socket.send_to(&datagram, self.peer)
        {
            hub.count_drops(frames.into(), format_args!("cannot send to {}: {error}", self.peer));
        }
    }
}
