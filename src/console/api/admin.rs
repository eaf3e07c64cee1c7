//! The hub's tables and their changes, as `canhub admin` has them.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::{Body, Call, Reply, list};
use crate::can::Filter;
use crate::client::admin::{Admin, BusPattern, Direction, Grantee, Level, Member, PeerId, Role, Transport};
use crate::client::{BusName, Fingerprint};
use crate::console::refusal::Refusal;
use crate::http::Status;

fn connect(call: &Call<'_>) -> Result<Admin, Refusal> {
    let hub = call.console.hub.as_ref();
    if hub.is_some_and(|hub| hub.transport != Transport::Unix) {
        let advice = "this console reaches the hub over the network; to administer it, run one on the hub's own socket";
        return Err(Refusal::new(Status::Forbidden, advice));
    }
    Ok(Admin::connect(hub)?)
}

fn table<Row>(call: &Call<'_>, name: &str, rows: Vec<Row>, describe: impl Fn(Row) -> Value) -> Reply {
    list::page(call, name, &rows.into_iter().map(describe).collect::<Vec<_>>())
}

fn texts(filters: &[Filter]) -> Value {
    filters.iter().map(Filter::to_string).collect()
}

fn done(message: String) -> Reply {
    Ok(json!({"message": message}))
}

pub(super) fn peers(call: &Call<'_>) -> Reply {
    let mut peers = connect(call)?.peers()?;
    // This request's own connection is the newest of its role, and is gone before anybody sees it.
    if let Some(own) = peers.iter().rposition(|peer| peer.role == Some(Role::Admin)) {
        peers.remove(own);
    }
    table(call, "peers", peers, |peer| {
        json!({
            "id": peer.id.to_string(),
            "role": peer.role.map(Role::name),
            "transport": peer.transport.map(Transport::scheme),
            "name": peer.name,
            "origin": peer.origin,
            "uptime": peer.uptime.as_secs(),
            "forwarded": peer.forwarded,
            "dropped": peer.dropped,
            "fingerprint": peer.fingerprint.as_ref().map(Fingerprint::to_string),
        })
    })
}

pub(super) fn kick(call: &Call<'_>, body: &Body) -> Reply {
    let id: PeerId = body.required("id")?;
    connect(call)?.kick_peer(id)?;
    done(format!("disconnected {id}"))
}

pub(super) fn pins(call: &Call<'_>) -> Reply {
    table(
        call,
        "pins",
        connect(call)?.pins()?,
        |pin| json!({"agent": pin.agent, "fingerprint": pin.fingerprint}),
    )
}

pub(super) fn pin(call: &Call<'_>, body: &Body) -> Reply {
    let (agent, key): (String, _) = (body.required("agent")?, body.required("fingerprint")?);
    connect(call)?.pin(&agent, key)?;
    done(format!("pinned {agent}"))
}

pub(super) fn unpin(call: &Call<'_>, body: &Body) -> Reply {
    let agent: String = body.required("agent")?;
    connect(call)?.unpin(&agent)?;
    done(format!("forgot {agent}"))
}

pub(super) fn grants(call: &Call<'_>) -> Reply {
    table(
        call,
        "grants",
        connect(call)?.grants()?,
        |grant| json!({"client": grant.client.to_string(), "buses": grant.buses.to_string(), "level": grant.level.to_string()}),
    )
}

pub(super) fn grant(call: &Call<'_>, body: &Body) -> Reply {
    let (client, buses): (Grantee, BusPattern) = (body.required("client")?, body.required("buses")?);
    let level: Level = body.required("level")?;
    connect(call)?.grant(&client, &buses, level)?;
    done(format!("granted {level} on {buses}"))
}

pub(super) fn revoke(call: &Call<'_>, body: &Body) -> Reply {
    let (client, buses): (_, BusPattern) =
        (Grantee::as_stored(body.required("client")?), body.required("buses")?);
    connect(call)?.revoke(&client, &buses)?;
    done(format!("revoked the grant on {buses}"))
}

pub(super) fn bridges(call: &Call<'_>) -> Reply {
    table(call, "bridges", connect(call)?.bridges()?, |bridge| {
        json!({
            "from": bridge.from.to_string(),
            "to": bridge.to.to_string(),
            "filters": texts(&bridge.filters),
            "state": if bridge.is_active { "active" } else { "waiting" },
            "forwarded": bridge.forwarded,
            "dropped": bridge.dropped,
        })
    })
}

pub(super) fn add_bridge(call: &Call<'_>, body: &Body) -> Reply {
    let (from, to): (BusName, BusName) = (body.required("from")?, body.required("to")?);
    connect(call)?.add_bridge(&from, &to, &body.words("filters")?)?;
    done(format!("bridged {from} to {to}"))
}

pub(super) fn delete_bridge(call: &Call<'_>, body: &Body) -> Reply {
    let (from, to): (BusName, BusName) = (body.required("from")?, body.required("to")?);
    connect(call)?.delete_bridge(&from, &to)?;
    done(format!("removed the bridge from {from} to {to}"))
}

pub(super) fn pending(call: &Call<'_>) -> Reply {
    let mut hub = connect(call)?;
    // The reason is as it was then, and the name may have been pinned since.
    let pinned: HashSet<String> = hub.pins()?.into_iter().map(|pin| pin.agent).collect();
    table(call, "pending", hub.pending()?, |key| {
        json!({
            "role": key.role.name(),
            "is_name_taken": key.role == Role::Agent && pinned.contains(&key.name),
            "name": key.name,
            "origin": key.origin,
            "reason": key.reason.to_string(),
            "attempts": key.attempts,
            "fingerprint": key.fingerprint.to_string(),
        })
    })
}

/// A row for each member, and one for a group that has none.
pub(super) fn groups(call: &Call<'_>) -> Reply {
    let mut rows = Vec::new();
    for group in connect(call)?.groups()? {
        let row = |member: Option<&Member>| {
            json!({
                "group": group.name,
                "group_filters": texts(&group.filters),
                "bus": member.map(|member| member.bus.to_string()),
                "direction": member.map(|member| member.direction.to_string()),
                "filters": texts(member.map_or(&[], |member| &member.filters)),
                "state": if member.is_some_and(|member| member.is_online) { "active" } else { "waiting" },
            })
        };
        rows.extend(group.members.iter().map(Some).chain(group.members.is_empty().then_some(None)).map(row));
    }
    list::page(call, "groups", &rows)
}

/// Makes the group if there is none.
pub(super) fn join_group(call: &Call<'_>, body: &Body) -> Reply {
    let (group, bus): (String, BusName) = (body.required("group")?, body.required("bus")?);
    let (direction, filters) =
        (body.optional("direction")?.unwrap_or(Direction::Both), body.words("filters")?);
    let mut hub = connect(call)?;
    if hub.groups()?.iter().all(|other| other.name != group) {
        hub.set_group(&group, &[])?;
    }
    hub.join_group(&group, &bus, direction, &filters)?;
    done(format!("{bus} has joined {group}"))
}

/// Without a bus, deletes the group.
pub(super) fn leave_group(call: &Call<'_>, body: &Body) -> Reply {
    let group: String = body.required("group")?;
    let Some(bus) = body.optional::<BusName>("bus")? else {
        connect(call)?.delete_group(&group)?;
        return done(format!("deleted the group {group}"));
    };
    connect(call)?.leave_group(&group, &bus)?;
    done(format!("{bus} has left {group}"))
}

pub(super) fn audit(call: &Call<'_>) -> Reply {
    list::page(call, "audit", &call.console.audit.recent()?)
}
