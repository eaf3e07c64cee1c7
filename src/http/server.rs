//! One thread that answers HTTP, one request to a connection, with a bound on all that a client can hold.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Poll, Token};

use super::{Answer, Exchange, Request, Response, Site};
use crate::base::{Stop, ThreadGroup, Throttle, clock};
use crate::net::{Listener, Stream};

/// A newcomer beyond it displaces the connection that is nearest its deadline.
const MAX_CONNECTIONS: usize = 64;
const REQUEST_LIMIT: Duration = Duration::from_secs(5);
pub(super) const RESPONSE_LIMIT: Duration = Duration::from_secs(30);
/// Closing on unread input would reset the connection and lose the response, so some is read and thrown away.
pub(super) const LINGER_LIMIT: Duration = Duration::from_secs(1);
const MAX_LINGER_BYTES: u64 = 64 << 10;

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

pub(crate) struct HttpListener {
    listener: Listener,
    address: SocketAddr,
    scheme: &'static str,
}

impl HttpListener {
    pub(crate) fn bind(address: SocketAddr) -> Result<Self, BindError> {
        let (listener, address) = Listener::tcp(address).map_err(|cause| BindError { address, cause })?;
        Ok(Self { listener, address, scheme: "http" })
    }

    pub(crate) fn with_tls(self, tls: Arc<rustls::ServerConfig>) -> Self {
        Self { listener: self.listener.with_tls(Some(tls)), scheme: "https", ..self }
    }

    /// With the port that the system may have chosen.
    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves `site` on a thread of its own, until `stop`.
    pub(crate) fn serve(self, site: impl Site, threads: &ThreadGroup, stop: &Stop) -> io::Result<()> {
        let (Self { mut listener, address, scheme }, poll, stop) = (self, Poll::new()?, stop.clone());
        listener.register(poll.registry(), LISTENER)?;
        stop.register(poll.registry(), STOP)?;
        let is_open_to_all = !site.has_login() && !address.ip().is_loopback();
        let server = Server {
            poll,
            listener,
            connections: BTreeMap::new(),
            last_token: LISTENER,
            site: Box::new(site),
            warnings: Throttle::default(),
        };
        threads.spawn("http", move || server.run(&stop))?;
        log::info!("listening on {scheme}://{address}");
        if is_open_to_all {
            log::warn!("whoever reaches http://{address} may read names and counters; it asks for no login");
        }
        Ok(())
    }
}

struct Server {
    poll: Poll,
    listener: Listener,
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
            let wake = clock::earliest(deadlines.chain([self.listener.next_wake()]));
            clock::poll(&mut self.poll, &mut events, clock::until(wake))?;
            let now = clock::now();
            for event in &events {
                match event.token() {
                    LISTENER => self.listener.set_ready(now),
                    token => self.advance(token),
                }
            }
            self.connections.retain(|_, connection| connection.deadline > now);
            // One in a turn, so that a crowd of newcomers cannot displace a request that is there to be read.
            if let Some(Err(error)) = self.listener.accept(now).map(|stream| self.admit(stream, clock::now()))
            {
                self.warnings.warn(now, format_args!("cannot accept an HTTP connection: {error}"));
            }
        }
        Ok(())
    }

    fn admit(&mut self, stream: Stream, now: Instant) -> io::Result<()> {
        if self.connections.len() == MAX_CONNECTIONS
            && let Some((&token, _)) = self.connections.iter().min_by_key(|(_, other)| other.deadline)
        {
            self.connections.remove(&token);
            self.warnings.warn(now, format_args!("over {MAX_CONNECTIONS} HTTP connections; closing one"));
        }
        self.last_token = Token(self.last_token.0.wrapping_add(1).max(LISTENER.0 + 1));
        stream.register(self.poll.registry(), self.last_token)?;
        let peer = stream.peer().ok_or(ErrorKind::NotConnected)?.ip();
        let connection =
            Connection { stream, peer, stage: Stage::Reading(Vec::new()), deadline: now + REQUEST_LIMIT };
        self.connections.insert(self.last_token, connection);
        Ok(())
    }

    fn advance(&mut self, token: Token) {
        let Some(mut connection) = self.connections.remove(&token) else { return };
        match connection.advance(self.site.as_mut()) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                drop(self.connections.insert(token, connection))
            }
            Ok(End::Served) | Err(_) => {}
            Ok(End::Taken { work, input }) => {
                let exchange = Exchange { stream: connection.stream, input };
                let descriptor = exchange.stream.as_fd().as_raw_fd();
                let started = self.poll.registry().deregister(&mut SourceFd(&descriptor)).and_then(|()| {
                    std::thread::Builder::new().name("http request".to_owned()).spawn(move || work(exchange))
                });
                if let Err(error) = started {
                    self.warnings.warn(clock::now(), format_args!("cannot serve an HTTP request: {error}"));
                }
            }
        }
    }
}

struct Connection {
    stream: Stream,
    peer: IpAddr,
    stage: Stage,
    /// Of the stage. Progress does not move it.
    deadline: Instant,
}

enum Stage {
    Reading(Vec<u8>),
    Writing { head: String, body: Arc<str>, sent: usize },
    Lingering { bytes_left: u64 },
}

enum End {
    Served,
    /// `input` came after the head.
    Taken {
        work: Box<dyn FnOnce(Exchange) + Send>,
        input: Vec<u8>,
    },
}

impl Connection {
    /// Goes on until the socket would block, which is an error, or this thread's part is over.
    fn advance(&mut self, site: &mut dyn Site) -> io::Result<End> {
        let mut chunk = [0; 4096];
        loop {
            match &mut self.stage {
                Stage::Reading(input) => {
                    // What a TLS handshake could not write before.
                    self.stream.flush()?;
                    let length @ 1.. = self.stream.read(&mut chunk)? else { return Ok(End::Served) };
                    input.extend_from_slice(&chunk[..length]);
                    match Request::parse(input, self.peer) {
                        None => {}
                        Some(Err(refusal)) => self.begin_writing(refusal, true),
                        Some(Ok((request, head_length))) => match site.answer(&request) {
                            Answer::Now(response) => self.begin_writing(response, request.method != "HEAD"),
                            Answer::Later(work) => {
                                return Ok(End::Taken { work, input: input.split_off(head_length) });
                            }
                        },
                    }
                }
                Stage::Writing { head, body, sent } if *sent < head.len() + body.len() => {
                    *sent += self.stream.write(match sent.checked_sub(head.len()) {
                        None => &head.as_bytes()[*sent..],
                        Some(offset) => &body.as_bytes()[offset..],
                    })?;
                }
                Stage::Writing { .. } => {
                    self.stream.finish()?;
                    self.enter(Stage::Lingering { bytes_left: MAX_LINGER_BYTES }, LINGER_LIMIT);
                }
                Stage::Lingering { bytes_left } => {
                    match (&mut self.stream).take(*bytes_left).read(&mut chunk)? {
                        0 => return Ok(End::Served),
                        length => *bytes_left -= length as u64,
                    }
                }
            }
        }
    }

    fn begin_writing(&mut self, response: Response, wants_body: bool) {
        let head = response.head();
        let body = if wants_body { response.body } else { Arc::default() };
        self.enter(Stage::Writing { head, body, sent: 0 }, RESPONSE_LIMIT);
    }

    fn enter(&mut self, stage: Stage, limit: Duration) {
        (self.stage, self.deadline) = (stage, clock::now() + limit);
    }
}
