//! Which agent has which name, and who may take one.

use std::collections::BTreeMap;

use super::bus::{Buses, Stage};
use super::changes::Changes;
use super::context::{Context, Event};
use super::invariant::Required;
use super::peer::{ChannelRef, Peer, Progress, RoleState};
use super::pending::Refused;
use crate::base::shell_word;
use crate::hub::policy::{Change, Policy};
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, Register, RegisterAck, RegisterStatus, Role};
use crate::wire::extension::{LossReason, Window};
use crate::wire::pending::RefusalReason;
use crate::wire::{BusName, Channel, Malformed, Message};

/// Strangers can take no more names than this; `pins add` still can.
const MAX_FIRST_USE_PINS: usize = 32_768;

struct Refusal {
    status: RegisterStatus,
    /// For the log.
    reason: String,
}

enum Standing {
    Admitted,
    /// The name is free, and becomes this fingerprint's.
    FirstUse(String),
}

/// The registered agents.
#[derive(Default)]
pub(super) struct Agents {
    by_name: BTreeMap<String, PeerId>,
}

impl Agents {
    pub(super) fn find(&self, name: &str) -> Option<PeerId> {
        self.by_name.get(name).copied()
    }

    /// In the order of their names.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, PeerId)> {
        self.by_name.iter().map(|(name, &id)| (name.as_str(), id))
    }

    pub(super) fn handle_register(
        &mut self,
        id: PeerId,
        request: &Register,
        changes: &mut Changes,
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<Progress, Malformed> {
        let interfaces = request.interfaces.get(..request.count.into()).unwrap_or_default();
        let Some(name) = request.agent.get().filter(|_| !interfaces.is_empty()) else {
            return Err(Malformed { kind: Register::KIND, reason: "no name or no interfaces" });
        };
        let Some(peer) = cx.peers.get(id).required() else { return Ok(Progress::Done) };
        if peer.buses().next().is_some() {
            cx.peers.send(id, &ack(RegisterStatus::Rejected));
            return Ok(Progress::Done);
        }
        match bus_names(request, cx.rules.policy())
            .and_then(|names| Ok((names, self.standing(peer, name, changes, cx)?)))
        {
            Ok((names, Standing::Admitted)) => match self.find(name) {
                // The holder must be gone first, and expulsions come before events.
                Some(holder) => {
                    let has_key =
                        cx.peers.get(holder).is_some_and(|holder| holder.info.fingerprint.is_some());
                    let detail = if has_key {
                        "replaced by a new connection with the same key"
                    } else {
                        "replaced by the key that this name is pinned to"
                    };
                    cx.peers.expel(holder, ErrorCode::Kicked, detail);
                    cx.events.push_back(Event::RequestReady(id));
                    return Ok(Progress::Blocked);
                }
                None => self.attach(id, name, &names, request, buses, cx),
            },
            Ok((_, Standing::FirstUse(fingerprint))) => {
                log::info!("pinning the new agent {name} to {fingerprint}");
                changes.store_first_pin(id, Change::Pin { agent: name.to_owned(), fingerprint }, cx);
                return Ok(Progress::Blocked);
            }
            Err(Refusal { status, reason }) => {
                let listed = match status {
                    RegisterStatus::UnknownAgent => Some(RefusalReason::NotKnown),
                    RegisterStatus::IdentityMismatch => Some(RefusalReason::PinnedToAnother),
                    RegisterStatus::Ok | RegisterStatus::Rejected => None,
                };
                let refused =
                    |reason| Refused { role: Role::Agent, reason, name: name.to_owned(), info: peer.info };
                cx.events.extend(listed.map(|reason| Event::Refused(Box::new(refused(reason)))));
                cx.peers.expel_with(id, &ack(status), &reason);
            }
        }
        Ok(Progress::Done)
    }

    fn standing(
        &self,
        peer: &Peer,
        name: &str,
        changes: &Changes,
        cx: &Context,
    ) -> Result<Standing, Refusal> {
        let refuse = |status, reason| Err(Refusal { status, reason });
        let holder = self.find(name).and_then(|holder| cx.peers.get(holder).required());
        let if_free = |standing| match holder {
            Some(holder)
                if peer.info.fingerprint.is_none() || holder.info.fingerprint != peer.info.fingerprint =>
            {
                refuse(RegisterStatus::Rejected, format!("another agent is connected as {name}"))
            }
            _ => Ok(standing),
        };
        // Whoever reaches a transport without identities is trusted.
        let Some(fingerprint) = peer.info.fingerprint.map(|key| key.to_string()) else {
            return if_free(Standing::Admitted);
        };
        let remedy = format!("to admit it, run: canhub admin pins add {} {fingerprint}", shell_word(name));
        let pins = &cx.rules.policy().pins;
        match (changes.unstored_pin(name), pins.get(name)) {
            (Some(pin), _) | (None, Some(pin)) if *pin != fingerprint => {
                refuse(RegisterStatus::IdentityMismatch, format!("{name} is pinned to another key; {remedy}"))
            }
            (_, Some(pin)) if *pin == fingerprint => Ok(Standing::Admitted),
            (None, _) if cx.settings.require_known_agents => {
                refuse(RegisterStatus::UnknownAgent, format!("{name} is not a known agent; {remedy}"))
            }
            _ if pins.len() + changes.unstored() >= MAX_FIRST_USE_PINS => refuse(
                RegisterStatus::UnknownAgent,
                format!("too many names are pinned to pin {name}; {remedy}"),
            ),
            _ if changes.is_full() => {
                refuse(RegisterStatus::Rejected, format!("the disk is too far behind to pin {name} now"))
            }
            _ => if_free(Standing::FirstUse(fingerprint)),
        }
    }

    fn attach(
        &mut self,
        id: PeerId,
        name: &str,
        names: &[BusName],
        request: &Register,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let mut ack = RegisterAck { count: names.len() as u8, ..ack(RegisterStatus::Ok) };
        let mut served = Vec::with_capacity(names.len());
        for ((channel, field), bus) in (0..).map(Channel).zip(&mut ack.channels).zip(names) {
            *field = channel;
            served.push(buses.attach(
                bus,
                ChannelRef { peer: id, channel },
                request.carries_fd(channel.0.into()),
                cx,
            ));
        }
        let Some(peer) = cx.peers.touch(id).required() else { return };
        if let RoleState::Agent(agent) = &mut peer.state {
            agent.buses = served;
        }
        if peer.is_extended() {
            ack.channels[..names.len()]
                .iter()
                .for_each(|&channel| peer.outbox.grant(channel, Window::FRAMES));
        }
        peer.name = name.to_owned();
        peer.outbox.send(&ack);
        self.by_name.insert(name.to_owned(), id);
        log::info!(
            "{peer} has registered {}",
            names.iter().map(BusName::interface).collect::<Vec<_>>().join(", ")
        );
    }

    /// Undoes the registration of an agent that has left `cx.peers`.
    pub(super) fn detach(&mut self, agent: &mut Peer, buses: &mut Buses, cx: &mut Context) {
        self.by_name.remove(&agent.name);
        // Nothing that was queued for this connection may reach the bus through the next.
        for (flow, frames) in agent.outbox.discard(|_| true) {
            if let Some(bus) = agent.bus(flow.channel).and_then(|bus| buses.get_mut(bus)).required() {
                bus.lose_injections(flow, Stage::Queued, LossReason::Offline, frames as u64, cx);
            }
        }
        agent.buses().for_each(|(_, bus)| buses.detach(bus, cx));
    }

    /// Disconnects an agent that would not be admitted under its name's new pin.
    pub(super) fn handle_event(&self, event: &Event, cx: &mut Context) {
        let Event::RulesChanged(Change::Pin { agent: name, .. } | Change::Unpin { agent: name }) = event
        else {
            return;
        };
        let Some(agent) = self.find(name).and_then(|id| cx.peers.get(id).required()) else { return };
        let is_admitted = match (agent.info.fingerprint, cx.rules.policy().pins.get(name)) {
            (None, _) => true,
            (Some(key), Some(pin)) => *pin == key.to_string(),
            (Some(_), None) => !cx.settings.require_known_agents,
        };
        if !is_admitted {
            cx.peers.expel(agent.id, ErrorCode::Kicked, "the administrator has changed this name's pin");
        }
    }
}

fn ack(status: RegisterStatus) -> RegisterAck {
    RegisterAck { status: status.into(), ..RegisterAck::default() }
}

fn bus_names(request: &Register, policy: &Policy) -> Result<Vec<BusName>, Refusal> {
    let mut names = Vec::new();
    for interface in &request.interfaces[..request.count.into()] {
        match BusName::from_fields(&request.agent, interface) {
            Some(name) if policy.groups.contains_key(&name) => {
                let reason = format!(
                    "{name} is a group; rename the agent, or run: canhub admin group delete {interface}"
                );
                return Err(Refusal { status: RegisterStatus::Rejected, reason });
            }
            Some(name) if !names.contains(&name) => names.push(name),
            _ => {
                let reason = format!("{}/{interface} is no name, or is given twice", request.agent);
                return Err(Refusal { status: RegisterStatus::Rejected, reason });
            }
        }
    }
    Ok(names)
}
