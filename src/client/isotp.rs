//! The public, blocking face of an ISO-TP socket.

use std::collections::VecDeque;
use std::time::Duration;

use super::blocking::{Handle, REQUEST_LIMIT};
use super::core::{SocketEvent, SocketId};
use super::{BusRef, ChannelId, Client, Error, IsoTp, OpenOptions, Session};
use crate::base::clock;
use crate::can::{Filter, uds};

/// The least that an answer may take after "response pending": UDS's usual P2*, and a second for the link.
const PENDING_TIMEOUT: Duration = Duration::from_secs(6);
/// Messages that come during `send`s and are not taken. Beyond this the socket fails.
const MAX_UNTAKEN: usize = 1024;

impl Client {
    /// Opens an ISO-TP socket on a bus, with a channel of its own.
    ///
    /// The agent cuts and joins the messages, so that a request costs one round trip however long it is. With an
    /// agent or a hub that cannot, this program does, and every frame crosses the network.
    ///
    /// ```no_run
    /// use std::time::Duration;
    ///
    /// use canhub::can::Id;
    /// use canhub::client::{Client, IsoTp, Options};
    ///
    /// let mut client = Client::connect(Options::new())?;
    /// let ids = IsoTp::new(Id::standard(0x7E0)?, Id::standard(0x7E8)?).padding(0xCC);
    /// let mut ecu = client.isotp("bench/can0".parse()?, &ids)?;
    /// let answer = ecu.request(&[0x22, 0xF1, 0x90], Duration::from_secs(1))?;
    /// println!("VIN {}", String::from_utf8_lossy(&answer[3..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As [`open`](Self::open) for writing, and [`Error::Leased`].
    pub fn isotp(&mut self, bus: BusRef, isotp: &IsoTp) -> Result<IsoTpSocket, Error> {
        let state =
            State { bus, isotp: isotp.clone(), channel: None, socket: None, received: VecDeque::new() };
        let mut socket = IsoTpSocket { client: self.handle().clone(), state };
        socket.state.socket(&mut socket.client.session())?;
        Ok(socket)
    }
}

/// Whole ISO-TP messages of up to 4,095 bytes, to and from one node.
///
/// After an error the next call opens it anew. Dropping it, or its client, stops it even within a message. While one
/// of its methods waits, the client's do too.
#[derive(Debug)]
pub struct IsoTpSocket {
    client: Handle,
    state: State,
}

#[derive(Debug)]
struct State {
    bus: BusRef,
    isotp: IsoTp,
    channel: Option<ChannelId>,
    socket: Option<SocketId>,
    received: VecDeque<Result<Vec<u8>, Error>>,
}

impl IsoTpSocket {
    /// Sends a request and returns its answer, waiting through UDS's "response pending".
    ///
    /// The answer must begin within `timeout` of the request's end, and within that or 6 s of each "pending".
    /// Messages that came before the request are dropped.
    ///
    /// # Errors
    /// [`Error::NoAnswer`], or as [`send`](Self::send) and [`receive`](Self::receive). A negative answer is no error.
    pub fn request(&mut self, request: &[u8], timeout: Duration) -> Result<Vec<u8>, Error> {
        self.state.discard_old(&mut self.client.session())?;
        self.send(request)?;
        let mut timeout = timeout;
        loop {
            match self.receive(timeout)?.ok_or(Error::NoAnswer(self.state.isotp.0.receive_id))? {
                answer if uds::refuses_another(&answer, request) => {}
                answer if uds::is_pending(&answer) => timeout = timeout.max(PENDING_TIMEOUT),
                answer => return Ok(answer),
            }
        }
    }

    /// Sends a message, at the pace that the node asks for.
    ///
    /// # Errors
    /// [`Error::IsoTp`], [`Error::Leased`], [`Error::Invalid`] for a wrong length, or why the bus is out of reach.
    pub fn send(&mut self, message: &[u8]) -> Result<(), Error> {
        let (session, state) = (&mut *self.client.session(), &mut self.state);
        let id = state.socket(session)?;
        session.request().socket(id)?.send(message)?;
        session.wait_for(Duration::MAX, |session| state.take_events(session, id).transpose())?;
        if session.request().socket(id)?.runs_here() {
            session.note_sent();
        }
        Ok(())
    }

    /// The node's next message, or `None` if none begins within `timeout`.
    ///
    /// # Errors
    /// [`Error::IsoTp`] for a message that broke off, or why the bus is out of reach.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Vec<u8>>, Error> {
        let (session, state) = (&mut *self.client.session(), &mut self.state);
        let id = state.socket(session)?;
        let mut next = |session: &mut Session| {
            let taken = state.take_events(session, id);
            state.received.pop_front().or(taken.err().map(Err))
        };
        let is_receiving =
            |session: &mut Session| session.request().socket(id).is_ok_and(|socket| socket.is_receiving());
        match session.wait_for(timeout, &mut next) {
            Err(Error::TimedOut) => session.wait_for(Duration::MAX, |session| match next(session) {
                Some(result) => Some(result.map(Some)),
                None => (!is_receiving(session)).then_some(Ok(None)),
            }),
            result => result.map(Some),
        }
    }
}

impl State {
    /// Opens what is not open.
    fn socket(&mut self, session: &mut Session) -> Result<SocketId, Error> {
        if let Some(socket) = self.socket {
            return Ok(socket);
        }
        let channel = match self.channel.filter(|&channel| session.status(channel).is_some()) {
            Some(channel) => channel,
            None => match self.open_channel(session, true) {
                Err(Error::NotReliable(_)) => self.open_channel(session, false)?,
                opened => opened?,
            },
        };
        let socket = session.request().open_socket(
            *self.channel.insert(channel),
            self.isotp.0.clone(),
            clock::now(),
        )?;
        session.flush();
        Ok(*self.socket.insert(socket))
    }

    fn open_channel(&self, session: &mut Session, is_reliable: bool) -> Result<ChannelId, Error> {
        let options = OpenOptions::new().write(true).reliable(is_reliable).filters(&[Filter::NOTHING]);
        let channel = session.open(self.bus.clone(), options)?;
        session.await_open(channel, REQUEST_LIMIT).map(|()| channel)
    }

    /// Moves what has come to `received`, up to the news that a message has been sent.
    fn take_events(&mut self, session: &mut Session, id: SocketId) -> Result<Option<()>, Error> {
        while let Some(event) = session.request().socket(id)?.next_event() {
            match event {
                SocketEvent::Sent(result) => return result.map(Some),
                SocketEvent::Closed(error) => return Err(self.close(session, error)),
                _ if self.received.len() == MAX_UNTAKEN => {
                    return Err(self.close(session, Error::IsoTp(super::AbortReason::Overrun)));
                }
                SocketEvent::Received(message, _) => self.received.push_back(Ok(message)),
                SocketEvent::ReceiveFailed(error) => self.received.push_back(Err(error)),
            }
        }
        Ok(None)
    }

    fn close(&mut self, session: &mut Session, error: Error) -> Error {
        self.socket.take().into_iter().for_each(|socket| session.request().close_socket(socket));
        error
    }

    fn discard_old(&mut self, session: &mut Session) -> Result<(), Error> {
        session.catch_up()?;
        if let Some(socket) = self.socket {
            // An outage between two requests has cost nothing.
            let _ = self.take_events(session, socket);
        }
        self.received.clear();
        Ok(())
    }
}

impl Drop for IsoTpSocket {
    fn drop(&mut self) {
        let mut session = self.client.session();
        self.state.socket.into_iter().for_each(|socket| session.request().close_socket(socket));
        self.state.channel.into_iter().for_each(|channel| session.close(channel));
        session.flush();
    }
}
