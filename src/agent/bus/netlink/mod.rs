//! Asking the kernel about interfaces and changing them, on a thread of its own because both can block.

mod change;
mod link;
mod message;

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use nix::sys::socket::NetlinkAddr;
use socket2::Socket;

pub(in crate::agent) use self::link::Link;
use crate::agent::core::{Configured, Operation};
use crate::agent::port::BusIndex;
use crate::base::{ThreadGroup, Throttle, clock};
use crate::can::interface::InterfaceSettings;
use crate::wire::Text;
use crate::wire::control::{Ifconfig, LinkOperation};

/// No event announces a change of the error counters.
const PROBE_PERIOD: Duration = Duration::from_millis(500);
/// More than the core lets wait.
const QUEUE_SLOTS: usize = 512;

pub(in crate::agent) enum Report {
    /// How an interface is now, unless it is missing.
    Probed(BusIndex, Option<Box<Link>>),
    Configured(BusIndex, Configured),
}

/// The agent's end. The thread stops when it is dropped.
pub(in crate::agent) struct Netlink {
    requests: Sender<(BusIndex, Operation)>,
    reports: Receiver<Report>,
    waker: Arc<Waker>,
}

impl Netlink {
    /// Watches `interfaces`, and wakes `agent` with each round of reports. The first round is there at once.
    pub(in crate::agent) fn start(
        interfaces: Vec<(BusIndex, String)>,
        agent: Arc<Waker>,
        threads: &ThreadGroup,
    ) -> io::Result<Self> {
        let ((requests, inbox), (outbox, reports)) =
            (crossbeam_channel::bounded(QUEUE_SLOTS), crossbeam_channel::bounded(QUEUE_SLOTS));
        let poll = Poll::new()?;
        let waker = Arc::new(Waker::new(poll.registry(), Token(0))?);
        // If netlink is forbidden, the probes say so.
        let link_events = subscribe(&poll).ok();
        let mut watcher =
            Watcher { interfaces, inbox, outbox, agent, link_events, warnings: Throttle::default() };
        watcher.probe();
        threads.spawn("netlink", move || watcher.run(poll))?;
        Ok(Self { requests, reports, waker })
    }

    pub(in crate::agent) fn next_report(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    /// Tells whether the request was taken. `Report::Configured` then follows.
    pub(in crate::agent) fn request(&self, bus: BusIndex, operation: Operation) -> bool {
        let is_taken = self.requests.try_send((bus, operation)).is_ok();
        self.probe_now();
        is_taken
    }

    pub(in crate::agent) fn probe_now(&self) {
        // The next period does as well.
        let _ = self.waker.wake();
    }
}

/// A socket that turns readable whenever any link changes.
fn subscribe(poll: &Poll) -> io::Result<Socket> {
    let socket = message::socket()?;
    socket.set_nonblocking(true)?;
    nix::sys::socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
    poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), Token(1), Interest::READABLE)?;
    Ok(socket)
}

struct Watcher {
    interfaces: Vec<(BusIndex, String)>,
    inbox: Receiver<(BusIndex, Operation)>,
    outbox: Sender<Report>,
    agent: Arc<Waker>,
    link_events: Option<Socket>,
    warnings: Throttle,
}

impl Watcher {
    fn run(mut self, mut poll: Poll) -> io::Result<()> {
        let mut events = Events::with_capacity(2);
        loop {
            let wait = if self.inbox.is_empty() { PROBE_PERIOD } else { Duration::ZERO };
            clock::poll(&mut poll, &mut events, Some(wait))?;
            self.discard_link_events();
            let done = match self.inbox.try_recv() {
                Ok((bus, operation)) => Some(Report::Configured(bus, self.perform(bus, operation))),
                Err(TryRecvError::Empty) => None,
                Err(TryRecvError::Disconnected) => return Ok(()),
            };
            // The new state comes before the answer, so that whoever asked finds it in force.
            self.probe();
            done.into_iter().for_each(|report| self.report(report));
            self.agent.wake()?;
        }
    }

    /// What they say is not needed, since a probe follows. ENOBUFS only means that some were dropped.
    fn discard_link_events(&self) {
        let Some(mut socket) = self.link_events.as_ref() else { return };
        while socket.read(&mut [0]).map_or_else(|error| error.raw_os_error() == Some(libc::ENOBUFS), |_| true)
        {
        }
    }

    fn report(&self, report: Report) {
        // If the agent has gone, the inbox says so.
        let _ = self.outbox.send(report);
    }

    fn probe(&mut self) {
        for (bus, name) in &self.interfaces {
            match Link::read(name) {
                Ok(link) => self.report(Report::Probed(*bus, link.map(Box::new))),
                // That says nothing about the interface.
                Err(error) => {
                    let remedy = "the agent needs a free descriptor and AF_NETLINK sockets";
                    let warning = format_args!("cannot ask the kernel about {name}: {error}; {remedy}");
                    self.warnings.warn(clock::now(), warning);
                }
            }
        }
    }

    fn perform(&self, bus: BusIndex, operation: Operation) -> Configured {
        let name = self.interfaces.iter().find(|(index, _)| *index == bus).map_or("", |(_, name)| name);
        let read = || match Link::read(name) {
            Ok(link) => link.ok_or_else(|| format!("there is no interface {name}; is it plugged in?")),
            Err(error) => Err(error.to_string()),
        };
        if let Operation::Apply(change) = operation {
            let wish = describe(name, &change);
            log::info!("the hub asks to {wish}");
            let before = read().inspect_err(|reason| log::warn!("cannot {wish}: {reason}"))?;
            change::apply(&before, &change).map_err(|failure| {
                log::warn!("cannot {wish}: {failure}");
                failure.brief()
            })?;
        }
        Ok(read()?.info.settings)
    }
}

fn describe(name: &str, change: &InterfaceSettings) -> String {
    let short = Ifconfig::for_change(Text::default(), change);
    match short.and_then(|short| LinkOperation::from_code(short.operation)) {
        Some(LinkOperation::SetBitrate) => {
            format!("set {name} to {} bit/s", change.bitrate.unwrap_or_default())
        }
        Some(LinkOperation::Up) => format!("bring {name} up"),
        Some(LinkOperation::Down) => format!("take {name} down"),
        None => format!("set {name} to `{change}`"),
    }
}
