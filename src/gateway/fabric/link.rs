//! The edge of one link: it gets a transport, and gets it again whenever it goes.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::net::UnixStream;
use serialport::{ClearBuffer, SerialPort, TTYPort};

use super::pipe::{Pace, Pipe};
use super::session::{FabricSession, Settings};
use crate::base::{Task, clock};
use crate::gateway::bus::{Backlog, Topic};
use crate::gateway::io::{PolledStream, listen};
use crate::gateway::{Counters, Edge, KeyError, Poller, Ready, Setup};
use crate::net::{Listener, Stream};

const RETRY: Duration = Duration::from_millis(500);
const STREAM: usize = 0;

pub(super) enum Place {
    Device { path: PathBuf, baud: u32 },
    Connect(PathBuf),
    Listen(PathBuf),
}

enum Transport {
    /// To be sought at this time, unless it comes to the listener.
    Absent(Option<Instant>),
    Opening(Task<(File, Serial)>),
    Open(Pipe, Option<Serial>),
}

pub(crate) struct Link {
    place: Place,
    listener: Option<Listener>,
    poller: Poller,
    transport: Transport,
    session: FabricSession,
    refused_connections: u64,
}

impl Link {
    pub(super) fn start(place: Place, settings: Settings, setup: &Setup) -> Result<Self, KeyError> {
        let (port, mut listener) = (setup.bus.port(), None);
        match &place {
            // Two seconds of the wire at most, and hardly any outdated values.
            Place::Device { baud, .. } => {
                port.limit_backlog(Backlog {
                    plain_bytes: *baud as usize / 5,
                    retained_bytes: *baud as usize / 100,
                });
            }
            Place::Connect(_) => {}
            Place::Listen(path) => {
                listener = Some(listen::unix(path, "listen", &setup.poller)?);
                log::info!("fabric {}: listening on {}", settings.name, path.display());
            }
        }
        let status = (setup.bus.port(), Topic::new(["fabric", &settings.name, "state"]));
        Ok(Self {
            place,
            listener,
            poller: setup.poller.clone(),
            transport: Transport::Absent(Some(setup.now)),
            session: FabricSession::new(Rc::new(settings), port, Some(status), setup.now),
            refused_connections: 0,
        })
    }

    /// Takes the next step towards having a transport.
    fn seek(&mut self, now: Instant) -> io::Result<()> {
        match (&mut self.transport, &self.place) {
            (Transport::Absent(Some(due)), place) if *due <= now => match place {
                Place::Device { path, baud } => {
                    let (path, baud) = (path.clone(), *baud);
                    self.transport = Transport::Opening(Task::start(now, move || Serial::open(&path, baud)));
                }
                Place::Connect(path) => self.attach(Stream::unix(UnixStream::connect(path)?), None, now)?,
                Place::Listen(_) => self.transport = Transport::Absent(None),
            },
            (Transport::Opening(task), _) => {
                if let Some((device, serial)) = task.finished(now).transpose()? {
                    self.attach(Stream::device(device), Some(serial), now)?;
                }
            }
            _ => {}
        }
        match self.listener.as_mut().and_then(|listener| listener.accept(now)) {
            // One that has not shaken hands cannot keep the real peer out.
            Some(_) if self.session.is_ready() => self.refused_connections += 1,
            Some(stream) => self.attach(stream, None, now)?,
            None => {}
        }
        Ok(())
    }

    fn attach(&mut self, stream: Stream, serial: Option<Serial>, now: Instant) -> io::Result<()> {
        let pace = serial.as_ref().map(|serial| Pace::new(serial.baud, now));
        let stream = PolledStream::new(stream, &self.poller, STREAM)?;
        self.transport = Transport::Open(Pipe::new(stream, pace, now), serial);
        self.session.open(now);
        Ok(())
    }

    fn exchange(&mut self, now: Instant, ready: &[Ready]) -> io::Result<()> {
        let Transport::Open(pipe, serial) = &mut self.transport else {
            self.session.tick(now);
            return Ok(());
        };
        ready.iter().filter(|ready| ready.slot == STREAM).for_each(|ready| pipe.note(ready));
        pipe.turn(&mut self.session, now)?;
        // A serial port outlasts a failed session, because closing it resets some boards.
        if let Some(reason) = self.session.failure().filter(|_| serial.is_none()).map(str::to_owned) {
            self.detach(&reason, now);
        }
        Ok(())
    }

    fn detach(&mut self, reason: &str, now: Instant) {
        self.session.close(reason, now);
        self.transport = Transport::Absent(Some(now + RETRY));
    }

    fn check(&mut self, result: io::Result<()>, now: Instant) {
        if let Err(error) = result {
            let (Place::Device { path, .. } | Place::Connect(path) | Place::Listen(path)) = &self.place;
            self.detach(&format!("{}: {error}", path.display()), now);
        }
    }
}

impl Edge for Link {
    fn turn(&mut self, now: Instant, ready: &[Ready]) {
        self.listener.iter_mut().for_each(|listener| listen::note(listener, now, ready));
        let exchanged = self.exchange(now, ready);
        self.check(exchanged, now);
        // A peer that has just left may have more to say, and its successor must not be refused for that.
        if !matches!(&self.transport, Transport::Open(pipe, _) if pipe.has_unread(&self.session)) {
            let sought = self.seek(now);
            self.check(sought, now);
        }
    }

    fn next_wake(&self) -> Option<Instant> {
        let transport = match &self.transport {
            Transport::Absent(due) => *due,
            Transport::Opening(task) => Some(task.next_wake()),
            Transport::Open(pipe, _) => pipe.next_wake(&self.session),
        };
        clock::earliest([transport, self.listener.as_ref().and_then(Listener::next_wake)])
    }

    fn report(&self, counters: &mut Counters) {
        counters.gauge("ready", self.session.is_ready().into());
        counters.count("connections_refused", self.refused_connections);
        self.session.stats().report(counters);
    }
}

/// Holds a port's settings and its lock.
struct Serial {
    port: TTYPort,
    baud: u32,
}

impl Serial {
    /// Also gives a second, non-blocking handle for the traffic, since the crate's own can block.
    fn open(path: &Path, baud: u32) -> io::Result<(File, Self)> {
        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let device = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)?;
        let port = serialport::new(path.to_string_lossy(), baud).open_native()?;
        // A call that waited here for a reader is stale.
        port.clear(ClearBuffer::Input)?;
        Ok((device, Self { port, baud }))
    }
}

impl Drop for Serial {
    /// Closing a port otherwise waits until its output has left.
    fn drop(&mut self) {
        let _ = self.port.clear(ClearBuffer::Output);
    }
}
