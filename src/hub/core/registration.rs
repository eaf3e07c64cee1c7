//! Agents: who may take a name, and what its buses' users are told when it comes and goes.

use super::bus::Attachment;
use super::origins::Stage;
use super::peer::{Peer, Wait};
use super::{Core, MAX_UNSTORED};
use crate::base::shell_word;
use crate::hub::policy::Change;
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, InterfaceStatus, Register, RegisterAck};
use crate::wire::extension::{ChannelState, LossReason, Window};
use crate::wire::{BusName, Channel, InterfaceId, Malformed, Message};

/// Strangers can take no more names than this; `pins add` still can.
const MAX_FIRST_USE_PINS: usize = 32_768;

/// A refused registration: the status for the agent, and the reason for the log.
type Refusal = (u8, String);

enum Standing {
    Admitted,
    /// The name is free, and becomes this fingerprint's.
    FirstUse(String),
}

impl Core {
    pub(super) fn handle_register(&mut self, id: PeerId, request: Register) -> Result<(), Malformed> {
        let interfaces = request.interfaces.get(..request.count.into()).unwrap_or_default();
        let Some(name) = request.agent.get().filter(|_| !interfaces.is_empty()) else {
            return Err(Malformed { kind: Register::KIND, reason: "no name or no interfaces" });
        };
        let Some(peer) = self.peers.get_mut(id) else { return Ok(()) };
        if !peer.buses.is_empty() {
            peer.outbox.send(&RegisterAck { status: RegisterAck::REJECTED, ..RegisterAck::default() });
            return Ok(());
        }
        match bus_names(&request).and_then(|names| Ok((names, self.standing(id, name)?))) {
            Ok((names, Standing::Admitted)) => self.attach_agent(id, name, &names),
            Ok((_, Standing::FirstUse(fingerprint))) => {
                log::info!("pinning the new agent {name} to {fingerprint}");
                self.store(
                    id,
                    Change::Pin { agent: name.to_owned(), fingerprint },
                    Wait::Pin(Box::new(request)),
                );
            }
            Err(refusal) => self.refuse_agent(id, refusal),
        }
        Ok(())
    }

    pub(super) fn refuse_agent(&mut self, id: PeerId, (status, reason): Refusal) {
        if let Some(peer) = self.peers.get_mut(id) {
            peer.outbox.send(&RegisterAck { status, ..RegisterAck::default() });
        }
        self.close(id, &reason);
    }

    fn standing(&self, id: PeerId, name: &str) -> Result<Standing, Refusal> {
        let fingerprint = self.peers.get(id).and_then(|peer| peer.info.fingerprint);
        let holder = self.agents.get(name).and_then(|&holder| self.peers.get(holder));
        let name_is_free = match holder {
            Some(holder) if fingerprint.is_none() || holder.info.fingerprint != fingerprint => {
                Err((RegisterAck::REJECTED, format!("another agent is connected as {name}")))
            }
            _ => Ok(()),
        };
        // Whoever reaches a transport without identities is trusted.
        let Some(fingerprint) = fingerprint.map(|fingerprint| fingerprint.to_string()) else {
            return name_is_free.map(|()| Standing::Admitted);
        };
        let remedy = format!("to admit it, run: canhub admin pins add {} {fingerprint}", shell_word(name));
        let unstored = self.unstored.iter().rev().find_map(|(_, change)| match change {
            Change::Pin { agent, fingerprint } if agent == name => Some(fingerprint),
            _ => None,
        });
        match (unstored, self.policy.pins.get(name)) {
            (Some(pin), _) | (None, Some(pin)) if *pin != fingerprint => {
                Err((RegisterAck::IDENTITY_MISMATCH, format!("{name} is pinned to another key; {remedy}")))
            }
            (_, Some(pin)) if *pin == fingerprint => name_is_free.map(|()| Standing::Admitted),
            (None, _) if self.settings.require_known_agents => {
                Err((RegisterAck::UNKNOWN_AGENT, format!("{name} is not a known agent; {remedy}")))
            }
            _ if self.policy.pins.len() + self.unstored.len() >= MAX_FIRST_USE_PINS => Err((
                RegisterAck::UNKNOWN_AGENT,
                format!("too many names are pinned to pin {name}; {remedy}"),
            )),
            _ if self.unstored.len() >= MAX_UNSTORED => {
                Err((RegisterAck::REJECTED, format!("the disk is too far behind to pin {name} now")))
            }
            _ => name_is_free.map(|()| Standing::FirstUse(fingerprint)),
        }
    }

    fn attach_agent(&mut self, id: PeerId, name: &str, names: &[BusName]) {
        if let Some(&old) = self.agents.get(name) {
            self.expel(old, ErrorCode::Kicked, "replaced by a new connection with the same key");
        }
        let Some(peer) = self.peers.touch(id) else { return };
        let mut ack = RegisterAck { count: names.len() as u8, ..RegisterAck::default() };
        for (index, bus) in names.iter().enumerate() {
            let channel = Channel(index as u8);
            ack.channels[index] = channel;
            peer.buses.push(self.buses.attach(bus, Attachment::new(id, channel)));
            if peer.is_extended() {
                peer.outbox.grant(channel, Window::FRAMES);
            }
        }
        peer.name = name.to_owned();
        peer.outbox.send(&ack);
        self.agents.insert(name.to_owned(), id);
        log::info!(
            "{peer} has registered {}",
            names.iter().map(BusName::interface).collect::<Vec<_>>().join(", ")
        );
        peer.buses.clone().into_iter().for_each(|bus| self.announce_bus(bus));
    }

    /// Undoes the registration of a peer that has been removed, if it has one.
    pub(super) fn detach_agent(&mut self, peer: &mut Peer) {
        if peer.buses.is_empty() {
            return;
        }
        self.agents.remove(&peer.name);
        // Nothing that was queued for this connection may reach the bus through the next.
        let unsent = peer.outbox.discard(|_| true);
        for (index, &bus) in peer.buses.iter().enumerate() {
            for &(flow, frames) in unsent.iter().filter(|(flow, _)| usize::from(flow.channel.0) == index) {
                self.lose_injections(bus, flow, Stage::Queued, LossReason::Offline, frames as u64);
            }
            let Some(attachment) = self.buses.detach(bus) else { continue };
            self.forget_bridge_origins(bus);
            self.announce_bus(bus);
            attachment.opening.into_iter().for_each(|client| self.abandon_reliable_open(client));
            attachment
                .configuring
                .into_iter()
                .for_each(|(admin, ticket)| self.abandon_configure(admin, ticket));
            self.buses.prune(bus);
        }
    }

    pub(super) fn handle_bus_state(&mut self, id: PeerId, state: ChannelState) {
        let Some(bus) = self.peers.get(id).and_then(|peer| peer.bus(state.channel)) else { return };
        let Some(attachment) = self.buses.attachment(bus) else { return };
        let now = (state.state == ChannelState::ONLINE, state.flags & ChannelState::CARRIES_FD != 0);
        if now != (attachment.is_up, attachment.carries_fd) {
            (attachment.is_up, attachment.carries_fd) = now;
            if !attachment.is_up {
                self.discard_injections(bus, LossReason::Offline, |_| true);
            }
            self.announce_bus(bus);
        }
    }

    pub(super) fn handle_paces(&mut self, id: PeerId, status: &InterfaceStatus) {
        for pace in status.paces() {
            let Some(peer) = self.peers.get_mut(id) else { return };
            let Some(bus) = peer.bus(pace.channel) else { continue };
            peer.outbox.set_rate(pace.channel, pace.effective_rate(), self.now);
            if let Some(attachment) = self.buses.attachment(bus) {
                (attachment.rate, attachment.tx_dropped) = (pace.effective_rate(), pace.tx_dropped.get());
            }
            self.for_each_subscriber(bus, Self::tell_pace);
        }
    }

    /// Brings every channel of a bus up to date with it.
    fn announce_bus(&mut self, bus: InterfaceId) {
        self.for_each_subscriber(bus, Self::review_channel);
    }
}

fn bus_names(request: &Register) -> Result<Vec<BusName>, Refusal> {
    let mut names = Vec::new();
    for interface in &request.interfaces[..request.count.into()] {
        match BusName::from_fields(&request.agent, interface) {
            Some(name) if !names.contains(&name) => names.push(name),
            _ => {
                return Err((
                    RegisterAck::REJECTED,
                    format!("{}/{interface} is no name, or is given twice", request.agent),
                ));
            }
        }
    }
    Ok(names)
}
