//! ISO-TP (ISO 15765-2) on CAN and CAN FD: messages of up to 4,095 bytes between two ids. No I/O, no clock.

mod config;

use std::time::{Duration, Instant};

use self::config::separation;
pub(crate) use self::config::{Config, Fd, Options};
use super::{Frame, Kind, Timestamp};

pub(crate) const MAX_MESSAGE_BYTES: usize = 4095;
/// The usual limit on "wait" flow controls in a row.
pub(crate) const MAX_WAITS: u8 = 10;
/// How long the peer's next frame may take, by the standard.
const TIMEOUT: Duration = Duration::from_secs(1);
/// The same with a network between us and the bus.
const REMOTE_TIMEOUT: Duration = Duration::from_secs(3);
const CLASSIC_BYTES: usize = 8;

/// The frame types, in the high half of the first byte.
const SINGLE: u8 = 0x00;
const FIRST: u8 = 0x10;
const CONSECUTIVE: u8 = 0x20;
const FLOW_CONTROL: u8 = 0x30;
/// The flow states, in its low half.
const CONTINUE: u8 = 0;
const WAIT: u8 = 1;
const OVERFLOW: u8 = 2;

/// Why a message was not sent or not received.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    #[error("a message has from 1 to {MAX_MESSAGE_BYTES} bytes")]
    Length,
    #[error("the channel only listens, or is still sending")]
    CannotSend,
    #[error("the receiver did not answer in time")]
    NoFlowControl,
    #[error("the receiver has no room for the message")]
    Overflow,
    #[error("the receiver keeps putting the message off")]
    WaitLimit,
    #[error("the receiver's flow control is malformed")]
    BadFlowControl,
    #[error("the sender began a new message in the middle of another")]
    Interrupted,
    #[error("the sender stopped in the middle of a message")]
    Unfinished,
    #[error("a frame of the message is missing")]
    Sequence,
    #[error("a frame has the wrong length or padding")]
    Malformed,
    #[error("the bus is out of reach, or a frame for it was dropped")]
    Aborted,
}

impl Error {
    /// Whether it is our message that has failed, and not the peer's.
    pub(crate) fn ends_sending(self) -> bool {
        matches!(self, Self::NoFlowControl | Self::Overflow | Self::WaitLimit | Self::BadFlowControl)
    }
}

pub(crate) struct Channel {
    config: Config,
    timeout: Duration,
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
    frames: usize,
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
    /// The length of the first frame, which all but the last must have.
    frame_bytes: usize,
    /// Consecutive frames so far.
    frames: usize,
    last_seen: Option<Timestamp>,
    deadline: Instant,
}

impl Channel {
    /// For an end that reaches the bus over a network.
    pub(crate) fn new(config: Config) -> Self {
        Self { timeout: REMOTE_TIMEOUT, ..Self::at_bus(config) }
    }

    /// For an end that is on the bus itself.
    pub(crate) fn at_bus(config: Config) -> Self {
        Self {
            config,
            timeout: TIMEOUT,
            sending: None,
            receiving: None,
            answer: None,
            was_interrupted: false,
        }
    }

    pub(crate) fn is_receiving(&self) -> bool {
        self.receiving.is_some()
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
            frames: 0,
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
        if std::mem::take(&mut self.was_interrupted) {
            return Err(Error::Interrupted);
        }
        if self.receiving.take_if(|receiving| now >= receiving.deadline).is_some() {
            return Err(Error::Unfinished);
        }
        let Some(mut sending) = self.sending.take_if(|sending| now >= sending.deadline) else {
            return Ok(None);
        };
        if sending.step != Step::Due {
            return Err(Error::NoFlowControl);
        }
        let frame = sending.next_frame(&self.config, now, self.timeout);
        self.sending = Some(sending).filter(|sending| sending.sent < sending.message.len());
        Ok(Some(frame))
    }

    /// Takes note that the bus has carried a frame of ours.
    pub(crate) fn handle_echo(&mut self, frame: &Frame, now: Instant) {
        if let Some(sending) = &mut self.sending
            && matches!(&sending.step, Step::AwaitEcho(sent) if frame.is_echo_of(sent))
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
        let is_data = frame.kind() == Kind::Classic || frame.kind() == Kind::Fd && options.hears_fd;
        let is_ours = frame.id() == self.config.receive_id && is_data;
        let body = frame.data().strip_prefix(options.receive_address.as_slice());
        let Some([control, rest @ ..]) = body.filter(|_| is_ours) else { return Ok(None) };
        let (kind, low) = (control & 0xF0, control & 0x0F);
        match kind {
            FLOW_CONTROL => self.handle_flow_control(low, rest, frame, now).map(|()| None),
            _ if options.half_duplex && self.is_sending() => Ok(None),
            SINGLE => {
                self.was_interrupted |= self.receiving.take().is_some();
                let (length, rest) = match (low, rest) {
                    _ if frame.length() <= CLASSIC_BYTES => (low, rest),
                    (0, [length, rest @ ..]) => (*length, rest),
                    _ => return Err(Error::Malformed),
                };
                let message = options.unpadded(rest, length.into(), frame)?;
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
        let parameters = options.unpadded(rest, 2, frame).map_err(|_| Error::BadFlowControl)?;
        match state {
            CONTINUE => {
                sending.left_in_block = Some(parameters[0]).filter(|&size| size > 0);
                sending.separation =
                    separation(if options.override_separation { options.separation } else { parameters[1] });
                // The gap holds across blocks too.
                let gap = if sending.frames > 1 { sending.separation } else { Duration::ZERO };
                (sending.step, sending.deadline, sending.waits) = (Step::Due, now + gap, 0);
            }
            WAIT if options.max_waits == 0 || sending.waits < options.max_waits => {
                (sending.deadline, sending.waits) = (now + self.timeout, sending.waits.saturating_add(1));
            }
            WAIT => return Err(Error::WaitLimit),
            OVERFLOW => return Err(Error::Overflow),
            _ => return Err(Error::BadFlowControl),
        }
        self.sending = Some(sending);
        Ok(())
    }

    fn handle_first(&mut self, high: u8, rest: &[u8], frame: &Frame, now: Instant) -> Result<(), Error> {
        self.was_interrupted |= self.receiving.take().is_some();
        let (&low, start) =
            rest.split_first().filter(|_| frame.length() >= CLASSIC_BYTES).ok_or(Error::Malformed)?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        if length == 0 {
            // A longer length follows, which is more than we take.
            self.answer = Some(OVERFLOW);
            return Err(Error::Length);
        }
        let single_frame_bytes = if frame.length() == CLASSIC_BYTES { rest.len() } else { start.len() };
        if length <= single_frame_bytes {
            return Err(Error::Malformed);
        }
        self.answer = Some(CONTINUE);
        self.receiving = Some(Receiving {
            message: start.to_vec(),
            length,
            frame_bytes: frame.length(),
            frames: 0,
            last_seen: None,
            deadline: now + self.timeout,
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
        if frame.length() != receiving.frame_bytes {
            return Err(Error::Malformed);
        }
        if receiving.frames.is_multiple_of(options.block_size.into()) {
            self.answer = Some(CONTINUE);
        }
        receiving.message.extend(rest);
        self.receiving = Some(Receiving { last_seen: Some(seen), deadline: now + self.timeout, ..receiving });
        Ok(None)
    }
}

impl Sending {
    fn next_frame(&mut self, config: &Config, now: Instant, timeout: Duration) -> Frame {
        let (length, room) = (self.message.len(), config.room(config.frame_bytes()));
        let [high, low] = (length as u16).to_be_bytes();
        let (header, ends_block): (&[u8], bool) = match self.sent {
            0 if length < config.room(CLASSIC_BYTES) => (&[SINGLE | low], false),
            0 if length + 2 <= room => (&[SINGLE, low], false),
            0 => (&[FIRST | high, low], true),
            _ => (&[CONSECUTIVE | (self.frames % 16) as u8], self.left_in_block == Some(1)),
        };
        let end = length.min(self.sent + room - header.len());
        let frame = config.frame(header, &self.message[self.sent..end]);
        (self.sent, self.frames) = (end, self.frames + 1);
        self.left_in_block = self.left_in_block.map(|left| left.saturating_sub(1));
        (self.step, self.deadline) = match (ends_block, self.separation.is_zero()) {
            (true, _) => (Step::AwaitFlowControl, now + timeout),
            (false, false) => (Step::AwaitEcho(frame), now + timeout),
            (false, true) => (Step::Due, now),
        };
        frame
    }
}

/// Feeds `input` to a channel that is sending, as frames made of 9 bytes each: a length and the start.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let Some((&[flags, block_size], frames)) = input.split_first_chunk() else { return };
    let address = (flags & 1 != 0).then_some(0);
    let (fd, hears_fd) = (Fd::new(flags & 0x7C, false), true);
    let options = Options {
        block_size,
        send_address: address,
        receive_address: address,
        fd,
        hears_fd,
        ..Options::default()
    };
    let (id, mut now) = (super::Id::standard(1).unwrap(), Instant::now());
    let mut channel = Channel::new(Config { send_id: id, receive_id: id, options });
    for chunk in frames.chunks_exact(9) {
        now += Duration::from_millis(chunk[0].into());
        let _ = channel.send(frames.to_vec(), now);
        let frame = match usize::from(chunk[0] % 16) {
            length @ ..12 => Frame::new(id, &chunk[1..][..length.min(8)]).unwrap(),
            length => Frame::fd(id, &chunk[1..].repeat(2 * (length - 11))).unwrap(),
        };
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
