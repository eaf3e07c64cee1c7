//! Which part of the core gets which message.

use super::channels::{self, OpenRequest};
use super::fetches::Fetches;
use super::peer::{ChannelRef, Progress, RoleState, Turn};
use super::transactions::Transactions;
use super::{Core, configure, frames, kick, links, overview, reports, tables};
use crate::net::Lane;
use crate::net::server::PeerId;
use crate::wire::admin::{Configure, Kick, KickPeer};
use crate::wire::bridging::RouteSet;
use crate::wire::control::Role::{Admin, Agent, Client};
use crate::wire::control::{
    Close, ErrorCode, Hello, IfconfigReply, InterfaceStatus, List, Open, Ping, Register, Subscribe,
    capability,
};
use crate::wire::extension::{ChannelState, Clock, LossReport, ReliableUplink, Window};
use crate::wire::lookup::{ListFrom, OpenNamed, PageOffset};
use crate::wire::overview::Overview;
use crate::wire::settings::{BusInfo, ConfigureBus, Show};
use crate::wire::{self, FrameView, Malformed, Message, transaction};

impl Core {
    pub(super) fn handle_messages(&mut self, id: PeerId, lane: Lane, mut bytes: &[u8]) {
        while let Some(message) = wire::messages(bytes).next() {
            let (buses, cx) = (&mut self.buses, &mut self.cx);
            let Some(peer) = cx.peers.get_mut(id) else { return };
            if let RoleState::Agent(agent) = &mut peer.state {
                agent.link.heard_at = cx.clock.now();
            }
            let mut handled = message.len();
            match (peer.role(), wire::kind(message), lane) {
                (Some(Agent), FrameView::KIND, _) => {
                    handled = frames::route_uplink(id, lane, bytes, false, buses, &mut self.bridging, cx);
                }
                (Some(Client), FrameView::KIND, _) => {
                    frames::route_injection(id, lane, message, buses, &mut self.bridging, cx)
                }
                (_, kind, Lane::Main | Lane::Reliable(_)) if Transactions::handles(peer, kind) => {
                    let result = self.transactions.handle_message(id, message, buses, cx);
                    self.check(id, result);
                }
                (_, _, Lane::Main) => {
                    let result = self.handle_on_arrival(id, message);
                    self.check(id, result);
                }
                _ => cx.counters.ignored += 1,
            }
            bytes = &bytes[handled..];
            self.settle();
        }
    }

    /// Expels a peer for a malformed message, or for asking more than it reads.
    fn check(&mut self, id: PeerId, result: Result<(), Malformed>) {
        match result {
            Ok(()) => self.cx.peers.limit_control(id),
            Err(malformed) => self.cx.peers.expel(id, ErrorCode::Malformed, &malformed.to_string()),
        }
    }

    /// Handles the messages that need not wait for earlier requests, and puts the others in line.
    fn handle_on_arrival(&mut self, id: PeerId, message: &[u8]) -> Result<(), Malformed> {
        let (buses, cx) = (&mut self.buses, &mut self.cx);
        let Some(peer) = cx.peers.touch(id) else { return Ok(()) };
        let (is_extended, kind) = (peer.is_extended(), wire::kind(message));
        match (peer.role(), kind) {
            (_, Ping::KIND) if !Ping::is_reply(message) => Ping::encode_reply(peer.outbox.control()),
            (Some(Agent), Ping::KIND) if !is_extended => reports::handle_pong(id, buses, cx),
            (_, Ping::KIND) => {}
            (_, Clock::KIND) if is_extended => {
                peer.handle_clock(Clock::decode(message)?, cx.clock.hub_time())
            }
            (None, Hello::KIND) => self.admission.handle_hello(id, message, cx)?,
            (None, _) => cx.peers.expel(id, ErrorCode::Malformed, "the first message must be HELLO"),
            (Some(Client), Subscribe::KIND) => {
                channels::handle_subscribe(id, Subscribe::decode_with(message)?, buses, cx)
            }
            (Some(Client), Close::KIND) => {
                let channel = ChannelRef { peer: id, channel: Close::decode(message)?.channel };
                // The channel itself may stay for the frames on its stream.
                if let Some(bus) = peer.bus(channel.channel) {
                    self.transactions.end_channel(channel, bus, buses, cx);
                }
                channels::handle_close(channel, buses, cx);
            }
            (Some(Admin), Configure::KIND) if !RouteSet::matches(message) => {
                self.configure.handle_admin_ifconfig(id, &Configure::decode(message)?, buses, cx)
            }
            (Some(Client | Admin), ConfigureBus::KIND) => {
                self.configure.handle_configure(id, &ConfigureBus::decode(message)?, buses, cx)
            }
            (Some(Client), _) if Fetches::handles(kind) && peer.can(capability::FETCH) => {
                self.fetches.handle_client_message(id, message, buses, cx)?
            }
            (Some(Agent), _) if Fetches::handles(kind) && peer.can(capability::FETCH) => {
                self.fetches.handle_agent_message(id, message, cx)?
            }
            _ if peer.requests.is_empty() => _ = self.take_turn(id, message)?,
            (role, _) => {
                peer.requests.defer(message);
                if role == Some(Client)
                    && (kind == Open::KIND || kind == OpenNamed::KIND && peer.can(capability::LOOKUP))
                {
                    OpenRequest::decode(message)?.prepare(id, buses, cx);
                }
            }
        }
        Ok(())
    }

    /// Sends the replies and handles the requests that waited, until one has to wait again.
    pub(super) fn resume_requests(&mut self, id: PeerId) {
        let mut progress = Progress::Done;
        while progress == Progress::Done
            && let Some(peer) = self.cx.peers.touch(id)
            && let Some(turn) = peer.requests.next_turn()
        {
            let result = match turn {
                Turn::Reply(reply) => {
                    peer.outbox.control().extend(reply);
                    Ok(())
                }
                Turn::Request(message) => self.take_turn(id, &message).map(|made| progress = made),
            };
            self.check(id, result);
        }
    }

    fn take_turn(&mut self, id: PeerId, message: &[u8]) -> Result<Progress, Malformed> {
        let progress = self.handle_in_turn(id, message)?;
        if let Some(peer) = self.cx.peers.get_mut(id).filter(|_| progress == Progress::Blocked) {
            peer.requests.block(message);
        }
        Ok(progress)
    }

    /// Handles a message whose peer has had the replies to all that it asked before.
    fn handle_in_turn(&mut self, id: PeerId, message: &[u8]) -> Result<Progress, Malformed> {
        let (buses, cx) = (&mut self.buses, &mut self.cx);
        let Some(peer) = cx.peers.touch(id) else { return Ok(Progress::Done) };
        let (is_extended, looks_up) = (peer.is_extended(), peer.can(capability::LOOKUP));
        match (peer.role(), wire::kind(message)) {
            (Some(Client | Admin), List::KIND) => {
                tables::list(List::decode(message)?.offset.get().into(), buses, peer.outbox.control());
            }
            (Some(Client), Overview::KIND) if looks_up => {
                self.answer_overview(id, Overview::decode(message)?)
            }
            (Some(Client | Admin), ListFrom::KIND) if looks_up => {
                tables::list_from(ListFrom::decode(message)?, buses, peer.outbox.control());
            }
            (Some(Client), kind @ (Open::KIND | OpenNamed::KIND)) if kind == Open::KIND || looks_up => {
                return Ok(OpenRequest::decode(message)?.handle(id, &mut self.watches, buses, cx));
            }
            (Some(Agent), Register::KIND) => {
                return self.agents.handle_register(
                    id,
                    &Register::decode(message)?,
                    &mut self.changes,
                    buses,
                    cx,
                );
            }
            (Some(Agent), InterfaceStatus::KIND) => {
                reports::handle_paces(id, &InterfaceStatus::decode(message)?, buses, cx)
            }
            (Some(Agent), IfconfigReply::KIND) => self.configure.handle_reply(id, message, buses, cx)?,
            (Some(Agent), BusInfo::KIND) if peer.can(capability::HEALTH) => {
                reports::handle_info(id, &BusInfo::decode(message)?, buses, cx)
            }
            (Some(Client | Admin), Show::KIND) if peer.can(capability::HEALTH) => {
                configure::show(id, &Show::decode(message)?, buses, cx)
            }
            (Some(Agent), ChannelState::KIND) if is_extended => {
                reports::handle_state(id, ChannelState::decode(message)?, buses, cx)
            }
            (Some(Agent), LossReport::KIND) if is_extended => {
                reports::handle_loss(id, LossReport::decode(message)?, buses, cx)
            }
            (Some(Agent), ReliableUplink::KIND) if is_extended => {
                reports::handle_reliable(id, ReliableUplink::decode(message)?.channel, buses, cx);
            }
            (Some(Agent), Window::KIND) if is_extended => {
                let window = Window::decode(message)?;
                peer.outbox.grant(window.channel, window.frames.get());
            }
            (Some(Agent), kind) if links::handles(kind) && peer.can(capability::DEMAND) => {
                links::handle_message(id, message, buses, cx)?
            }
            (Some(Admin), Kick::KIND | KickPeer::KIND) => {
                kick::handle_request(id, message, &self.agents, cx)?
            }
            (Some(Admin), transaction::Transactions::KIND) => {
                let offset = PageOffset::decode(message, looks_up)?;
                self.transactions.list(id, offset, buses, cx);
            }
            (Some(Admin), _) => {
                let is_known =
                    self.changes.handle_request(id, message, buses, cx)? || self.answer_query(id, message)?;
                self.cx.counters.ignored += u64::from(!is_known);
            }
            _ => cx.counters.ignored += 1,
        }
        Ok(Progress::Done)
    }

    fn answer_overview(&mut self, id: PeerId, request: Overview) {
        let mut reply = Vec::new();
        self.cx
            .peers
            .get(id)
            .into_iter()
            .for_each(|asker| overview::answer(asker, request, self.view(), &mut reply));
        self.cx.peers.touch(id).into_iter().for_each(|asker| asker.outbox.control().append(&mut reply));
    }

    fn answer_query(&mut self, id: PeerId, message: &[u8]) -> Result<bool, Malformed> {
        let (Some(asker), mut reply) = (self.cx.peers.get(id), Vec::new()) else { return Ok(true) };
        let is_query = tables::answer(asker, message, self.view(), &mut reply)?;
        self.cx.peers.touch(id).into_iter().for_each(|asker| asker.outbox.control().append(&mut reply));
        Ok(is_query)
    }
}
