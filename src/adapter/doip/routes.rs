//! Which tester talks to which ECU, and when its requests are acknowledged. No I/O.
//!
//! A tester's time for the answer starts at the acknowledgement, and is often 50 ms. So a request is
//! acknowledged when it has been on the bus: the answer then follows as closely as it did there.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::message::{Address, Nack, Reply};
use super::testers::{Diagnostic, TesterId, Testers};
use crate::base::clock::earliest;
use crate::can::{isotp, uds};
use crate::net::DEFAULT_MAX_FRAME_AGE;

/// A tester waits 2 s for an acknowledgement, so that of a slow request comes before it has been on the bus.
const ACKNOWLEDGE_LIMIT: Duration = Duration::from_millis(1500);
/// How long an ECU that owes an answer stays with its tester when another wants it. It is UDS's P2*, and a second.
const ANSWER_LIMIT: Duration = Duration::from_secs(6);

/// The way to the ECUs. The outcome of each message that it takes goes to `handle_sent`, in order.
pub(super) trait Transport {
    fn send(&mut self, ecu: Address, data: &[u8]) -> Result<(), Nack>;

    /// Stops sending to an ECU and listening to it, at once. Nothing more is heard of its messages.
    fn close(&mut self, ecu: Address);
}

/// A request that has not been on the bus yet.
struct Unsent {
    /// `None` once it has been acknowledged.
    acknowledge_by: Option<Instant>,
    expects_answer: bool,
}

/// One tester's use of one ECU.
struct Route {
    ecu: Address,
    tester: TesterId,
    /// Bounded by what the transport takes.
    unsent: VecDeque<Unsent>,
    answer_due: Option<Instant>,
    /// Once the tester has gone.
    close_by: Option<Instant>,
}

pub(super) struct Routes {
    ecus: Vec<Address>,
    routes: Vec<Route>,
}

impl Routes {
    pub(super) fn new(ecus: Vec<Address>) -> Self {
        Self { ecus, routes: Vec::new() }
    }

    fn route(&mut self, ecu: Address) -> Option<&mut Route> {
        self.routes.iter_mut().find(|route| route.ecu == ecu)
    }

    pub(super) fn handle_request(
        &mut self,
        tester: TesterId,
        request: &Diagnostic,
        testers: &mut Testers,
        transport: &mut dyn Transport,
        now: Instant,
    ) {
        let (ecu, result) = (request.target, self.forward(tester, request, transport, now));
        // Acknowledgements name no request, so they must keep their order.
        if let Some(route) = self.route(ecu).filter(|route| route.tester == tester)
            && (result.is_err() || !uds::expects_answer(&request.data))
        {
            route.acknowledge(usize::MAX, Ok(()), testers);
        }
        if result.is_err() {
            testers.reply(tester, |tester| Reply::Acknowledgement { ecu, tester, result });
        }
    }

    fn forward(
        &mut self,
        tester: TesterId,
        request: &Diagnostic,
        transport: &mut dyn Transport,
        now: Instant,
    ) -> Result<(), Nack> {
        let ecu = request.target;
        if !self.ecus.contains(&ecu) {
            return Err(Nack::UnknownTarget);
        }
        if request.data.len() > isotp::MAX_MESSAGE_BYTES {
            return Err(Nack::TooLarge);
        }
        // An answer does not say whose it is, so an ECU has one tester at a time.
        let is_busy =
            |route: &Route| !route.unsent.is_empty() || route.answer_due.is_some_and(|due| now < due);
        if self
            .route(ecu)
            .is_some_and(|route| route.tester != tester && route.close_by.is_none() && is_busy(route))
        {
            return Err(Nack::OutOfMemory);
        }
        transport.send(ecu, &request.data)?;
        let unsent = Unsent {
            acknowledge_by: Some(now + ACKNOWLEDGE_LIMIT),
            expects_answer: uds::expects_answer(&request.data),
        };
        match self.route(ecu) {
            Some(route) => {
                (route.tester, route.close_by) = (tester, None);
                route.unsent.push_back(unsent);
            }
            None => self.routes.push(Route {
                ecu,
                tester,
                unsent: [unsent].into(),
                answer_due: None,
                close_by: None,
            }),
        }
        Ok(())
    }

    /// The oldest message for an ECU has been on the bus, or has failed.
    pub(super) fn handle_sent(
        &mut self,
        ecu: Address,
        result: Result<(), Nack>,
        testers: &mut Testers,
        now: Instant,
    ) {
        let Some(route) = self.route(ecu) else { return };
        route.acknowledge(1, result, testers);
        if route.unsent.pop_front().is_some_and(|request| request.expects_answer) && result.is_ok() {
            route.answer_due = Some(now + ANSWER_LIMIT);
        }
    }

    pub(super) fn handle_answer(&mut self, ecu: Address, data: &[u8], testers: &mut Testers, now: Instant) {
        let Some(route) = self.route(ecu) else { return };
        // Some adapters give the answer before they confirm the request.
        if route.answer_due.is_none() {
            route.acknowledge(1, Ok(()), testers);
        }
        route.answer_due = uds::is_pending(data).then_some(now + ANSWER_LIMIT);
        testers.reply(route.tester, |tester| Reply::Diagnostic { ecu, tester, data });
    }

    /// The way to an ECU has broken, and its unsent messages are dropped.
    pub(super) fn handle_unreachable(&mut self, ecu: Address, testers: &mut Testers) {
        for mut route in self.routes.extract_if(.., |route| route.ecu == ecu) {
            route.acknowledge(usize::MAX, Err(Nack::Unreachable), testers);
        }
    }

    /// Acknowledges what cannot wait any longer, and stops the requests of testers that have gone.
    pub(super) fn handle_timeouts(
        &mut self,
        testers: &mut Testers,
        transport: &mut dyn Transport,
        now: Instant,
    ) {
        self.routes.retain_mut(|route| {
            let is_due = |request: &&Unsent| request.acknowledge_by.is_none_or(|limit| now >= limit);
            route.acknowledge(route.unsent.iter().take_while(is_due).count(), Ok(()), testers);
            if testers.address(route.tester).is_some() {
                return true;
            }
            // A tester may leave right after a request that has no answer, such as a reset.
            let is_fresh = now < *route.close_by.get_or_insert(now + DEFAULT_MAX_FRAME_AGE);
            let lingers = is_fresh
                && !route.unsent.is_empty()
                && !route.unsent.iter().any(|request| request.expects_answer);
            if !lingers {
                transport.close(route.ecu);
            }
            lingers
        });
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let acknowledgement = |route: &Route| route.unsent.iter().find_map(|request| request.acknowledge_by);
        earliest(self.routes.iter().flat_map(|route| [acknowledgement(route), route.close_by]))
    }
}

impl Route {
    /// Acknowledges those of the oldest `count` requests that have not been.
    fn acknowledge(&mut self, count: usize, result: Result<(), Nack>, testers: &mut Testers) {
        for _ in self.unsent.iter_mut().take(count).filter_map(|request| request.acknowledge_by.take()) {
            testers.reply(self.tester, |tester| Reply::Acknowledgement { ecu: self.ecu, tester, result });
        }
    }
}
