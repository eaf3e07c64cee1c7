//! The streams of a QUIC connection: control on stream 0, and one more for each reliable channel.

use super::chunk::{Connection, Outstanding};
use crate::net::{Arrival, Inbound, Lane, LinkError};
use crate::wire::{Channel, Framer, messages};

pub(super) const CONTROL_STREAM: u64 = 0;
/// Reliable streams that a peer may have open, leaving room for some that are closing.
pub(super) const MAX_STREAMS: u64 = 40;
/// The ids of one end's bidirectional streams are this far apart.
const STREAM_ID_STEP: u64 = 4;
const READ_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Writing {
    Open,
    /// The end is yet to be sent.
    Ending,
    Ended,
}

struct LaneStream {
    id: u64,
    /// Unknown until the opener's first byte has come.
    channel: Option<Channel>,
    framer: Framer,
    reading: bool,
    writing: Writing,
    outstanding: Outstanding,
}

pub(super) struct Lanes {
    control: Framer,
    control_outstanding: Outstanding,
    /// In the order of their opening.
    streams: Vec<LaneStream>,
    next_id: u64,
    paused: Vec<Channel>,
}

impl Lanes {
    pub(super) fn new(is_server: bool) -> Self {
        let next_id = if is_server { 1 } else { CONTROL_STREAM + STREAM_ID_STEP };
        Self {
            control: Framer::default(),
            control_outstanding: Outstanding::default(),
            streams: Vec::new(),
            next_id,
            paused: Vec::new(),
        }
    }

    /// Whether every reliable stream has been finished by both ends.
    pub(super) fn are_finished(&self) -> bool {
        self.streams.is_empty()
    }

    /// Whether the peer has yet to acknowledge something on a stream.
    pub(super) fn await_acknowledgement(&mut self) -> bool {
        self.control_outstanding.bytes() > 0
            || self.streams.iter_mut().any(|stream| stream.outstanding.bytes() > 0)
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
        quic: &mut Connection,
        inbound: &mut Inbound,
    ) -> Result<(), LinkError> {
        let ended = read_stream(quic, CONTROL_STREAM, Lane::Main, &mut self.control, inbound)?;
        if ended { Err(LinkError::Closed) } else { Ok(()) }
    }

    pub(super) fn read_reliable(
        &mut self,
        quic: &mut Connection,
        inbound: &mut Inbound,
    ) -> Result<(), LinkError> {
        for id in quic.readable().filter(|&id| id != CONTROL_STREAM) {
            if let Err(place) = self.streams.binary_search_by_key(&id, |stream| stream.id) {
                // quiche's own limit forgets a stream that the peer has stopped, before we have ended our side.
                if self.streams.len() as u64 >= 4 * MAX_STREAMS {
                    return Err(LinkError::ClosedWith("too many unfinished streams".to_owned()));
                }
                self.streams.insert(place, LaneStream::new(id, None));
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
                    stream.finish();
                }
                if !self.streams[index + 1..].iter().any(|later| later.channel == Some(channel)) {
                    inbound.arrivals.push(Arrival::LaneFinished(channel));
                }
            }
        }
        Ok(())
    }

    /// Sends the ends that are due, and forgets the streams that have ended both ways.
    ///
    /// quiche forgets a stream whose data is all acknowledged, and does not resend a lost end that came without
    /// any. So between our own programs the end carries a spare byte, which is too short to be read as a message.
    pub(super) fn send_ends(&mut self, quic: &mut Connection, is_ours: bool) {
        for stream in self.streams.iter_mut().filter(|stream| stream.writing == Writing::Ending) {
            // Any other error means that the peer has stopped the stream already.
            if quic.stream_send(stream.id, if is_ours { &[0] } else { &[] }, true) != Err(quiche::Error::Done)
            {
                stream.writing = Writing::Ended;
            }
        }
        self.streams.retain(|stream| stream.reading || stream.writing != Writing::Ended);
    }

    fn writable(&mut self, channel: Channel) -> Option<&mut LaneStream> {
        self.streams
            .iter_mut()
            .find(|stream| stream.writing == Writing::Open && stream.channel == Some(channel))
    }

    pub(super) fn open(&mut self, quic: &mut Connection, channel: Channel) -> bool {
        let mut stream = LaneStream::new(self.next_id, Some(channel));
        if stream.outstanding.send(quic, stream.id, &[channel.0]) == 0 {
            return false;
        }
        let place = self.streams.partition_point(|other| other.id < stream.id);
        self.streams.insert(place, stream);
        self.next_id += STREAM_ID_STEP;
        true
    }

    /// Sends as much as there is room for.
    pub(super) fn send_control(&mut self, quic: &mut Connection, bytes: &[u8]) -> usize {
        // The stream has no capacity until it has been written to.
        let room = quic.stream_capacity(CONTROL_STREAM).unwrap_or(bytes.len());
        self.control_outstanding.send(quic, CONTROL_STREAM, &bytes[..room.min(bytes.len())])
    }

    /// Sends the whole frames that there is room for, which is none before the stream exists.
    pub(super) fn send(
        &mut self,
        quic: &mut Connection,
        channel: Channel,
        frames: &[u8],
        outstanding_limit: usize,
    ) -> usize {
        let Some(stream) = self.writable(channel) else { return 0 };
        let allowed = outstanding_limit.saturating_sub(stream.outstanding.bytes());
        let length = match quic.stream_capacity(stream.id).map(|room| room.min(allowed)) {
            Ok(room) if room >= frames.len() => frames.len(),
            Ok(room) => messages(&frames[..room]).map(<[u8]>::len).sum(),
            Err(_) => {
                stream.writing = Writing::Ended;
                0
            }
        };
        stream.outstanding.send(quic, stream.id, &frames[..length])
    }

    pub(super) fn finish(&mut self, channel: Channel) {
        self.writable(channel).into_iter().for_each(LaneStream::finish);
    }
}

impl LaneStream {
    fn new(id: u64, channel: Option<Channel>) -> Self {
        Self {
            id,
            channel,
            framer: Framer::default(),
            reading: true,
            writing: Writing::Open,
            outstanding: Outstanding::default(),
        }
    }

    fn read_channel(&mut self, quic: &mut Connection, inbound: &mut Inbound) {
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
                        self.finish();
                    }
                }
            }
            Ok((_, false)) | Err(quiche::Error::Done) => {}
            Ok(_) | Err(_) => {
                self.reading = false;
                self.finish();
            }
        }
    }

    fn finish(&mut self) {
        if self.writing == Writing::Open {
            self.writing = Writing::Ending;
        }
    }
}

/// Reads all that a stream holds, which its window bounds. Tells whether it has ended.
fn read_stream(
    quic: &mut Connection,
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
