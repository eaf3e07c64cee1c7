//! One client's conversation, without I/O.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use super::bcm::{Bcm, Cycle};
use super::command::{Command, Error, Mode};
use super::output::Output;
use crate::base::{Printable, Throttle, clock};
use crate::can::interface::InterfaceSettings;
use crate::can::{Frame, Kind, Timestamp, isotp};

/// Room for the longest command, a `sendpdu`, twice over.
const MAX_INPUT_BYTES: usize = 16 << 10;
/// ISO-TP messages that may be under way at once. Any other command waits until all are over.
const MAX_UNSENT_MESSAGES: usize = 64;
/// python-can fails if a frame comes in the same read as the `< ok >` of raw mode, so frames wait this
/// long, or until the client's next command shows that it has read on.
const RAW_MODE_PAUSE: Duration = Duration::from_millis(250);

/// What the driver must do, and then `grant` or `refuse`, before any more commands are read.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Request {
    Open(String),
    /// It comes before `Open`, and is refused with `refuse_change`.
    Configure(String, InterfaceSettings),
    /// ISO-TP does not survive a lost frame, and the other modes must not send a late one.
    Reliable(bool),
}

enum State {
    Greeted,
    /// The mode that follows the driver's answer.
    Waiting(Mode),
    Configuring,
    Bcm(Bcm),
    Raw,
    Control(Option<Cycle>),
    IsoTp(Option<Box<IsoTpMode>>),
    Closed,
}

struct IsoTpMode {
    config: isotp::Config,
    /// Until the socket listens, no command is carried out, so that `< echo >` can tell a client when it does.
    is_ready: bool,
    /// Messages that the driver has not taken, and how many it has taken that are not over.
    outgoing: VecDeque<Vec<u8>>,
    under_way: usize,
}

impl IsoTpMode {
    fn unsent(&self) -> usize {
        self.outgoing.len() + self.under_way
    }
}

pub(super) struct Connection {
    /// What the log calls the client.
    peer: String,
    state: State,
    request: Option<Request>,
    input: Vec<u8>,
    consumed: usize,
    has_ended: bool,
    output: Output,
    /// Until this time, only this many bytes of the output may go.
    pause: Option<(Instant, usize)>,
    /// Bytes and frames received, then bytes and frames sent.
    totals: [[u32; 2]; 2],
    /// Commands that were void, and ISO-TP transfers that failed.
    failures: u64,
    warnings: Throttle,
}

impl Connection {
    pub(super) fn new(peer: String) -> Self {
        let mut output = Output::default();
        output.reply("hi");
        Self {
            peer,
            state: State::Greeted,
            request: None,
            input: Vec::new(),
            consumed: 0,
            has_ended: false,
            output,
            pause: None,
            totals: Default::default(),
            failures: 0,
            warnings: Throttle::default(),
        }
    }

    /// How many bytes `handle_input` takes now.
    pub(super) fn room(&self) -> usize {
        MAX_INPUT_BYTES.saturating_sub(self.input.len() - self.consumed)
    }

    pub(super) fn handle_input(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.consumed));
        self.input.extend(bytes);
    }

    /// Takes note that the client has gone. Its last commands are still carried out, but no timer runs.
    pub(super) fn handle_end(&mut self) {
        self.has_ended = true;
    }

    /// Takes a frame from the bus, which is `own` if this client sent it.
    pub(super) fn handle_frame(&mut self, frame: &Frame, time: Timestamp, own: bool, now: Instant) {
        if frame.kind() != Kind::Error {
            let [bytes, frames] = &mut self.totals[usize::from(own)];
            (*bytes, *frames) = (bytes.wrapping_add(frame.data().len() as u32), frames.wrapping_add(1));
        }
        match &mut self.state {
            State::Raw if !own => self.output.raw_frame(frame, time),
            State::Bcm(bcm) => bcm.handle_frame(frame, time, now, &mut self.output),
            _ => {}
        }
    }

    fn isotp(&mut self) -> Option<&mut IsoTpMode> {
        if let State::IsoTp(mode) = &mut self.state { mode.as_deref_mut() } else { None }
    }

    /// What the driver must keep an ISO-TP socket open with, if at all.
    pub(super) fn isotp_config(&self) -> Option<&isotp::Config> {
        if let State::IsoTp(Some(mode)) = &self.state { Some(&mode.config) } else { None }
    }

    /// The socket listens, or cannot be opened for now. Tells whether commands were waiting for that.
    pub(super) fn handle_socket_ready(&mut self) -> bool {
        self.isotp().is_some_and(|mode| !std::mem::replace(&mut mode.is_ready, true))
    }

    /// The next ISO-TP message to send. Answer with `handle_sent`.
    pub(super) fn poll_message(&mut self) -> Option<Vec<u8>> {
        let mode = self.isotp()?;
        mode.outgoing.pop_front().inspect(|_| mode.under_way += 1)
    }

    /// The messages of a client that has gone must not trickle onto the bus, one timeout after another.
    pub(super) fn handle_sent(&mut self, result: Result<(), &impl fmt::Display>, now: Instant) {
        self.isotp().into_iter().for_each(|mode| mode.under_way = mode.under_way.saturating_sub(1));
        if let Err(error) = result {
            self.lose_message(error, now);
            if self.has_ended {
                self.state = State::Closed;
            }
        }
    }

    /// The messages that were under way are lost.
    pub(super) fn handle_socket_closed(&mut self, error: &impl fmt::Display, now: Instant) {
        (0..self.isotp().map_or(0, |mode| mode.under_way)).for_each(|_| self.handle_sent(Err(error), now));
    }

    pub(super) fn handle_message(&mut self, message: &[u8], time: Timestamp) {
        self.output.pdu(message, time);
    }

    pub(super) fn lose_message(&mut self, error: &impl fmt::Display, now: Instant) {
        self.fail(now, format_args!("an ISO-TP message was lost: {error}"));
    }

    /// Carries out commands and timers until one of them has a frame for the bus.
    pub(super) fn poll_frame(&mut self, now: Instant) -> Option<Frame> {
        loop {
            let Some(text) = self.next_command(now) else { return self.run_timers(now) };
            self.pause = None;
            match self.execute(&text, now) {
                Ok(None) => {}
                Ok(frame) => return frame,
                Err(cause) => {
                    let start: String = text.chars().take(60).collect();
                    self.fail(now, format_args!("ignored <{}>: {cause}", Printable(&start)));
                }
            }
        }
    }

    pub(super) fn poll_request(&mut self) -> Option<Request> {
        self.request.take()
    }

    pub(super) fn grant(&mut self, now: Instant) {
        match self.state {
            State::Waiting(mode) => self.enter(mode, now),
            State::Configuring => {
                self.output.reply("ok");
                self.state = State::Greeted;
            }
            _ => {}
        }
    }

    /// The connection ends, so that no frame is sent at a bitrate that the client did not mean.
    pub(super) fn refuse_change(&mut self, reason: &str) {
        self.close(format_args!("error {}", reason.replace(['<', '>', '\n'], " ")));
    }

    pub(super) fn refuse(&mut self) {
        self.close("error could not open bus");
    }

    /// What may be written to the client now.
    pub(super) fn output(&mut self, now: Instant) -> &[u8] {
        self.pause.take_if(|(until, _)| now >= *until);
        &self.output.bytes[..self.pause.map_or(self.output.bytes.len(), |(_, length)| length)]
    }

    pub(super) fn consume_output(&mut self, length: usize) {
        self.output.bytes.drain(..length);
        self.pause = self.pause.map(|(until, allowed)| (until, allowed - length));
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let timer = match &self.state {
            State::Bcm(bcm) => bcm.next_wake(),
            State::Control(Some(cycle)) => Some(cycle.due),
            _ => None,
        };
        clock::earliest([timer, self.pause.map(|(until, _)| until)])
    }

    /// Whether the connection ends with the output so far.
    pub(super) fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    /// Whether a command is under way, which most after it wait for.
    pub(super) fn is_busy(&self) -> bool {
        match &self.state {
            State::Waiting(_) | State::Configuring => true,
            State::IsoTp(Some(mode)) => !mode.is_ready || mode.unsent() > 0,
            _ => false,
        }
    }

    pub(super) fn has_cyclic_jobs(&self) -> bool {
        matches!(&self.state, State::Bcm(bcm) if bcm.has_jobs())
    }

    /// Reports that the client was too slow for.
    pub(super) fn dropped(&self) -> u64 {
        self.output.dropped
    }

    pub(super) fn failures(&self) -> u64 {
        self.failures
    }

    /// Whether the next command is an ISO-TP message that may follow those under way.
    fn takes_next_message(&self) -> bool {
        let command = self.input[self.consumed..].split(|&byte| byte == b'>').next().unwrap_or_default();
        let is_message = command
            .rsplit(|&byte| byte == b'<')
            .next()
            .is_some_and(|it| it.trim_ascii_start().starts_with(b"sendpdu"));
        matches!(&self.state, State::IsoTp(Some(mode)) if mode.is_ready && mode.unsent() < MAX_UNSENT_MESSAGES && is_message)
    }

    /// What stands between the next `<` and `>`.
    fn next_command(&mut self, now: Instant) -> Option<String> {
        if self.is_closed() || self.is_busy() && !self.takes_next_message() || self.output.is_clogged() {
            return None;
        }
        let rest = &self.input[self.consumed..];
        let Some(end) = rest.iter().position(|&byte| byte == b'>') else {
            if self.room() == 0 {
                self.fail(now, format_args!("sent {MAX_INPUT_BYTES} bytes with no whole command"));
                self.close("error command too long");
            }
            return None;
        };
        self.consumed += end + 1;
        let start = rest[..end].iter().rposition(|&byte| byte == b'<').map_or(end, |start| start + 1);
        Some(String::from_utf8_lossy(&rest[start..end]).into_owned())
    }

    fn execute(&mut self, text: &str, now: Instant) -> Result<Option<Frame>, String> {
        let current = self.mode();
        match (&mut self.state, Command::parse(text)) {
            (State::Greeted, Ok(Command::Open(name))) => self.ask(Request::Open(name.to_owned()), Mode::Bcm),
            (State::Greeted, Ok(Command::Configure(name, Some(change)))) => {
                (self.request, self.state) =
                    (Some(Request::Configure(name.to_owned(), change)), State::Configuring)
            }
            (State::Greeted, Ok(Command::Configure(name, None))) => {
                self.close(format_args!("error configuring interface {name}"));
                return Err("B takes eight numbers, and C three that are 0 or 1".to_owned());
            }
            (State::Greeted, _) => {
                self.refuse();
                return Err("the first command must be < open BUS >".to_owned());
            }
            (_, Err(Error::Arguments)) => return Err("its arguments are wrong".to_owned()),
            (_, Ok(Command::Echo)) => self.output.reply("echo"),
            (_, Ok(Command::Switch(mode))) if current != Some(mode) => match (current, mode) {
                (Some(Mode::IsoTp), _) | (_, Mode::IsoTp) => {
                    self.ask(Request::Reliable(mode == Mode::IsoTp), mode)
                }
                _ => self.enter(mode, now),
            },
            (State::Raw | State::Bcm(_), Ok(Command::Send(frame))) => return Ok(Some(frame)),
            (State::Bcm(bcm), Ok(Command::Add(interval, frame))) => {
                bcm.add(interval, frame, now)?;
                return Ok(Some(frame));
            }
            (State::Bcm(bcm), Ok(Command::Update(frame))) => bcm.update(frame)?,
            (State::Bcm(bcm), Ok(Command::Delete(id))) => bcm.delete(id),
            (State::Bcm(bcm), Ok(Command::Subscribe(throttle, id, interest))) => {
                bcm.subscribe(throttle, id, interest, now)?;
            }
            (State::Bcm(bcm), Ok(Command::Unsubscribe(id))) => bcm.unsubscribe(id),
            (State::Control(cycle), Ok(Command::Statistics(interval))) => {
                *cycle = Cycle::start(interval, now)
            }
            (State::IsoTp(mode @ None), Ok(Command::IsoTpConfigure(config))) => {
                *mode = Some(Box::new(IsoTpMode {
                    config,
                    is_ready: false,
                    outgoing: VecDeque::new(),
                    under_way: 0,
                }));
            }
            (State::IsoTp(None), _) => return Err("isotpconf must come first".to_owned()),
            (State::IsoTp(Some(mode)), Ok(Command::SendPdu(message))) => mode.outgoing.push_back(message),
            _ => {
                self.output.reply("error unknown command");
                return Err("this mode has no such command".to_owned());
            }
        }
        Ok(None)
    }

    fn run_timers(&mut self, now: Instant) -> Option<Frame> {
        match &mut self.state {
            _ if self.has_ended => {}
            State::Bcm(bcm) => {
                bcm.release(now, &mut self.output);
                return bcm.poll_frame(now);
            }
            State::Control(Some(cycle)) if cycle.due <= now => {
                cycle.advance(now);
                let [[rx_bytes, rx_frames], [tx_bytes, tx_frames]] = self.totals;
                self.output.report(format_args!("stat {rx_bytes} {rx_frames} {tx_bytes} {tx_frames}"));
            }
            _ => {}
        }
        None
    }

    fn mode(&self) -> Option<Mode> {
        match self.state {
            State::Bcm(_) => Some(Mode::Bcm),
            State::Raw => Some(Mode::Raw),
            State::Control(_) => Some(Mode::Control),
            State::IsoTp(_) => Some(Mode::IsoTp),
            State::Greeted | State::Waiting(_) | State::Configuring | State::Closed => None,
        }
    }

    fn ask(&mut self, request: Request, mode: Mode) {
        (self.request, self.state) = (Some(request), State::Waiting(mode));
    }

    fn enter(&mut self, mode: Mode, now: Instant) {
        self.output.reply("ok");
        self.pause = (mode == Mode::Raw).then_some((now + RAW_MODE_PAUSE, self.output.bytes.len()));
        self.state = match mode {
            Mode::Bcm => State::Bcm(Bcm::default()),
            Mode::Raw => State::Raw,
            Mode::Control => State::Control(None),
            Mode::IsoTp => State::IsoTp(None),
        };
    }

    fn close(&mut self, last_words: impl fmt::Display) {
        self.output.reply(last_words);
        (self.state, self.pause) = (State::Closed, None);
    }

    /// The protocol has no way to tell the client, and a text error would break python-can for good.
    fn fail(&mut self, now: Instant, message: fmt::Arguments<'_>) {
        self.failures += 1;
        self.warnings.warn(now, format_args!("{}: {message}", self.peer));
    }
}

/// Feeds `input` to an open connection whose frames all come back, and checks what it says.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let (mut connection, mut now) = (Connection::new("fuzz".to_owned()), Instant::now());
    connection.handle_input(b"< open bus >");
    for piece in input.chunks(7) {
        connection.handle_input(piece);
        now += Duration::from_millis(100);
        while let Some(frame) = connection.poll_frame(now) {
            assert_ne!(frame.kind(), Kind::Error);
            connection.handle_frame(&frame, Timestamp::default(), false, now);
        }
        if connection.poll_request().is_some() {
            connection.grant(now);
        }
        connection.handle_socket_ready();
        while let Some(message) = connection.poll_message() {
            connection.handle_message(&message, Timestamp::default());
            connection.handle_sent(Ok::<_, &String>(()), now);
        }
        let output = connection.output(now);
        assert!(output.is_empty() || output.starts_with(b"< ") && output.ends_with(b" >"));
        let length = output.len();
        connection.consume_output(length);
    }
}
