//! The streams of a QUIC connection: control on stream 0, and one more for each reliable channel.

use crate::net::{Arrival, Inbound, Lane, LinkError};
use crate::wire::{Channel, Framer, messages};

pub(super) const CONTROL_STREAM: u64 = 0;
/// Reliable streams that a peer may have open, leaving room for some that are closing.
pub(super) const MAX_STREAMS: u64 = 40;
/// The ids of one end's bidirectional streams are this far apart.
const STREAM_ID_STEP: u64 = 4;
const READ_BYTES: usize = 16 << 10;

struct Stream {
    id: u64,
    /// Unknown until the opener's first byte has come.
    channel: Option<Channel>,
    framer: Framer,
    reading: bool,
    writing: bool,
}

pub(super) struct Lanes {
    control: Framer,
    /// In the order of their opening.
    streams: Vec<Stream>,
    next_id: u64,
    paused: Vec<Channel>,
}

impl Lanes {
    pub(super) fn new(is_server: bool) -> Self {
        let next_id = if is_server { 1 } else { CONTROL_STREAM + STREAM_ID_STEP };
        Self { control: Framer::default(), streams: Vec::new(), next_id, paused: Vec::new() }
    }

    /// Whether every reliable stream has been finished by both ends.
    pub(super) fn are_finished(&self) -> bool {
        self.streams.is_empty()
    }

    /// A paused lane is not read, so flow control stops its writer.
    pub(super) fn pause(&mut self, channel: Channel, paused: bool) {
        self.paused.retain(|other| *other != channel);
        self.paused.extend(paused.then_some(channel));
    }

    pub(super) fn resume_all(&mut self) {
        self.paused.clear();
    }

    pub(super) fn read_control(
        &mut self,
        quic: &mut quiche::Connection,
        inbound: &mut Inbound,
    ) -> Result<(), LinkError> {
        let ended = read_stream(quic, CONTROL_STREAM, Lane::Main, &mut self.control, inbound)?;
        if ended { Err(LinkError::Closed) } else { Ok(()) }
    }

    pub(super) fn read_reliable(
        &mut self,
        quic: &mut quiche::Connection,
        inbound: &mut Inbound,
    ) -> Result<(), LinkError> {
        for id in quic.readable().filter(|&id| id != CONTROL_STREAM) {
            if let Err(place) = self.streams.binary_search_by_key(&id, |stream| stream.id) {
                let stream =
                    Stream { id, channel: None, framer: Framer::default(), reading: true, writing: true };
                self.streams.insert(place, stream);
            }
        }
        for index in 0..self.streams.len() {
            let (earlier, [stream, ..]) = self.streams.split_at_mut(index) else { break };
            if stream.channel.is_none() {
                stream.read_channel(quic, inbound);
            }
            let Some(channel) = stream.channel.filter(|_| stream.reading) else { continue };
            // A channel that was closed and opened again has two streams, and the older one's frames come first.
            let overtakes = earlier.iter().any(|other| other.reading && other.channel == Some(channel));
            if overtakes || self.paused.contains(&channel) {
                continue;
            }
            if read_stream(quic, stream.id, Lane::Reliable(channel), &mut stream.framer, inbound)? {
                stream.reading = false;
                // The hub decides when a lane ends, and the other end follows.
                if !quic.is_server() {
                    stream.finish(quic);
                }
                if !self.streams[index + 1..].iter().any(|later| later.channel == Some(channel)) {
                    inbound.arrivals.push(Arrival::LaneFinished(channel));
                }
            }
        }
        self.forget_ended();
        Ok(())
    }

    fn forget_ended(&mut self) {
        self.streams.retain(|stream| stream.reading || stream.writing);
    }

    fn writable(&mut self, channel: Channel) -> Option<&mut Stream> {
        self.streams.iter_mut().find(|stream| stream.writing && stream.channel == Some(channel))
    }

    pub(super) fn open(&mut self, quic: &mut quiche::Connection, channel: Channel) -> bool {
        if quic.stream_send(self.next_id, &[channel.0], false) != Ok(1) {
            return false;
        }
        let stream = Stream {
            id: self.next_id,
            channel: Some(channel),
            framer: Framer::default(),
            reading: true,
            writing: true,
        };
        let place = self.streams.partition_point(|other| other.id < stream.id);
        self.streams.insert(place, stream);
        self.next_id += STREAM_ID_STEP;
        true
    }

    /// Sends the whole frames that there is room for, which is none before the stream exists.
    pub(super) fn send(&mut self, quic: &mut quiche::Connection, channel: Channel, frames: &[u8]) -> usize {
        let Some(stream) = self.writable(channel) else { return 0 };
        let length = match quic.stream_capacity(stream.id) {
            Ok(room) if room >= frames.len() => frames.len(),
            Ok(room) => messages(&frames[..room]).map(<[u8]>::len).sum(),
            Err(_) => {
                stream.writing = false;
                0
            }
        };
        if length == 0 { 0 } else { quic.stream_send(stream.id, &frames[..length], false).unwrap_or(0) }
    }

    pub(super) fn finish(&mut self, quic: &mut quiche::Connection, channel: Channel) {
        if let Some(stream) = self.writable(channel) {
            stream.finish(quic);
        }
        self.forget_ended();
    }
}

impl Stream {
    fn read_channel(&mut self, quic: &mut quiche::Connection, inbound: &mut Inbound) {
        let mut first = [0];
        match quic.stream_recv(self.id, &mut first) {
            Ok((1, ended)) => {
                let channel = Channel(first[0]);
                self.channel = Some(channel);
                inbound.arrivals.push(Arrival::LaneOpened(channel));
                if ended {
                    self.reading = false;
                    inbound.arrivals.push(Arrival::LaneFinished(channel));
                    if !quic.is_server() {
                        self.finish(quic);
                    }
                }
            }
            Ok((_, false)) | Err(quiche::Error::Done) => {}
            Ok(_) | Err(_) => {
                self.reading = false;
                self.finish(quic);
            }
        }
    }

    fn finish(&mut self, quic: &mut quiche::Connection) {
        if std::mem::take(&mut self.writing) {
            // This fails only if the peer has stopped the stream already.
            let _ = quic.stream_send(self.id, &[], true);
        }
    }
}

/// Reads all that a stream holds, which its window bounds. Tells whether it has ended.
fn read_stream(
    quic: &mut quiche::Connection,
    id: u64,
    lane: Lane,
    framer: &mut Framer,
    inbound: &mut Inbound,
) -> Result<bool, LinkError> {
    let mut ended = false;
    while !ended && quic.stream_readable(id) {
        let read =
            |room: &mut [u8]| quic.stream_recv(id, room).inspect(|read| ended = read.1).map(|read| read.0);
        match framer.read(&mut inbound.buffer, READ_BYTES, read) {
            Ok(range) => inbound.note(lane, range),
            Err(quiche::Error::Done) => break,
            Err(_) => return Ok(true),
        }
        framer.check()?;
    }
    Ok(ended)
}
