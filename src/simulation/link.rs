//! A connection in memory: one stream, or QUIC's lanes, with delay, loss, bounded room and stalls.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::net::server::PeerInfo;
use crate::net::{Arrival, Inbound, Lane, Sink, Transport};
use crate::wire::{Channel, FrameView, messages};

/// An end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Hub = 0,
    Peer = 1,
}

/// What a peer's connections are like.
#[derive(Debug, Clone, Copy)]
pub(super) struct Path {
    pub transport: Transport,
    pub delay: Duration,
    /// The bytes that each lane holds, in flight or unread.
    pub room: usize,
    /// On QUIC, the part of the writes that is lost: for good in datagrams, else until it is sent again.
    pub loss: f32,
}

impl Path {
    pub(super) fn clean(transport: Transport) -> Self {
        Self { transport, delay: Duration::from_millis(2), room: 64 << 10, loss: 0.0 }
    }
}

enum Piece {
    Messages(Vec<u8>),
    Gap(Channel, u32),
    Opened,
    Finished,
}

/// One direction of one lane.
#[derive(Default)]
struct Pipe {
    pieces: VecDeque<(Instant, Piece)>,
    bytes: usize,
}

impl Pipe {
    fn pop(&mut self, now: Instant) -> Option<Piece> {
        self.pieces.front().filter(|(due, _)| *due <= now)?;
        let (_, piece) = self.pieces.pop_front()?;
        if let Piece::Messages(bytes) = &piece {
            self.bytes -= bytes.len();
        }
        Some(piece)
    }
}

/// A reliable channel's stream. Each array is by the side that reads or writes.
struct SimStream {
    channel: Channel,
    towards: [Pipe; 2],
    is_writing: [bool; 2],
    is_reading: [bool; 2],
}

#[derive(Default)]
pub(super) struct End {
    main: Pipe,
    datagrams: Pipe,
    /// Nothing reaches this end before then.
    pub stalled_until: Option<Instant>,
    /// The same for the control stream alone, which the other lanes then overtake.
    pub main_stalled_until: Option<Instant>,
    /// When this end learns that the other has gone.
    pub hears_close_at: Option<Instant>,
    pub paused: Vec<Channel>,
    /// A write was cut short.
    pub is_blocked: bool,
}

pub(super) struct SimLink {
    pub info: PeerInfo,
    /// Of messages, both ways.
    pub bytes_carried: usize,
    path: Path,
    ends: [End; 2],
    streams: Vec<SimStream>,
    random: Rng,
}

impl SimLink {
    pub(super) fn new(info: PeerInfo, path: Path, random: Rng) -> Self {
        Self { info, bytes_carried: 0, path, ends: Default::default(), streams: Vec::new(), random }
    }

    pub(super) fn end(&mut self, side: Side) -> &mut End {
        &mut self.ends[side as usize]
    }

    fn has_lanes(&self) -> bool {
        self.path.transport == Transport::Quic
    }

    pub(super) fn open_streams(&self) -> usize {
        self.streams.len()
    }

    pub(super) fn pause(&mut self, side: Side, channel: Channel, is_paused: bool) {
        let has_lanes = self.has_lanes();
        let paused = &mut self.end(side).paused;
        paused.retain(|other| has_lanes && *other != channel);
        paused.extend(is_paused.then_some(channel));
    }

    /// Reads all that has reached `side`. Tells whether the link still stands.
    pub(super) fn read(&mut self, side: Side, now: Instant, inbound: &mut Inbound) -> bool {
        inbound.clear();
        let has_lanes = self.has_lanes();
        let end = self.end(side);
        let is_open = end.hears_close_at.is_none_or(|at| now < at);
        if end.stalled_until.is_some_and(|until| now < until) || !has_lanes && !end.paused.is_empty() {
            return is_open;
        }
        for (lane, pipe) in [(Lane::Main, &mut end.main), (Lane::Datagrams, &mut end.datagrams)] {
            let is_stalled = lane == Lane::Main && end.main_stalled_until.is_some_and(|until| now < until);
            while !is_stalled && let Some(piece) = pipe.pop(now) {
                pass_on(piece, lane, inbound);
            }
        }
        (0..self.streams.len()).for_each(|index| self.read_stream(index, side, now, inbound));
        self.streams.retain(|stream| stream.is_reading.contains(&true));
        is_open
    }

    fn read_stream(&mut self, index: usize, side: Side, now: Instant, inbound: &mut Inbound) {
        let (own, channel) = (side as usize, self.streams[index].channel);
        let is_rival = |other: &SimStream| other.channel == channel && other.is_reading[own];
        if self.ends[own].paused.contains(&channel) || self.streams[..index].iter().any(is_rival) {
            return;
        }
        while let Some(piece) = self.streams[index].towards[own].pop(now) {
            match piece {
                Piece::Opened => {
                    self.streams[index].is_writing[own] = true;
                    inbound.arrivals.push(Arrival::LaneOpened(channel));
                }
                Piece::Finished => {
                    self.streams[index].is_reading[own] = false;
                    if side == Side::Peer {
                        self.writer(side, now).finish(index);
                    }
                    if !self.streams[index..].iter().any(is_rival) {
                        inbound.arrivals.push(Arrival::LaneFinished(channel));
                    }
                }
                piece => pass_on(piece, Lane::Reliable(channel), inbound),
            }
        }
    }

    pub(super) fn writer(&mut self, side: Side, now: Instant) -> Writer<'_> {
        Writer { link: self, side, now, taken: Vec::new() }
    }
}

fn pass_on(piece: Piece, lane: Lane, inbound: &mut Inbound) {
    match piece {
        Piece::Messages(bytes) => {
            let range = inbound.buffer.append(&bytes);
            inbound.note(lane, range);
        }
        Piece::Gap(channel, frames) => inbound.arrivals.push(Arrival::Gap(channel, frames)),
        Piece::Opened | Piece::Finished => unreachable!("only streams have these"),
    }
}

pub(super) struct Writer<'a> {
    link: &'a mut SimLink,
    side: Side,
    now: Instant,
    /// A copy of all that was sent.
    pub taken: Vec<u8>,
}

impl Writer<'_> {
    fn far(&self) -> usize {
        1 - self.side as usize
    }

    fn is_lost(&mut self) -> bool {
        self.link.has_lanes() && self.link.random.f32() < self.link.path.loss
    }

    /// When a write to a stream arrives.
    fn due(&mut self) -> Instant {
        let delay = self.link.path.delay;
        self.now + if self.is_lost() { 3 * delay + Duration::from_millis(25) } else { delay }
    }

    fn stream(&self, channel: Channel) -> Option<usize> {
        let is_it = |stream: &SimStream| stream.channel == channel && stream.is_writing[self.side as usize];
        self.link.streams.iter().position(is_it)
    }

    fn finish(&mut self, index: usize) {
        let (due, far) = (self.due(), self.far());
        let stream = &mut self.link.streams[index];
        if std::mem::take(&mut stream.is_writing[self.side as usize]) {
            stream.towards[far].pieces.push_back((due, Piece::Finished));
        }
    }

    fn pipe(&mut self, lane: Lane) -> Option<&mut Pipe> {
        let far = self.far();
        match lane {
            Lane::Main => Some(&mut self.link.ends[far].main),
            Lane::Datagrams => Some(&mut self.link.ends[far].datagrams),
            Lane::Reliable(channel) => {
                self.stream(channel).map(|index| &mut self.link.streams[index].towards[far])
            }
        }
    }
}

impl Sink for Writer<'_> {
    fn has_lanes(&self) -> bool {
        self.link.has_lanes()
    }

    fn send(&mut self, lane: Lane, offer: &[u8]) -> usize {
        let (room, is_datagram) = (self.link.path.room, lane == Lane::Datagrams);
        let due = if is_datagram { self.now + self.link.path.delay } else { self.due() };
        let is_lost = is_datagram && self.is_lost();
        let length = self.pipe(lane).map_or(0, |pipe| {
            let length = messages(&offer[..offer.len().min(room - pipe.bytes)]).map(<[u8]>::len).sum();
            if is_lost {
                let channels = messages(&offer[..length]).filter_map(FrameView::channel_of);
                pipe.pieces.extend(channels.map(|channel| (due, Piece::Gap(channel, 1))));
            } else if length > 0 {
                pipe.bytes += length;
                pipe.pieces.push_back((due, Piece::Messages(offer[..length].to_vec())));
            }
            length
        });
        self.link.end(self.side).is_blocked |= length < offer.len();
        self.link.bytes_carried += length;
        self.taken.extend(&offer[..length]);
        length
    }

    fn open_lane(&mut self, channel: Channel) -> bool {
        if self.has_lanes() {
            let mut stream = SimStream {
                channel,
                towards: Default::default(),
                is_writing: [false; 2],
                is_reading: [true; 2],
            };
            stream.is_writing[self.side as usize] = true;
            stream.towards[self.far()].pieces.push_back((self.due(), Piece::Opened));
            self.link.streams.push(stream);
        }
        true
    }

    fn finish_lane(&mut self, channel: Channel) {
        if let Some(index) = self.stream(channel) {
            self.finish(index);
        }
    }
}
