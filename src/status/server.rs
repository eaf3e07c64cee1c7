//! One thread that answers HTTP, one request to a connection, with a bound on all that a client can hold.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use super::{Site, request};
use crate::base::{Stop, ThreadGroup, Throttle, clock};

/// A newcomer beyond it displaces the connection that is nearest its deadline.
const MAX_CONNECTIONS: usize = 64;
const REQUEST_LIMIT: Duration = Duration::from_secs(5);
const RESPONSE_LIMIT: Duration = Duration::from_secs(30);
/// Closing on unread input would reset the connection and lose the response, so some is read and thrown away.
const LINGER_LIMIT: Duration = Duration::from_secs(1);
const MAX_LINGER_BYTES: u64 = 64 << 10;
/// The wait after running out of file descriptors, which no event will end.
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

const STOP: Token = Token(0);
const LISTENER: Token = Token(1);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on http://{address}: {cause}; {}", self.remedy())]
pub(crate) struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

impl BindError {
    fn remedy(&self) -> &'static str {
        match self.cause.kind() {
            ErrorKind::AddrInUse => "stop the program that has it, or choose another port",
            ErrorKind::PermissionDenied => "ports below 1024 need CAP_NET_BIND_SERVICE",
            _ => "give an address of this machine, or only a port",
        }
    }
}

pub(crate) struct HttpListener(TcpListener);

impl HttpListener {
    pub(crate) fn bind(address: SocketAddr) -> Result<Self, BindError> {
        TcpListener::bind(address).map(Self).map_err(|cause| BindError { address, cause })
    }

    /// Serves `site` on a thread of its own, until `stop`.
    pub(crate) fn serve(self, site: impl Site, threads: &ThreadGroup, stop: &Stop) -> io::Result<()> {
        let (Self(mut listener), poll, stop) = (self, Poll::new()?, stop.clone());
        let address = listener.local_addr()?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        stop.register(poll.registry(), STOP)?;
        let server = Server {
            poll,
            listener,
            accept_at: None,
            connections: BTreeMap::new(),
            last_token: LISTENER,
            site: Box::new(site),
            warnings: Throttle::default(),
        };
        threads.spawn("http", move || server.run(&stop))?;
        log::info!("listening on http://{address}");
        if !address.ip().is_loopback() {
            log::warn!("whoever reaches http://{address} may read names and counters; it asks for no login");
        }
        Ok(())
    }
}

struct Server {
    poll: Poll,
    listener: TcpListener,
    /// When to try `accept` next, unless the queue is known to be empty.
    accept_at: Option<Instant>,
    connections: BTreeMap<Token, Connection>,
    last_token: Token,
    site: Box<dyn Site>,
    warnings: Throttle,
}

impl Server {
    fn run(mut self, stop: &Stop) -> io::Result<()> {
        let mut events = Events::with_capacity(2 * MAX_CONNECTIONS);
        while !stop.is_raised() {
            let deadlines = self.connections.values().map(|connection| Some(connection.deadline));
            let wake = clock::earliest(deadlines.chain([self.accept_at]));
            clock::poll(&mut self.poll, &mut events, clock::until(wake))?;
            let now = clock::now();
            for event in &events {
                match event.token() {
                    LISTENER => self.accept_at = Some(now),
                    token => self.advance(token),
                }
            }
            self.connections.retain(|_, connection| connection.deadline > now);
            // One in a turn, so that a crowd of newcomers cannot displace a request that is there to be read.
            if self.accept_at.is_some_and(|due| due <= now) {
                self.accept(clock::now());
            }
        }
        Ok(())
    }

    fn accept(&mut self, now: Instant) {
        match self.listener.accept().and_then(|(stream, _)| self.admit(stream, now)) {
            Ok(()) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.accept_at = None,
            Err(error) => {
                self.warnings.warn(now, format_args!("cannot accept an HTTP connection: {error}"));
                self.accept_at = Some(now + ACCEPT_RETRY);
            }
        }
    }

    fn admit(&mut self, mut stream: TcpStream, now: Instant) -> io::Result<()> {
        if self.connections.len() == MAX_CONNECTIONS
            && let Some((&token, _)) = self.connections.iter().min_by_key(|(_, other)| other.deadline)
        {
            self.connections.remove(&token);
            self.warnings.warn(now, format_args!("over {MAX_CONNECTIONS} HTTP connections; closing one"));
        }
        self.last_token = Token(self.last_token.0.wrapping_add(1).max(LISTENER.0 + 1));
        stream.set_nodelay(true)?;
        self.poll.registry().register(
            &mut stream,
            self.last_token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        let connection =
            Connection { stream, stage: Stage::Reading(Vec::new()), deadline: now + REQUEST_LIMIT };
        self.connections.insert(self.last_token, connection);
        Ok(())
    }

    fn advance(&mut self, token: Token) {
        let Some(connection) = self.connections.get_mut(&token) else { return };
        if !connection.advance(self.site.as_mut()).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            self.connections.remove(&token);
        }
    }
}

struct Connection {
    stream: TcpStream,
    stage: Stage,
    /// Of the stage. Progress does not move it.
    deadline: Instant,
}

enum Stage {
    Reading(Vec<u8>),
    Writing { head: String, body: Arc<str>, sent: usize },
    Lingering { bytes_left: u64 },
}

impl Connection {
    /// Goes on until the socket would block, which is an error, or the exchange is over.
    fn advance(&mut self, site: &mut dyn Site) -> io::Result<()> {
        let mut chunk = [0; 4096];
        loop {
            match &mut self.stage {
                Stage::Reading(input) => {
                    let length @ 1.. = self.stream.read(&mut chunk)? else { return Ok(()) };
                    input.extend_from_slice(&chunk[..length]);
                    if let Some(writing) = answer(input, site) {
                        self.enter(writing, RESPONSE_LIMIT);
                    }
                }
                Stage::Writing { head, body, sent } if *sent < head.len() + body.len() => {
                    *sent += self.stream.write(match sent.checked_sub(head.len()) {
                        None => &head.as_bytes()[*sent..],
                        Some(offset) => &body.as_bytes()[offset..],
                    })?;
                }
                Stage::Writing { .. } => {
                    self.stream.shutdown(Shutdown::Write)?;
                    self.enter(Stage::Lingering { bytes_left: MAX_LINGER_BYTES }, LINGER_LIMIT);
                }
                Stage::Lingering { bytes_left } => match (&self.stream).take(*bytes_left).read(&mut chunk)? {
                    0 => return Ok(()),
                    length => *bytes_left -= length as u64,
                },
            }
        }
    }

    fn enter(&mut self, stage: Stage, limit: Duration) {
        (self.stage, self.deadline) = (stage, clock::now() + limit);
    }
}

/// What to write, once `input` holds a whole request.
fn answer(input: &[u8], site: &mut dyn Site) -> Option<Stage> {
    let (response, wants_body) = match request::parse(input)? {
        Ok(request) => (site.get(request.path), request.wants_body),
        Err(refusal) => (refusal, true),
    };
    let head = response.head();
    Some(Stage::Writing { head, body: if wants_body { response.body } else { Arc::default() }, sent: 0 })
}
