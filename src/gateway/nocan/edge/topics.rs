//! The manager's news as topics and log lines, and calls as its requests.

use std::time::{Instant, UNIX_EPOCH};

use serde::Deserialize;
use serde_json::json;

use crate::base::Throttle;
use crate::can::Timestamp;
use crate::gateway::bus::{Call, CallError, Payload, Port, Topic};
use crate::gateway::nocan::event::ChannelStatus;
use crate::gateway::nocan::manager::{Manager, Notice, Refusal, Requester};
use crate::gateway::nocan::network::{Channel, ChannelId, NodeId, NodeInfo, NodeState};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Publish {
    channel: String,
    value: Option<String>,
    hex: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Reboot {
    node: u8,
    #[serde(default)]
    force: bool,
}

pub(super) struct Topics {
    port: Port,
    pub root: Topic,
    warnings: Throttle,
}

impl Topics {
    pub(super) fn new(port: Port, name: &str, manager: &Manager) -> Self {
        let topics = Self { port, root: Topic::new(["nocan", name]), warnings: Throttle::default() };
        for verb in ["publish", "reboot"] {
            topics.port.serve(&(&topics.root.child(verb)).into());
        }
        manager.channels().iter().for_each(|channel| topics.retain_channel(channel, None));
        topics
    }

    pub(super) fn take_calls(&self, manager: &mut Manager, now: Instant) {
        while let Some(call) = self.port.next_call() {
            let is_publish = call.topic.as_str().ends_with("/publish");
            if let Err(error) =
                if is_publish { publish(&call, manager, now) } else { reboot(&call, manager, now) }
            {
                self.port.reply(call.id, Err(error));
            }
        }
    }

    pub(super) fn relay(&mut self, notice: Notice, now: Instant) {
        let root = &self.root;
        match notice {
            Notice::Node(node) => self.retain_node(&node, now),
            Notice::Channel { status: ChannelStatus::Destroyed, channel, .. } => {
                self.port.unretain(&self.channel_topic(&channel));
            }
            // A channel that is registered again keeps its value, which is no news.
            Notice::Channel { status: ChannelStatus::Created, time: Some(_), .. } => {}
            Notice::Channel { channel, time, .. } => self.retain_channel(&channel, time),
            Notice::Carried(Requester::Call(call), true) => self.port.reply(call, Ok(Payload::json(json!({})))),
            Notice::Carried(Requester::Call(call), false) => self.port.reply(call, Err(CallError::Timeout)),
            Notice::Carried(..) | Notice::Progress { .. } => {}
            Notice::JobEnded { node, bytes, outcome } => match outcome {
                Ok(None) => log::info!("{root}: uploaded {bytes} bytes to node {node}"),
                Ok(Some(_)) => log::info!("{root}: downloaded {bytes} bytes from node {node}"),
                Err(error) => log::warn!("{root}: the firmware transfer with node {node} failed: {error}"),
            },
            Notice::AddressRefused(udid) => self.warnings.warn(
                now,
                format_args!("{root}: node {udid} gets no address: its udid is zero, or the state file has 127 nodes"),
            ),
            Notice::ChannelRefused(node) => self.warnings.warn(
                now,
                format_args!("{root}: node {node} gets no channel: its name is not 1 to 64 bytes of UTF-8, or there are too many"),
            ),
        }
    }

    fn retain_node(&mut self, node: &NodeInfo, now: Instant) {
        let topic = self.root.child("node").child(node.id.to_string());
        match node.state {
            NodeState::Unresponsive => self.warnings.warn(now, format_args!("{topic} does not answer")),
            state => log::debug!("{topic}: {state}"),
        }
        let time = node.last_seen.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as f64 / 1e6;
        let (state, udid) = (node.state.to_string(), node.udid.to_string());
        self.port.retain(
            &topic,
            Payload::json(json!({"id": node.id.0, "state": state, "udid": udid, "time": time})),
        );
    }

    fn channel_topic(&self, channel: &Channel) -> Topic {
        self.root.child("channel").child(&channel.name)
    }

    fn retain_channel(&self, channel: &Channel, time: Option<Timestamp>) {
        let bytes = time.map(|_| &channel.value[..]);
        let text = bytes.and_then(|bytes| str::from_utf8(bytes).ok());
        let value = json!({"value": text, "hex": bytes.map(hex::encode_upper), "time": time.map(Timestamp::as_secs_f64)});
        self.port.retain(&self.channel_topic(channel), Payload::json(value));
    }
}

fn publish(call: &Call, manager: &mut Manager, now: Instant) -> Result<(), CallError> {
    let Publish { channel, value, hex } = call.payload.parse()?;
    let value = match (value, hex) {
        (Some(text), None) => text.into_bytes(),
        (None, Some(digits)) => {
            hex::decode(digits).map_err(|_| CallError::failed("bad_request: `hex` is pairs of hex digits"))?
        }
        _ => return Err(CallError::failed("bad_request: give either `value` or `hex`")),
    };
    let channel = manager.find_channel(ChannelId::NONE, &channel);
    manager.publish(Requester::Call(call.id), channel, &value, now).map_err(CallError::failed)
}

fn reboot(call: &Call, manager: &mut Manager, now: Instant) -> Result<(), CallError> {
    let Reboot { node, force } = call.payload.parse()?;
    let node = NodeId::new(node).ok_or(Refusal::UnknownNode);
    node.and_then(|node| manager.reboot(Requester::Call(call.id), node, force, now))
        .map_err(CallError::failed)
}
