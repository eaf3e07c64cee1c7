//! Admin requests that change something.

use std::time::Duration;

use super::peer::{Ticket, Wait};
use super::{Action, Core, MAX_UNSTORED};
use crate::hub::policy::{Access, BridgeEnds, Change, MAX_BRIDGES, MAX_ROWS, Scope, WILDCARD};
use crate::net::server::PeerId;
use crate::net::trust::Fingerprint;
use crate::wire::admin::{
    AclRevoke, AclSet, Configure, Forget, GrantEntry, Kick, KickPeer, PinAdd, PinEntry, PlainReply,
};
use crate::wire::control::{ErrorCode, Ifconfig, IfconfigReply, RegisterAck};
use crate::wire::extension::{BridgeAdd, BridgeDelete, BridgeRule};
use crate::wire::{self, BusName, Malformed, Message, check_agent_name, check_interface_name};

const CONFIGURE_LIMIT: Duration = Duration::from_secs(5);
/// IFCONFIGs that an agent may leave unanswered for one bus.
const MAX_CONFIGURING: usize = 16;

impl Core {
    pub(super) fn handle_admin(&mut self, id: PeerId, message: &[u8]) -> Result<(), Malformed> {
        let kind = wire::kind(message);
        let is_extended = self.peers.get(id).is_some_and(|peer| peer.is_extended());
        let change = match kind {
            PinAdd::KIND => self.pin(&PinAdd::decode(message)?.pin),
            Forget::KIND => {
                let agent = Forget::decode(message)?.agent.get().map(str::to_owned);
                agent
                    .filter(|agent| self.policy.pins.contains_key(agent))
                    .map(|agent| Change::Unpin { agent })
            }
            AclSet::KIND => self.grant(&AclSet::decode(message)?.grant),
            AclRevoke::KIND => self.revocation(&AclRevoke::decode(message)?.grant),
            BridgeAdd::KIND if is_extended => self.new_bridge(&BridgeAdd::decode(message)?.rule),
            BridgeDelete::KIND if is_extended => {
                let ends = bridge_ends(&BridgeDelete::decode(message)?.rule);
                ends.filter(|ends| self.policy.bridges.contains_key(ends)).map(Change::DeleteBridge)
            }
            _ => return self.handle_command(id, message),
        };
        match change {
            None => self.reply(id, kind, PlainReply::REFUSED),
            Some(_) if self.unstored.len() >= MAX_UNSTORED => self.reply(id, kind, PlainReply::FAILED),
            Some(change) => self.store(id, change, Wait::Change(kind)),
        }
        Ok(())
    }

    /// Requests that leave nothing on the disk.
    fn handle_command(&mut self, id: PeerId, message: &[u8]) -> Result<(), Malformed> {
        let kind = wire::kind(message);
        let victim = match kind {
            Kick::KIND => Kick::decode(message)?.agent.get().and_then(|name| self.agents.get(name).copied()),
            KickPeer::KIND => {
                let short = KickPeer::decode(message)?.id.get();
                self.peers.in_order.iter().copied().find(|peer| peer.short() == short)
            }
            Configure::KIND => {
                if let Err(status) = self.configure(id, Configure::decode(message)?) {
                    self.reply(id, kind, status);
                }
                return Ok(());
            }
            _ => return self.handle_query(id, message),
        };
        self.reply(id, kind, if victim.is_some() { PlainReply::OK } else { PlainReply::REFUSED });
        if let Some(victim) = victim {
            self.expel(victim, ErrorCode::Kicked, "kicked by the administrator");
        }
        Ok(())
    }

    fn reply(&mut self, id: PeerId, request_kind: u8, status: u8) {
        if let Some(peer) = self.peers.touch(id) {
            PlainReply::encode(request_kind, status, peer.outbox.control());
        }
    }

    fn pin(&self, pin: &PinEntry) -> Option<Change> {
        let agent = check_agent_name(pin.agent.get()?).ok()?.to_owned();
        let fingerprint = pin.fingerprint.get()?.parse::<Fingerprint>().ok()?.to_string();
        let has_room = self.policy.pins.len() < MAX_ROWS || self.policy.pins.contains_key(&agent);
        has_room.then_some(Change::Pin { agent, fingerprint })
    }

    fn grant(&self, grant: &GrantEntry) -> Option<Change> {
        let (scope, access) =
            (scope(grant)?, Access { read: grant.can_read != 0, write: grant.can_write != 0 });
        let is_valid = (scope.agent == WILDCARD || check_agent_name(&scope.agent).is_ok())
            && (scope.interface == WILDCARD || check_interface_name(&scope.interface).is_ok())
            && (scope.client == WILDCARD || scope.client.parse::<Fingerprint>().is_ok());
        let has_room = self.policy.grants.len() < MAX_ROWS || self.policy.grants.contains_key(&scope);
        (is_valid && has_room).then_some(Change::Grant(scope, access))
    }

    fn revocation(&self, grant: &GrantEntry) -> Option<Change> {
        // A row that came from upstream may hold a fingerprint in any spelling.
        let as_given = Scope { client: grant.fingerprint.get()?.to_owned(), ..scope(grant)? };
        [as_given, scope(grant)?]
            .into_iter()
            .find(|scope| self.policy.grants.contains_key(scope))
            .map(Change::Revoke)
    }

    fn new_bridge(&self, rule: &BridgeRule) -> Option<Change> {
        let ends = bridge_ends(rule).filter(|ends| ends.from != ends.to)?;
        let filters = rule.filters()?;
        let has_room = self.policy.bridges.len() < MAX_BRIDGES || self.policy.bridges.contains_key(&ends);
        has_room.then_some(Change::AddBridge(ends, filters))
    }

    /// Sends a change to the disk. It takes effect, and is answered, in `handle_stored`.
    pub(super) fn store(&mut self, id: PeerId, change: Change, wait: Wait) {
        self.unstored.push_back((id, change.clone()));
        self.actions.push_back(Action::Store(change));
        self.begin_wait(id, wait);
    }

    /// The oldest `Action::Store` is on the disk, or could not be put there.
    pub(crate) fn handle_stored(&mut self, result: Result<(), &str>) {
        let Some((id, change)) = self.unstored.pop_front() else { return };
        match result {
            Ok(()) => self.apply(change),
            Err(cause) => self.warnings.warn(
                self.now,
                format_args!(
                    "cannot write hub.db, so a change was not made: {cause}; check the disk's free space"
                ),
            ),
        }
        match (self.take_wait(id, |_| true), result) {
            (Some(Wait::Pin(request)), Ok(())) => drop(self.handle_register(id, *request)),
            (Some(Wait::Pin(_)), Err(_)) => {
                self.refuse_agent(id, (RegisterAck::REJECTED, "its pin could not be stored".to_owned()));
            }
            (Some(Wait::Change(kind)), _) => {
                self.reply(id, kind, result.map_or(PlainReply::FAILED, |()| PlainReply::OK))
            }
            _ => {}
        }
        self.resume_requests(id);
    }

    fn apply(&mut self, change: Change) {
        self.policy.apply(change.clone());
        match change {
            Change::Pin { agent, .. } | Change::Unpin { agent } => self.review_agent(&agent),
            Change::Grant(..) | Change::Revoke(_) => self.review_access(),
            Change::AddBridge(ends, filters) => self.build_bridge(ends, filters),
            Change::DeleteBridge(ends) => self.demolish_bridge(&ends),
        }
    }

    /// Disconnects an agent that would not be admitted now.
    fn review_agent(&mut self, name: &str) {
        let Some(agent) = self.agents.get(name).and_then(|&id| self.peers.get(id)) else { return };
        let is_admitted = match self.policy.pins.get(name) {
            _ if agent.info.fingerprint.is_none() => true,
            Some(pin) => *pin == agent.fingerprint(),
            None => !self.settings.require_known_agents,
        };
        if !is_admitted {
            self.expel(agent.id, ErrorCode::Kicked, "the administrator has changed this name's pin");
        }
    }

    fn configure(&mut self, admin: PeerId, request: Configure) -> Result<(), u8> {
        let name = BusName::from_fields(&request.agent, &request.interface).ok_or(PlainReply::REFUSED)?;
        let attachment =
            self.buses.find(&name).and_then(|bus| self.buses.attachment(bus)).ok_or(PlainReply::REFUSED)?;
        let agent =
            self.peers.touch(attachment.agent).filter(|_| attachment.configuring.len() < MAX_CONFIGURING);
        let Configure { interface, operation, bitrate, .. } = request;
        agent.ok_or(PlainReply::AGENT_UNREACHABLE)?.outbox.send(&Ifconfig {
            interface,
            operation,
            reserved: [0; 3],
            bitrate,
        });
        // A request that has timed out keeps its place, so that its late answer is not taken for the next one's.
        self.last_ticket.0 += 1;
        let ticket = self.last_ticket;
        attachment.configuring.push_back((admin, ticket));
        self.begin_wait(admin, Wait::Configure { ticket, deadline: self.now + CONFIGURE_LIMIT });
        Ok(())
    }

    pub(super) fn handle_configured(&mut self, agent: PeerId, answer: IfconfigReply) {
        let name =
            self.peers.get(agent).and_then(|agent| BusName::new(&agent.name, answer.interface.get()?).ok());
        let attachment =
            name.and_then(|name| self.buses.find(&name)).and_then(|bus| self.buses.attachment(bus));
        let Some((admin, ticket)) = attachment.and_then(|attachment| attachment.configuring.pop_front())
        else {
            return;
        };
        let status = match answer.status {
            IfconfigReply::OK => PlainReply::OK,
            IfconfigReply::UNKNOWN_INTERFACE => PlainReply::REFUSED,
            _ => PlainReply::FAILED,
        };
        self.end_configure(admin, ticket, status);
    }

    pub(super) fn abandon_configure(&mut self, admin: PeerId, ticket: Ticket) {
        self.end_configure(admin, ticket, PlainReply::AGENT_UNREACHABLE);
    }

    fn end_configure(&mut self, admin: PeerId, answered: Ticket, status: u8) {
        if self
            .take_wait(admin, |wait| matches!(wait, Wait::Configure { ticket, .. } if *ticket == answered))
            .is_some()
        {
            self.reply(admin, Configure::KIND, status);
            self.resume_requests(admin);
        }
    }
}

fn scope(grant: &GrantEntry) -> Option<Scope> {
    let client = grant.fingerprint.get()?.to_ascii_lowercase();
    Some(Scope { agent: grant.agent.get()?.to_owned(), interface: grant.interface.get()?.to_owned(), client })
}

fn bridge_ends(rule: &BridgeRule) -> Option<BridgeEnds> {
    let from = BusName::from_fields(&rule.from_agent, &rule.from_interface)?;
    Some(BridgeEnds { from, to: BusName::from_fields(&rule.to_agent, &rule.to_interface)? })
}
