//! Relays a request to read or change an interface's settings to its agent, and the answer back.
//!
//! Requests come as CONFIGURE or as the older ADMIN_IFCONFIG, and agents read IFCONFIG in a long or a short layout.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::bus::{Bus, Buses};
use super::context::{Context, Event};
use super::peer::{Peer, Ticket};
use crate::can::interface::{InterfaceSettings, Mode};
use crate::net::server::PeerId;
use crate::wire::admin::{Configure, PlainReply, ReplyStatus};
use crate::wire::control::{Ifconfig, IfconfigReply, IfconfigStatus, capability};
use crate::wire::settings::{
    ConfigureBus, ConfigureReply, ConfigureStatus, ExplainedReply, LongIfconfig, LongIfconfigReply,
    SettingsBlock, SettingsOperation, Show, ShowReply, ShowStatus,
};
use crate::wire::{BusName, InterfaceId, Malformed, Message, Text};

/// python-can-hub gives up after 5 s.
const ANSWER_LIMIT: Duration = Duration::from_secs(4);
const MAX_UNANSWERED_PER_BUS: usize = 16;
const MAX_UNANSWERED: usize = 1024;
/// The id of the query that finds out an agent's layout. Read as the short one, it names no interface.
const PROBE: u32 = 0;
const TOO_OLD: &str = "the agent can only set a bitrate, up or down; upgrade it";

/// Which IFCONFIG an agent reads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Layout {
    #[default]
    Unknown,
    Probing,
    Short,
    Long,
}

#[derive(Default)]
struct AgentState {
    layout: Layout,
    /// The bus of each short request that has timed out, so that its late answer is not taken for the next one's.
    overdue: Vec<InterfaceId>,
}

/// What a peer asked, which decides the layout of its answer.
#[derive(Clone, Copy)]
enum Question {
    Configure { operation: u8, settings: SettingsBlock },
    AdminIfconfig(Ifconfig),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    AwaitsLayout,
    SentShort,
    SentLong { id: u32 },
}

struct Request {
    ticket: Ticket,
    question: Question,
    bus: InterfaceId,
    agent: PeerId,
    stage: Stage,
    deadline: Instant,
}

#[derive(Clone, Copy)]
struct Answer {
    status: ConfigureStatus,
    settings: SettingsBlock,
    detail: Text<64>,
}

impl Answer {
    fn new(status: ConfigureStatus, detail: &str) -> Self {
        Self { status, settings: SettingsBlock::default(), detail: Text::new(detail) }
    }

    fn of_agent(status: u8) -> Self {
        match IfconfigStatus::from_code(status) {
            Some(IfconfigStatus::Ok) => ConfigureStatus::Ok.into(),
            Some(IfconfigStatus::UnknownInterface) => ConfigureStatus::UnknownInterface.into(),
            Some(IfconfigStatus::Failed) | None => ConfigureStatus::Failed.into(),
        }
    }

    fn send(self, ticket: Ticket, question: Question, cx: &mut Context) {
        let (Self { settings, detail, .. }, status, reserved) = (self, self.status.into(), [0; 3]);
        let reads_detail = cx.peers.get(ticket.peer).is_some_and(|peer| peer.can(capability::HEALTH));
        cx.answer(ticket, |out| match question {
            Question::Configure { .. } => ConfigureReply { status, reserved, settings, detail }.encode(out),
            Question::AdminIfconfig(_) if reads_detail => {
                ExplainedReply { status, reserved, detail }.encode(out)
            }
            Question::AdminIfconfig(_) => PlainReply::encode(
                Configure::KIND,
                ReplyStatus::from_code(status).unwrap_or(ReplyStatus::Failed),
                out,
            ),
        });
    }
}

impl From<ConfigureStatus> for Answer {
    fn from(status: ConfigureStatus) -> Self {
        Self::new(status, "")
    }
}

#[derive(Default)]
pub(super) struct ConfigureRelay {
    /// Oldest first.
    requests: VecDeque<Request>,
    /// Those that have been asked something.
    agents: HashMap<PeerId, AgentState>,
    last_id: u32,
}

impl ConfigureRelay {
    pub(super) fn handle_configure(
        &mut self,
        asker: PeerId,
        request: &ConfigureBus,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let question = Question::Configure { operation: request.operation, settings: request.settings };
        self.begin(asker, BusName::from_fields(&request.agent, &request.interface), question, buses, cx);
    }

    pub(super) fn handle_admin_ifconfig(
        &mut self,
        admin: PeerId,
        request: &Configure,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let Configure { agent, interface, operation, bitrate, .. } = *request;
        let question = Question::AdminIfconfig(Ifconfig { interface, operation, reserved: [0; 3], bitrate });
        self.begin(admin, BusName::from_fields(&agent, &interface), question, buses, cx);
    }

    fn begin(
        &mut self,
        asker: PeerId,
        name: Option<BusName>,
        question: Question,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let Some(ticket) = cx.peers.touch(asker).map(|peer| peer.requests.ticket_on_arrival()) else {
            return;
        };
        let bus = name.and_then(|name| buses.find(&name));
        let Some((bus, agent)) = bus.and_then(|bus| Some((&*bus, bus.attachment()?.agent.peer))) else {
            return Answer::from(ConfigureStatus::UnknownInterface).send(ticket, question, cx);
        };
        let deadline = cx.clock.now() + ANSWER_LIMIT;
        self.forward(
            Request { ticket, question, bus: bus.id, agent, stage: Stage::AwaitsLayout, deadline },
            bus,
            cx,
        );
    }

    /// Sends a request on, holds it until the agent's layout is known, or refuses it.
    fn forward(&mut self, mut request: Request, bus: &Bus, cx: &mut Context) {
        match self.try_forward(&request, bus, cx) {
            Ok(stage) => {
                request.stage = stage;
                let place = self.requests.partition_point(|other| other.deadline <= request.deadline);
                self.requests.insert(place, request);
            }
            Err(refusal) => refusal.send(request.ticket, request.question, cx),
        }
    }

    fn try_forward(&mut self, request: &Request, bus: &Bus, cx: &mut Context) -> Result<Stage, Box<Answer>> {
        let refuse = |status, detail| Box::new(Answer::new(status, detail));
        let asker = cx.peers.get(request.ticket.peer);
        let Some(asker) = asker.filter(|asker| cx.rules.access(asker.info.fingerprint, &bus.name).configure)
        else {
            return Err(refuse(ConfigureStatus::NotAllowed, "it needs an rwa grant"));
        };
        let state = self.agents.entry(request.agent).or_insert_with(|| AgentState {
            layout: cx.peers.get(request.agent).map_or(Layout::Unknown, |agent| announced_layout(agent, bus)),
            overdue: Vec::new(),
        });
        let unanswered = self.requests.iter().map(|other| &other.bus).chain(&state.overdue);
        if self.requests.len() >= MAX_UNANSWERED
            || unanswered.filter(|&&id| id == bus.id).count() >= MAX_UNANSWERED_PER_BUS
        {
            return Err(refuse(ConfigureStatus::AgentUnreachable, "too many requests wait for the agent"));
        }
        let interface = Text::new(bus.name.interface());
        let (operation, settings) = match request.question {
            Question::Configure { operation, settings } => (operation, settings),
            Question::AdminIfconfig(short) => match short.settings().filter(|_| state.layout == Layout::Long)
            {
                Some(change) => (SettingsOperation::Apply.into(), (&change).into()),
                None => {
                    cx.peers.send(request.agent, &short);
                    return Ok(Stage::SentShort);
                }
            },
        };
        let long = |id: u32, operation| LongIfconfig {
            request: id.into(),
            interface,
            operation,
            reserved: [0; 3],
            settings,
        };
        if matches!(state.layout, Layout::Unknown | Layout::Probing) {
            if std::mem::replace(&mut state.layout, Layout::Probing) == Layout::Unknown {
                let probe = long(PROBE, SettingsOperation::Query.into());
                cx.peers.send(request.agent, &LongIfconfig { settings: SettingsBlock::default(), ..probe });
            }
            return Ok(Stage::AwaitsLayout);
        }
        let change =
            (operation == u8::from(SettingsOperation::Apply)).then(|| InterfaceSettings::from(&settings));
        if let Some(change) = change {
            log::info!("{asker} asks to set {} to `{change}`", bus.name);
        }
        if state.layout == Layout::Short {
            let short = change
                .filter(|_| !settings.has_unknown())
                .and_then(|change| Ifconfig::for_change(interface, &change));
            cx.peers.send(request.agent, &short.ok_or_else(|| refuse(ConfigureStatus::Failed, TOO_OLD))?);
            return Ok(Stage::SentShort);
        }
        self.last_id = self.last_id.checked_add(1).unwrap_or(PROBE + 1);
        cx.peers.send(request.agent, &long(self.last_id, operation));
        Ok(Stage::SentLong { id: self.last_id })
    }

    /// Handles an IFCONFIG_REPLY of either layout.
    pub(super) fn handle_reply(
        &mut self,
        agent: PeerId,
        message: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<(), Malformed> {
        match LongIfconfigReply::decode(message) {
            Ok(reply) if reply.request.get() == PROBE => self.learn_layout(agent, Layout::Long, buses, cx),
            Ok(reply) => self.handle_long_reply(agent, &reply, buses, cx),
            Err(_) => match IfconfigReply::decode(message)? {
                reply if reply.interface.get() == Some("") => {
                    self.learn_layout(agent, Layout::Short, buses, cx)
                }
                reply => self.handle_short_reply(agent, &reply, buses, cx),
            },
        }
        Ok(())
    }

    fn learn_layout(&mut self, agent: PeerId, layout: Layout, buses: &mut Buses, cx: &mut Context) {
        let Some(state) = self.agents.get_mut(&agent).filter(|state| state.layout == Layout::Probing) else {
            return;
        };
        state.layout = layout;
        for request in self.take_all(|request| request.agent == agent && request.stage == Stage::AwaitsLayout)
        {
            if let Some(bus) = buses.get(request.bus) {
                self.forward(request, bus, cx);
            }
        }
    }

    fn handle_long_reply(
        &mut self,
        agent: PeerId,
        reply: &LongIfconfigReply,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let stage = Stage::SentLong { id: reply.request.get() };
        let Some(request) = self.take(|request| (request.agent, request.stage) == (agent, stage)) else {
            return;
        };
        // Our own agents have said so already.
        if let Some(is_on) = InterfaceSettings::from(&reply.settings).modes.get(Mode::Fd)
            && let Some(bus) = buses.get_mut(request.bus)
            && cx.peers.get(agent).is_some_and(|agent| !agent.is_extended())
        {
            bus.set_state(bus.is_up(), is_on, cx);
        }
        let answer =
            Answer { settings: reply.settings, detail: reply.detail, ..Answer::of_agent(reply.status) };
        answer.send(request.ticket, request.question, cx);
    }

    fn handle_short_reply(
        &mut self,
        agent: PeerId,
        reply: &IfconfigReply,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let name =
            cx.peers.get(agent).and_then(|agent| BusName::new(&agent.name, reply.interface.get()?).ok());
        let (Some(bus), Some(state)) =
            (name.and_then(|name| Some(buses.find(&name)?.id)), self.agents.get_mut(&agent))
        else {
            return;
        };
        if let Some(place) = state.overdue.iter().position(|&id| id == bus) {
            state.overdue.swap_remove(place);
        } else if let Some(request) =
            self.take(|request| (request.agent, request.bus, request.stage) == (agent, bus, Stage::SentShort))
        {
            Answer::of_agent(reply.status).send(request.ticket, request.question, cx);
        }
    }

    fn take(&mut self, is_wanted: impl Fn(&Request) -> bool) -> Option<Request> {
        self.requests.remove(self.requests.iter().position(is_wanted)?)
    }

    fn take_all(&mut self, is_wanted: impl Fn(&Request) -> bool) -> VecDeque<Request> {
        let (taken, kept) = self.requests.drain(..).partition(is_wanted);
        self.requests = kept;
        taken
    }

    pub(super) fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        if let Event::PeerGone(peer) = event
            && self.agents.remove(peer).is_some()
        {
            for request in self.take_all(|request| request.agent == *peer) {
                Answer::new(ConfigureStatus::AgentUnreachable, "the agent has disconnected").send(
                    request.ticket,
                    request.question,
                    cx,
                );
            }
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.requests.front().map(|request| request.deadline)
    }

    pub(super) fn handle_timeouts(&mut self, cx: &mut Context) {
        while self.next_wake().is_some_and(|deadline| deadline <= cx.clock.now())
            && let Some(request) = self.requests.pop_front()
        {
            if let Some(state) =
                self.agents.get_mut(&request.agent).filter(|_| request.stage == Stage::SentShort)
            {
                state.overdue.push(request.bus);
            }
            let detail = "the agent did not answer, and may yet make the change";
            Answer::new(ConfigureStatus::AgentUnreachable, detail).send(request.ticket, request.question, cx);
        }
    }
}

/// No capability announces the long layout, but some came after it.
fn announced_layout(agent: &Peer, bus: &Bus) -> Layout {
    if agent.can(capability::HEALTH) {
        Layout::Long
    } else if agent.is_extended() {
        Layout::Short
    } else if agent.can(capability::TRANSACTIONS)
        || bus.attachment().is_some_and(|attachment| attachment.reports_fd)
    {
        Layout::Long
    } else {
        Layout::Unknown
    }
}

/// Answers with the agent's last report, which costs the agent's link nothing. Whoever may read the bus may ask.
pub(super) fn show(asker: PeerId, request: &Show, buses: &mut Buses, cx: &mut Context) {
    let key = cx.peers.get(asker).and_then(|peer| peer.info.fingerprint);
    let bus = BusName::from_fields(&request.agent, &request.interface).and_then(|name| buses.find(&name));
    let (status, info) = match bus.as_ref().and_then(|bus| Some((&bus.name, &bus.attachment()?.info))) {
        None => (ShowStatus::UnknownInterface, None),
        Some((name, _)) if !cx.rules.access(key, name).read => (ShowStatus::ReadDenied, None),
        Some((_, None)) => (ShowStatus::NotReported, None),
        Some((_, Some(info))) => (ShowStatus::Ok, Some((&**info).into())),
    };
    cx.peers
        .send(asker, &ShowReply { status: status.into(), reserved: [0; 3], info: info.unwrap_or_default() });
}
