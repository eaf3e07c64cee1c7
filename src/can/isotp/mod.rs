//! ISO-TP (ISO 15765-2) on classic CAN: messages of up to 4,095 bytes between two ids. No I/O, no clock.

use std::time::{Duration, Instant};

use super::{Frame, Id, Kind, Timestamp};

const MAX_MESSAGE_BYTES: usize = 4095;
/// How long the peer's next frame may take. The standard's one second leaves no room for a network.
const PATIENCE: Duration = Duration::from_secs(3);
const FRAME_BYTES: usize = 8;

/// The frame types, in the high half of the first byte.
const SINGLE: u8 = 0x00;
const FIRST: u8 = 0x10;
const CONSECUTIVE: u8 = 0x20;
const FLOW_CONTROL: u8 = 0x30;
/// The flow states, in its low half.
const CONTINUE: u8 = 0;
const WAIT: u8 = 1;
const OVERFLOW: u8 = 2;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Config {
    pub send_id: Id,
    pub receive_id: Id,
    pub options: Options,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Options {
    /// How many frames the peer may send before it waits for us; 0 for all.
    pub block_size: u8,
    /// The gap that we ask the peer to leave between frames, in STmin's encoding.
    pub separation: u8,
    /// Leave that gap ourselves, whatever the peer asks for.
    pub override_separation: bool,
    /// Ignore frames that do not leave it.
    pub enforce_separation: bool,
    /// How often in a row the peer may make us wait; 0 for no limit.
    pub max_waits: u8,
    /// The first byte of each frame, under extended addressing.
    pub send_address: Option<u8>,
    pub receive_address: Option<u8>,
    /// What fills our frames up to 8 bytes.
    pub send_padding: Option<u8>,
    /// Whether the peer's frames must be padded, or must not be.
    pub require_padded: Option<bool>,
    /// What the peer's padding must consist of.
    pub require_padding: Option<u8>,
    /// Never send, not even flow control.
    pub listen_only: bool,
    /// Ignore the peer's messages while sending.
    pub half_duplex: bool,
}

/// Why a message was not sent or not received.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("a message has from 1 to {MAX_MESSAGE_BYTES} bytes")]
    Length,
    #[error("the channel only listens, or is still sending")]
    CannotSend,
    #[error("the receiver did not answer in time")]
    NoFlowControl,
    #[error("the receiver has no room for the message, or keeps putting it off")]
    Refused,
    #[error("the sender stopped in the middle of a message")]
    Unfinished,
    #[error("a frame of the message is missing")]
    Sequence,
    #[error("a frame has the wrong length or padding")]
    Malformed,
    #[error("the bus is out of reach, or a frame for it was dropped")]
    Aborted,
}

pub(crate) struct Channel {
    config: Config,
    sending: Option<Sending>,
    receiving: Option<Receiving>,
    /// The flow state that we owe the peer.
    answer: Option<u8>,
    /// Whether a new message has displaced an unfinished one, which `poll_frame` has yet to tell.
    was_interrupted: bool,
}

struct Sending {
    message: Vec<u8>,
    sent: usize,
    sequence: u8,
    /// Frames until the next flow control, if there is to be one.
    left_in_block: Option<u8>,
    separation: Duration,
    waits: u8,
    step: Step,
    /// When a `Due` frame may go, or a wait has failed.
    deadline: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Due,
    AwaitFlowControl,
    /// A network bunches frames up, so a gap counts from when the bus has carried the frame before.
    AwaitEcho(Frame),
}

struct Receiving {
    message: Vec<u8>,
    length: usize,
    /// Consecutive frames so far.
    frames: usize,
    last_seen: Option<Timestamp>,
    deadline: Instant,
}

impl Channel {
    pub(crate) fn new(config: Config) -> Self {
        Self { config, sending: None, receiving: None, answer: None, was_interrupted: false }
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.sending.is_some()
    }

    /// Starts on a message, whose frames come from `poll_frame`.
    pub(crate) fn send(&mut self, message: Vec<u8>, now: Instant) -> Result<(), Error> {
        if !(1..=MAX_MESSAGE_BYTES).contains(&message.len()) {
            return Err(Error::Length);
        }
        if self.config.options.listen_only || self.is_sending() {
            return Err(Error::CannotSend);
        }
        self.sending = Some(Sending {
            message,
            sent: 0,
            sequence: 0,
            left_in_block: None,
            separation: Duration::ZERO,
            waits: 0,
            step: Step::Due,
            deadline: now,
        });
        Ok(())
    }

    /// Gives up both directions, as when the bus has gone. It is an error if a message was under way.
    pub(crate) fn abort(&mut self) -> Result<(), Error> {
        self.answer = None;
        match (self.sending.take(), self.receiving.take()) {
            (None, None) => Ok(()),
            _ => Err(Error::Aborted),
        }
    }

    /// When `poll_frame` next has work.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let sending = self.sending.as_ref().map(|sending| sending.deadline);
        sending.into_iter().chain(self.receiving.as_ref().map(|receiving| receiving.deadline)).min()
    }

    /// The next frame for the bus. An error tells of a transfer that has failed; call again after it.
    pub(crate) fn poll_frame(&mut self, now: Instant) -> Result<Option<Frame>, Error> {
        let options = &self.config.options;
        if let Some(state) = self.answer.take().filter(|_| !options.listen_only) {
            return Ok(Some(
                self.config.frame(&[FLOW_CONTROL | state, options.block_size, options.separation], &[]),
            ));
        }
        if std::mem::take(&mut self.was_interrupted)
            || self.receiving.take_if(|receiving| now >= receiving.deadline).is_some()
        {
            return Err(Error::Unfinished);
        }
        let Some(mut sending) = self.sending.take_if(|sending| now >= sending.deadline) else {
            return Ok(None);
        };
        if sending.step != Step::Due {
            return Err(Error::NoFlowControl);
        }
        let frame = sending.next_frame(&self.config, now);
        self.sending = Some(sending).filter(|sending| sending.sent < sending.message.len());
        Ok(Some(frame))
    }

    /// Takes note that the bus has carried a frame of ours.
    pub(crate) fn handle_echo(&mut self, frame: &Frame, now: Instant) {
        if let Some(sending) = self.sending.as_mut().filter(|sending| sending.step == Step::AwaitEcho(*frame))
        {
            (sending.step, sending.deadline) = (Step::Due, now + sending.separation);
        }
    }

    /// Takes any frame that the bus carried at `seen`, and gives the message that it completes.
    pub(crate) fn handle_frame(
        &mut self,
        frame: &Frame,
        seen: Timestamp,
        now: Instant,
    ) -> Result<Option<Vec<u8>>, Error> {
        let options = &self.config.options;
        let is_ours = frame.id() == self.config.receive_id && frame.kind() == Kind::Classic;
        let body = frame.data().strip_prefix(options.receive_address.as_slice());
        let Some([control, rest @ ..]) = body.filter(|_| is_ours) else { return Ok(None) };
        let (kind, low) = (control & 0xF0, control & 0x0F);
        match kind {
            FLOW_CONTROL => self.handle_flow_control(low, rest, frame, now).map(|()| None),
            _ if options.half_duplex && self.is_sending() => Ok(None),
            SINGLE => {
                self.was_interrupted |= self.receiving.take().is_some();
                let message = options.unpadded(rest, low.into(), frame)?;
                if message.is_empty() { Err(Error::Malformed) } else { Ok(Some(message.to_vec())) }
            }
            FIRST => self.handle_first(low, rest, frame, now).map(|()| None),
            CONSECUTIVE => self.handle_consecutive(low, rest, frame, seen, now),
            _ => Ok(None),
        }
    }

    fn handle_flow_control(
        &mut self,
        state: u8,
        rest: &[u8],
        frame: &Frame,
        now: Instant,
    ) -> Result<(), Error> {
        let Some(mut sending) = self.sending.take_if(|sending| sending.step == Step::AwaitFlowControl) else {
            return Ok(());
        };
        let options = &self.config.options;
        let parameters = options.unpadded(rest, 2, frame)?;
        match state {
            CONTINUE => {
                sending.left_in_block = Some(parameters[0]).filter(|&size| size > 0);
                sending.separation =
                    separation(if options.override_separation { options.separation } else { parameters[1] });
                // The gap holds across blocks too.
                let gap = if sending.sent > FRAME_BYTES { sending.separation } else { Duration::ZERO };
                (sending.step, sending.deadline, sending.waits) = (Step::Due, now + gap, 0);
            }
            WAIT if options.max_waits == 0 || sending.waits < options.max_waits => {
                (sending.deadline, sending.waits) = (now + PATIENCE, sending.waits.saturating_add(1));
            }
            WAIT | OVERFLOW => return Err(Error::Refused),
            _ => return Err(Error::Malformed),
        }
        self.sending = Some(sending);
        Ok(())
    }

    fn handle_first(&mut self, high: u8, rest: &[u8], frame: &Frame, now: Instant) -> Result<(), Error> {
        self.was_interrupted |= self.receiving.take().is_some();
        let (&low, start) =
            rest.split_first().filter(|_| frame.length() == FRAME_BYTES).ok_or(Error::Malformed)?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        if length == 0 {
            // A longer length follows, which is more than we take.
            self.answer = Some(OVERFLOW);
            return Err(Error::Length);
        }
        if length <= rest.len() {
            return Err(Error::Malformed);
        }
        self.answer = Some(CONTINUE);
        self.receiving = Some(Receiving {
            message: start.to_vec(),
            length,
            frames: 0,
            last_seen: None,
            deadline: now + PATIENCE,
        });
        Ok(())
    }

    fn handle_consecutive(
        &mut self,
        sequence: u8,
        rest: &[u8],
        frame: &Frame,
        seen: Timestamp,
        now: Instant,
    ) -> Result<Option<Vec<u8>>, Error> {
        let options = &self.config.options;
        let gap = |last: Timestamp| Duration::from_micros(seen.as_micros().abs_diff(last.as_micros()));
        let too_soon = |last| options.enforce_separation && gap(last) < separation(options.separation);
        let Some(mut receiving) = self.receiving.take_if(|it| !it.last_seen.is_some_and(too_soon)) else {
            return Ok(None);
        };
        receiving.frames += 1;
        if usize::from(sequence) != receiving.frames % 16 {
            return Err(Error::Sequence);
        }
        let missing = receiving.length - receiving.message.len();
        if missing <= rest.len() {
            receiving.message.extend(options.unpadded(rest, missing, frame)?);
            return Ok(Some(receiving.message));
        }
        if frame.length() < FRAME_BYTES {
            return Err(Error::Malformed);
        }
        if receiving.frames.is_multiple_of(options.block_size.into()) {
            self.answer = Some(CONTINUE);
        }
        receiving.message.extend(rest);
        self.receiving = Some(Receiving { last_seen: Some(seen), deadline: now + PATIENCE, ..receiving });
        Ok(None)
    }
}

impl Sending {
    fn next_frame(&mut self, config: &Config, now: Instant) -> Frame {
        let room = FRAME_BYTES - 1 - usize::from(config.options.send_address.is_some());
        let [high, low] = (self.message.len() as u16).to_be_bytes();
        let (header, ends_block): (&[u8], bool) = match self.sent {
            0 if self.message.len() <= room => (&[SINGLE | low], false),
            0 => (&[FIRST | high, low], true),
            _ => (&[CONSECUTIVE | self.sequence], self.left_in_block == Some(1)),
        };
        let end = self.message.len().min(self.sent + room + 1 - header.len());
        let frame = config.frame(header, &self.message[self.sent..end]);
        (self.sent, self.sequence) = (end, (self.sequence + 1) % 16);
        self.left_in_block = self.left_in_block.map(|left| left.saturating_sub(1));
        (self.step, self.deadline) = match (ends_block, self.separation.is_zero()) {
            (true, _) => (Step::AwaitFlowControl, now + PATIENCE),
            (false, false) => (Step::AwaitEcho(frame), now + PATIENCE),
            (false, true) => (Step::Due, now),
        };
        frame
    }
}

impl Config {
    fn frame(&self, header: &[u8], body: &[u8]) -> Frame {
        let mut data = [self.options.send_address.as_slice(), header, body].concat();
        if let Some(padding) = self.options.send_padding {
            data.resize(FRAME_BYTES, padding);
        }
        Frame::new(self.send_id, &data).expect("the callers leave room for the address")
    }
}

impl Options {
    /// The first `length` bytes of `rest`, which ends `frame`, if what follows them is as required.
    fn unpadded<'a>(&self, rest: &'a [u8], length: usize, frame: &Frame) -> Result<&'a [u8], Error> {
        let (content, padding) = rest.split_at_checked(length).ok_or(Error::Malformed)?;
        let fits = |padded| if padded { frame.length() == FRAME_BYTES } else { padding.is_empty() };
        let matches = |required| padding.iter().all(|&byte| byte == required);
        let is_right = self.require_padded.is_none_or(fits) && self.require_padding.is_none_or(matches);
        if is_right { Ok(content) } else { Err(Error::Malformed) }
    }
}

/// The time that an STmin byte stands for. The standard has reserved values count as the longest.
fn separation(code: u8) -> Duration {
    match code {
        0xF1..=0xF9 => Duration::from_micros(u64::from(code - 0xF0) * 100),
        _ => Duration::from_millis(code.min(0x7F).into()),
    }
}

/// Feeds `input` to a channel that is sending, as frames of up to 8 bytes, each after a length byte.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let Some((&[flags, block_size], frames)) = input.split_first_chunk() else { return };
    let address = (flags & 1 != 0).then_some(0);
    let options =
        Options { block_size, send_address: address, receive_address: address, ..Options::default() };
    let (id, mut now) = (Id::standard(1).unwrap(), Instant::now());
    let mut channel = Channel::new(Config { send_id: id, receive_id: id, options });
    for chunk in frames.chunks_exact(9) {
        now += Duration::from_millis(chunk[0].into());
        let _ = channel.send(frames.to_vec(), now);
        let frame = Frame::new(id, &chunk[1..][..usize::from(chunk[0] % 16).min(8)]).unwrap();
        if let Ok(Some(message)) = channel.handle_frame(&frame, Timestamp::default(), now) {
            assert!((1..=MAX_MESSAGE_BYTES).contains(&message.len()));
        }
        while let Ok(Some(frame)) = channel.poll_frame(now) {
            channel.handle_echo(&frame, now);
        }
    }
}

#[cfg(test)]
mod tests;
