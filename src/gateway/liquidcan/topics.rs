//! The server's events as topics, and calls as its requests.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value as Json, json};

use super::message::{Field, FieldKind};
use super::server::{Action, Answer, CallError, Event, Peer, Request, Server};
use super::{Level, NodeId, Value};
use crate::base::{Printable, Throttle};
use crate::gateway::bus::{self, Call, CallId, Pattern, Payload, Port, Topic};

const VERBS: [&str; 3] = ["get", "set", "lock"];

#[derive(Serialize)]
struct Reading {
    #[serde(serialize_with = "as_json")]
    value: Value,
    time: f64,
}

fn as_json<S: Serializer>(value: &Value, output: S) -> Result<S::Ok, S::Error> {
    value.to_json().serialize(output)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Arguments {
    field: String,
    value: Option<Json>,
    locked: Option<bool>,
}

pub(super) struct Topics {
    port: Port,
    root: Topic,
    writable: bool,
    call_timeout: Duration,
    /// One bit for each node that the log last called online.
    online: u32,
    warnings: Throttle,
}

impl Topics {
    pub(super) fn new(port: Port, name: &str, writable: bool, call_timeout: Duration) -> Self {
        let root = Topic::new(["liquidcan", name]);
        let patterns = VERBS.iter().flat_map(|verb| format!("{}/+/{verb}", root.as_str()).parse::<Pattern>());
        patterns.for_each(|pattern| port.serve(&pattern));
        Self { port, root, writable, call_timeout, online: 0, warnings: Throttle::default() }
    }

    pub(super) fn take_calls(&self, server: &mut Server<CallId>, now: Instant) {
        while let Some(call) = self.port.next_call() {
            match self.parse(&call, now) {
                Ok((node, request)) => server.call(call.id, node, &request, now),
                Err(error) => self.port.reply(call.id, Err(error)),
            }
        }
    }

    fn parse(&self, call: &Call, now: Instant) -> Result<(NodeId, Request), bus::CallError> {
        let fail = bus::CallError::failed;
        let mut names = call.topic.names().skip(2);
        let (node, verb) = (names.next().unwrap_or_default(), names.next().unwrap_or_default());
        let node = node.parse().ok().and_then(NodeId::new).filter(|id| id.to_string() == node);
        let node = node.ok_or_else(|| fail("unknown_node: a node is named by its id, which is 2 to 30"))?;
        let Arguments { field, value, locked } = call.payload.parse()?;
        let action = match (&*verb, value, locked) {
            ("get", None, None) => Action::Get,
            ("set", Some(value), None) => Action::Set(value),
            ("lock", None, Some(locked)) => Action::Lock(locked),
            _ => {
                return Err(fail(
                    "bad_request: beside `field`, set takes `value`, lock takes `locked`, and get nothing",
                ));
            }
        };
        if action != Action::Get && !self.writable {
            return Err(fail("read_only: the network's section does not say `writable = true`"));
        }
        Ok((node, Request { field, action, deadline: call.deadline.min(now + self.call_timeout) }))
    }

    pub(super) fn relay_events(&mut self, server: &mut Server<CallId>, now: Instant) {
        while let Some(event) = server.poll_event() {
            match event {
                Event::Value { node, field, value, time } => {
                    let reading = Reading { value, time: time.as_secs_f64() };
                    self.port.retain(&self.field_topic(node, &field), Payload::json(reading));
                }
                Event::FieldGone(node, field) => self.port.unretain(&self.field_topic(node, &field)),
                Event::Node(node) => {
                    server.peer(node).into_iter().for_each(|peer| self.describe(node, peer, now))
                }
                Event::Status(node, level, text) => self.status(node, level, &text, now),
                Event::HashesDiffer { node: (node, hash), other: (other, other_hash) } => {
                    let text =
                        format!("its protocol hash {hash:08x} differs from node {other}'s {other_hash:08x}");
                    self.status(node, Level::Warning, &text, now);
                }
                Event::Answer(call, outcome) => self.port.reply(call, reply(outcome)),
            }
        }
    }

    /// Keeps the log from warning that the nodes go offline.
    pub(super) fn expect_silence(&mut self) {
        self.online = 0;
    }

    fn node_topic(&self, node: NodeId) -> Topic {
        self.root.child(node.to_string())
    }

    fn field_topic(&self, node: NodeId, field: &str) -> Topic {
        self.node_topic(node).child("field").child(field)
    }

    fn status(&mut self, node: NodeId, level: Level, text: &str, now: Instant) {
        let topic = self.node_topic(node);
        if level != Level::Info {
            self.warnings.warn(now, format_args!("{topic}: {}", Printable(text)));
        }
        self.port.publish(
            &topic.child("status"),
            Payload::json(json!({"level": level.to_string(), "text": text})),
        );
    }

    fn describe(&mut self, node: NodeId, peer: &Peer<CallId>, now: Instant) {
        let (Some(layout), topic, bit) = (&peer.layout, self.node_topic(node), 1 << node.number()) else {
            return;
        };
        match (self.online & bit != 0, peer.online) {
            (false, true) => log::info!("{topic} ({}) is online", Printable(&layout.node.name)),
            (true, false) => self.warnings.warn(now, format_args!("{topic} is offline")),
            _ => {}
        }
        self.online = if peer.online { self.online | bit } else { self.online & !bit };
        let describe_field = |Field { id, kind, data_type, name }: &Field| {
            let mut field =
                json!({"name": name, "id": id.0, "type": data_type.to_string(), "kind": "telemetry"});
            if *kind == FieldKind::Parameter {
                field["kind"] = "parameter".into();
                field["locked"] = peer.locks.get(id).copied().into();
            }
            field
        };
        let info = json!({
            "id": node.number(),
            "name": layout.node.name,
            "online": peer.online,
            "firmware_hash": layout.node.firmware_hash,
            "liquid_hash": layout.node.protocol_hash,
            "fields": layout.fields.values().map(describe_field).collect::<Json>(),
        });
        self.port.retain(&topic.child("info"), Payload::bytes(info.to_string().as_bytes()));
    }
}

fn reply(outcome: Result<Answer, CallError>) -> bus::Answer {
    match outcome {
        Ok(Answer::Value(value)) => Ok(Payload::json(json!({"value": value.to_json()}))),
        Ok(Answer::Locked(locked)) => Ok(Payload::json(json!({"locked": locked}))),
        Err(CallError::Timeout) => Err(bus::CallError::Timeout),
        Err(error) => Err(bus::CallError::failed(error)),
    }
}
