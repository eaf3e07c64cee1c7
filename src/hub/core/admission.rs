//! Who gets a place on the hub, and the HELLO that says what for.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::context::{Context, Event};
use super::peer::{Agent, Client, Link, Peer, RoleState, WallClock};
use super::pending::Refused;
use super::rules::Rules;
use crate::hub::policy::Change;
use crate::net::Transport;
use crate::net::server::{PeerId, PeerInfo};
use crate::wire::Malformed;
use crate::wire::control::{ErrorCode, NamedHello, Role, VERSION, capability};
use crate::wire::extension::Welcome;
use crate::wire::pending::RefusalReason;

const HELLO_LIMIT: Duration = Duration::from_secs(5);
/// Local connections beyond `--max-peers`, so that an administrator can still get in and kick.
const SPARE_PLACES: usize = 4;
/// How many of the newest strangers are searched for an idle one.
const CANDIDATES: usize = 256;
const NO_GRANT: &str = "no grant names this key; see `canhub admin pending` on the hub";

#[derive(Default)]
pub(super) struct Admission {
    /// The holders of the spare places.
    spares: Vec<PeerId>,
    /// Network peers without a pinned or granted key, and some that have got one since. It is made when the hub
    /// is full, and forgotten when a key may have lost its standing.
    strangers: Option<BTreeSet<PeerId>>,
    /// Newcomers by their deadline, until they have said HELLO or it has passed.
    silent: BTreeSet<(Instant, PeerId)>,
}

impl Admission {
    /// Adds a peer. On a full hub that expels it, or else the stranger whose place it takes.
    pub(super) fn admit(&mut self, id: PeerId, info: PeerInfo, cx: &mut Context) {
        if self.is_full(cx) && info.transport == Transport::Unix && self.spares.len() < SPARE_PLACES {
            self.spares.push(id);
        }
        let (peer, now) = (Peer::new(id, info, cx.clock.now()), cx.clock.now());
        if let Some(strangers) = self.strangers.as_mut().filter(|_| is_stranger(&peer, cx)) {
            strangers.insert(id);
        }
        cx.peers.insert(peer);
        self.silent.insert((now + HELLO_LIMIT, id));
        if cx.peers.len() - self.spares.len() > cx.settings.max_peers {
            match cx.rules.is_known(info.fingerprint).then(|| self.choose_stranger(cx)).flatten() {
                Some(stranger) => {
                    cx.peers.expel(
                        stranger,
                        ErrorCode::HubFull,
                        "hub full, and a pinned or granted key needs the place",
                    );
                }
                None => cx.peers.expel(id, ErrorCode::HubFull, "hub full"),
            }
        }
    }

    fn is_full(&self, cx: &Context) -> bool {
        cx.peers.len() - self.spares.len() >= cx.settings.max_peers
    }

    /// An idle peer goes before a busy one, an unknown key before plain TCP, and a new peer before an old one.
    fn choose_stranger(&mut self, cx: &Context) -> Option<PeerId> {
        let strangers = self.strangers.get_or_insert_with(|| cx.peers.ids().clone());
        let (mut candidates, mut known) = (Vec::new(), Vec::new());
        for peer in strangers.iter().rev().filter_map(|&id| cx.peers.get(id)) {
            if is_stranger(peer, cx) {
                candidates.push(peer)
            } else {
                known.push(peer.id)
            }
            if candidates.len() == CANDIDATES {
                break;
            }
        }
        for id in known {
            strangers.remove(&id);
        }
        let rank = |peer: &&Peer| (peer.buses().next().is_some(), peer.info.fingerprint.is_none());
        candidates.into_iter().min_by_key(rank).map(|peer| peer.id)
    }

    pub(super) fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        match event {
            Event::PeerGone(id) => {
                self.spares.retain(|other| other != id);
                if let Some(strangers) = &mut self.strangers {
                    strangers.remove(id);
                }
            }
            Event::RulesChanged(Change::AddBridge(..) | Change::DeleteBridge(_) | Change::Group(..)) => {}
            Event::RulesChanged(change) => {
                self.strangers = None;
                if matches!(change, Change::Revoke(_)) && cx.settings.require_known_clients {
                    let clients = cx
                        .peers
                        .iter()
                        .filter(|peer| peer.role() == Some(Role::Client) && lacks_grant(peer, &cx.rules));
                    let ids: Vec<PeerId> = clients.map(|peer| peer.id).collect();
                    ids.into_iter().for_each(|id| cx.peers.expel(id, ErrorCode::RoleRejected, NO_GRANT));
                }
            }
            _ => {}
        }
    }

    pub(super) fn handle_hello(
        &mut self,
        id: PeerId,
        message: &[u8],
        cx: &mut Context,
    ) -> Result<(), Malformed> {
        let (NamedHello { hello, name }, revision) = NamedHello::decode_either(message)?;
        let has_place = !(self.spares.contains(&id) && self.is_full(cx));
        let Some(peer) = cx.peers.touch(id) else { return Ok(()) };
        let verdict = match Role::from_code(hello.role) {
            _ if hello.version != VERSION => Err((ErrorCode::Malformed, "this hub speaks only version 0")),
            None => Err((ErrorCode::Malformed, "the role in HELLO must be 1, 2 or 3")),
            Some(Role::Admin) if peer.info.transport != Transport::Unix => {
                Err((ErrorCode::RoleRejected, "the admin role needs the hub's unix socket"))
            }
            Some(Role::Agent | Role::Client) if !has_place => Err((ErrorCode::HubFull, "hub full")),
            Some(Role::Client) if cx.settings.require_known_clients && lacks_grant(peer, &cx.rules) => {
                let refused = Refused {
                    role: Role::Client,
                    reason: RefusalReason::NotKnown,
                    name: name.to_string(),
                    info: peer.info,
                };
                cx.events.push_back(Event::Refused(Box::new(refused)));
                Err((ErrorCode::RoleRejected, NO_GRANT))
            }
            Some(role) => Ok(role),
        };
        let role = match verdict {
            Ok(role) => role,
            Err((code, detail)) => {
                cx.peers.expel(id, code, detail);
                return Ok(());
            }
        };
        self.spares.retain(|&other| other != id || role == Role::Admin);
        self.silent.remove(&(peer.connected_at + HELLO_LIMIT, id));
        (peer.revision, peer.capabilities) = (revision, hello.capabilities.get());
        peer.state = match role {
            Role::Agent => RoleState::Agent(Agent {
                buses: Vec::new(),
                wall_clock: WallClock::default(),
                link: Link::new(peer.can(capability::METERED), cx.clock.now()),
            }),
            Role::Client => RoleState::Client(Client::new(peer, cx.settings.max_frame_age)),
            Role::Admin => RoleState::Admin,
        };
        if role != Role::Agent {
            peer.name = name.to_string();
        }
        if peer.can(capability::PACKED) {
            peer.outbox.pack_datagrams();
        }
        if peer.is_extended() {
            peer.outbox.send(&Welcome {
                capabilities: (capability::ALL | capability::METERED).into(),
                hub_time: cx.clock.hub_time().into(),
                max_frame_age_micros: (cx.settings.max_frame_age.as_micros() as u64).into(),
            });
        }
        log::debug!("{peer} has connected");
        Ok(())
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.silent.first().map(|(deadline, _)| *deadline)
    }

    pub(super) fn handle_timeouts(&mut self, cx: &mut Context) {
        while self.next_wake().is_some_and(|deadline| deadline <= cx.clock.now())
            && let Some((_, id)) = self.silent.pop_first()
        {
            if self.spares.contains(&id) {
                cx.peers.expel(id, ErrorCode::HubFull, "hub full");
            } else {
                cx.peers.expel(id, ErrorCode::HelloTimeout, "no HELLO within 5 s");
            }
        }
    }
}

fn is_stranger(peer: &Peer, cx: &Context) -> bool {
    peer.info.transport != Transport::Unix && !cx.rules.is_known(peer.info.fingerprint)
}

fn lacks_grant(peer: &Peer, rules: &Rules) -> bool {
    peer.info.fingerprint.is_some_and(|key| !rules.is_named(key))
}
