//! Changes of the rules. Each is checked, goes to the disk, and only then takes effect and is answered.

use std::collections::VecDeque;

use super::bridging::Checker;
use super::bus::Buses;
use super::context::{Action, Context, Event};
use super::peer::Ticket;
use crate::hub::policy::{Access, Change, MAX_ROWS, Policy, Scope, WILDCARD};
use crate::net::server::PeerId;
use crate::net::trust::Fingerprint;
use crate::wire::admin::{AclRevoke, AclSet, Forget, GrantEntry, PinAdd, PinEntry, PlainReply};
use crate::wire::bridging::{
    GroupDelete, GroupJoin, GroupLeave, GroupSet, RouteDelete, RouteSet, RuleStatus,
};
use crate::wire::control::{RegisterAck, RegisterStatus};
use crate::wire::extension::{BridgeAdd, BridgeDelete};
use crate::wire::{self, Malformed, Message, check_agent_name, check_interface_name};

/// Changes that may wait for the disk at once.
pub(crate) const MAX_UNSTORED: usize = 4096;

enum Asker {
    /// Its REGISTER waits for the pin.
    NewAgent(PeerId),
    Admin {
        ticket: Ticket,
        request_kind: u8,
    },
}

#[derive(Default)]
pub(super) struct Changes {
    unstored: VecDeque<(Change, Asker)>,
}

impl Changes {
    pub(super) fn unstored(&self) -> usize {
        self.unstored.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.unstored.len() >= MAX_UNSTORED
    }

    /// The fingerprint that a name is about to be pinned to.
    pub(super) fn unstored_pin(&self, name: &str) -> Option<&String> {
        self.unstored.iter().rev().find_map(|(change, _)| match change {
            Change::Pin { agent, fingerprint } if agent == name => Some(fingerprint),
            _ => None,
        })
    }

    /// Handles an admin's request in its turn, and tells whether it was one for a change.
    pub(super) fn handle_request(
        &mut self,
        admin: PeerId,
        message: &[u8],
        buses: &Buses,
        cx: &mut Context,
    ) -> Result<bool, Malformed> {
        let (kind, policy) = (wire::kind(message), cx.rules.policy());
        let Some(peer) = cx.peers.touch(admin) else { return Ok(true) };
        let unstored = self.unstored.iter().filter(|(change, _)| matches!(change, Change::Group(..))).count();
        let checker = Checker { policy, buses, unstored };
        // Only upstream's later requests tell one refusal from another.
        let plain = |change: Option<Change>| change.ok_or(RuleStatus::Invalid);
        let change = match kind {
            PinAdd::KIND => plain(pin(&PinAdd::decode(message)?.pin, policy)),
            Forget::KIND => plain(unpin(&Forget::decode(message)?, policy)),
            AclSet::KIND => plain(grant(&AclSet::decode(message)?.grant, policy)),
            AclRevoke::KIND => plain(revocation(&AclRevoke::decode(message)?.grant, policy)),
            BridgeAdd::KIND if peer.is_extended() => {
                plain(checker.add_bridge(&BridgeAdd::decode(message)?.rule).ok())
            }
            BridgeDelete::KIND if peer.is_extended() => {
                plain(checker.delete_bridge(&BridgeDelete::decode(message)?.rule).ok())
            }
            RouteSet::KIND => checker.add_bridge(&RouteSet::decode(message)?.rule),
            RouteDelete::KIND => checker.delete_bridge(&RouteDelete::decode(message)?.into()),
            GroupSet::KIND => checker.set(&GroupSet::decode(message)?),
            GroupDelete::KIND => checker.delete(&GroupDelete::decode(message)?),
            GroupJoin::KIND => checker.join(&GroupJoin::decode(message)?),
            GroupLeave::KIND => checker.leave(&GroupLeave::decode(message)?.member),
            _ => return Ok(false),
        };
        match change.and_then(|change| if self.is_full() { Err(RuleStatus::NotStored) } else { Ok(change) }) {
            Err(status) => PlainReply::encode(kind, status, peer.outbox.control()),
            Ok(change) => {
                let ticket = peer.requests.ticket_in_turn();
                self.store(change, Asker::Admin { ticket, request_kind: kind }, cx);
            }
        }
        Ok(true)
    }

    /// The agent's request is handled again once the pin is in force.
    pub(super) fn store_first_pin(&mut self, agent: PeerId, pin: Change, cx: &mut Context) {
        self.store(pin, Asker::NewAgent(agent), cx);
    }

    fn store(&mut self, change: Change, asker: Asker, cx: &mut Context) {
        cx.actions.push_back(Action::Store(change.clone()));
        self.unstored.push_back((change, asker));
    }

    /// The oldest `Action::Store` is on the disk, or could not be put there.
    pub(super) fn handle_stored(&mut self, result: Result<(), &str>, cx: &mut Context) {
        let Some((change, asker)) = self.unstored.pop_front() else { return };
        match result {
            Ok(()) => {
                cx.rules.apply(&change);
                cx.events.push_back(Event::RulesChanged(change));
            }
            Err(cause) => cx.warn(format_args!(
                "cannot write hub.db, so a change was not made: {cause}; check the disk's free space"
            )),
        }
        match asker {
            Asker::NewAgent(agent) if result.is_ok() => cx.events.push_back(Event::RequestReady(agent)),
            Asker::NewAgent(agent) => {
                let ack = RegisterAck { status: RegisterStatus::Rejected.into(), ..RegisterAck::default() };
                cx.peers.expel_with(agent, &ack, "its pin could not be stored");
            }
            Asker::Admin { ticket, request_kind } => {
                let status = if result.is_ok() { RuleStatus::Ok } else { RuleStatus::NotStored };
                cx.answer(ticket, |out| PlainReply::encode(request_kind, status, out));
            }
        }
    }
}

fn pin(pin: &PinEntry, policy: &Policy) -> Option<Change> {
    let agent = check_agent_name(pin.agent.get()?).ok()?.to_owned();
    let fingerprint = pin.fingerprint.get()?.parse::<Fingerprint>().ok()?.to_string();
    let has_room = policy.pins.len() < MAX_ROWS || policy.pins.contains_key(&agent);
    has_room.then_some(Change::Pin { agent, fingerprint })
}

fn unpin(request: &Forget, policy: &Policy) -> Option<Change> {
    let agent = request.agent.get().filter(|agent| policy.pins.contains_key(*agent))?;
    Some(Change::Unpin { agent: agent.to_owned() })
}

fn grant(grant: &GrantEntry, policy: &Policy) -> Option<Change> {
    let scope = scope(grant)?;
    let access = Access::new(grant.can_read != 0, grant.can_write != 0, grant.can_admin != 0);
    let is_valid = (scope.agent == WILDCARD || check_agent_name(&scope.agent).is_ok())
        && (scope.interface == WILDCARD || check_interface_name(&scope.interface).is_ok())
        && (scope.client == WILDCARD || scope.client.parse::<Fingerprint>().is_ok());
    let has_room = policy.grants.len() < MAX_ROWS || policy.grants.contains_key(&scope);
    (is_valid && has_room).then_some(Change::Grant(scope, access))
}

fn revocation(grant: &GrantEntry, policy: &Policy) -> Option<Change> {
    // A row that came from upstream may hold a fingerprint in any spelling.
    let as_given = Scope { client: grant.fingerprint.get()?.to_owned(), ..scope(grant)? };
    [as_given, scope(grant)?].into_iter().find(|scope| policy.grants.contains_key(scope)).map(Change::Revoke)
}

fn scope(grant: &GrantEntry) -> Option<Scope> {
    let client = grant.fingerprint.get()?.to_ascii_lowercase();
    Some(Scope { agent: grant.agent.get()?.to_owned(), interface: grant.interface.get()?.to_owned(), client })
}
