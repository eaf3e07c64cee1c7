//! Relays an administrator's change of an interface to its agent, and the answer back.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::bus::Buses;
use super::context::{Context, Event};
use super::peer::Ticket;
use crate::net::server::PeerId;
use crate::wire::admin::{Configure, PlainReply, ReplyStatus};
use crate::wire::control::{Ifconfig, IfconfigReply, IfconfigStatus};
use crate::wire::{BusName, InterfaceId, Message};

const ANSWER_LIMIT: Duration = Duration::from_secs(5);
/// IFCONFIGs that an agent may leave unanswered for one bus.
const MAX_UNANSWERED: usize = 16;

#[derive(Default)]
pub(super) struct ConfigureRelay {
    /// Oldest first. One that has timed out keeps its place, so that its late answer is not taken for the next one's.
    unanswered: HashMap<InterfaceId, VecDeque<Ticket>>,
    /// Of the requests of the last `ANSWER_LIMIT`.
    deadlines: VecDeque<(Instant, Ticket)>,
}

impl ConfigureRelay {
    pub(super) fn handle_request(
        &mut self,
        admin: PeerId,
        request: &Configure,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let Some(ticket) = cx.peers.touch(admin).map(|peer| peer.requests.ticket_on_arrival()) else {
            return;
        };
        let bus = BusName::from_fields(&request.agent, &request.interface).and_then(|name| buses.find(&name));
        let Some((bus, agent)) = bus.and_then(|bus| Some((bus.id, bus.attachment()?.agent.peer))) else {
            return answer(ticket, ReplyStatus::Refused, cx);
        };
        let unanswered = self.unanswered.entry(bus).or_default();
        if unanswered.len() >= MAX_UNANSWERED {
            return answer(ticket, ReplyStatus::AgentUnreachable, cx);
        }
        unanswered.push_back(ticket);
        self.deadlines.push_back((cx.clock.now() + ANSWER_LIMIT, ticket));
        let Configure { interface, operation, bitrate, .. } = *request;
        cx.peers.send(agent, &Ifconfig { interface, operation, reserved: [0; 3], bitrate });
    }

    pub(super) fn handle_reply(
        &mut self,
        agent: PeerId,
        reply: &IfconfigReply,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let name =
            cx.peers.get(agent).and_then(|agent| BusName::new(&agent.name, reply.interface.get()?).ok());
        let unanswered = name.and_then(|name| self.unanswered.get_mut(&buses.find(&name)?.id));
        let status = match IfconfigStatus::from_code(reply.status) {
            Some(IfconfigStatus::Ok) => ReplyStatus::Ok,
            Some(IfconfigStatus::UnknownInterface) => ReplyStatus::Refused,
            Some(IfconfigStatus::Failed) | None => ReplyStatus::Failed,
        };
        if let Some(ticket) = unanswered.and_then(VecDeque::pop_front) {
            answer(ticket, status, cx);
        }
    }

    pub(super) fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        if let Event::BusDetached(bus) = event {
            let tickets = self.unanswered.remove(bus).into_iter().flatten();
            tickets.for_each(|ticket| answer(ticket, ReplyStatus::AgentUnreachable, cx));
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.deadlines.front().map(|(deadline, _)| *deadline)
    }

    pub(super) fn handle_timeouts(&mut self, cx: &mut Context) {
        while let Some(&(_, ticket)) =
            self.deadlines.front().filter(|(deadline, _)| *deadline <= cx.clock.now())
        {
            self.deadlines.pop_front();
            answer(ticket, ReplyStatus::AgentUnreachable, cx);
        }
    }
}

fn answer(ticket: Ticket, status: ReplyStatus, cx: &mut Context) {
    cx.answer(ticket, |out| PlainReply::encode(Configure::KIND, status, out));
}
