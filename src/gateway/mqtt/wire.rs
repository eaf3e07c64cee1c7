//! One MQTT connection without I/O, in the few terms that the bridge needs.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mqtt_protocol_core::mqtt::common::Cursor;
use mqtt_protocol_core::mqtt::connection::{ConnectionOptions, Event, TimerKind};
use mqtt_protocol_core::mqtt::packet::{
    Packet, Property, Qos, SubEntry, SubOpts, SubscriptionIdentifier, v5_0,
};
use mqtt_protocol_core::mqtt::prelude::*;
use mqtt_protocol_core::mqtt::result_code::{ConnectReasonCode, DisconnectReasonCode, MqttError};
use mqtt_protocol_core::mqtt::{Connection, Version, role};

use super::settings::Settings;
use crate::gateway::bus::CALL_TIMEOUT;

const MAX_PACKET_BYTES: u32 = 2 << 20;
const CONNACK_TIME: Duration = Duration::from_secs(10);
/// Leaves a round trip three seconds before calls are taken for stale.
const PING_FOR_CALLS: Duration = Duration::from_secs(2);
const MAX_UNANSWERED_PINGS: usize = 1024;
const NO_RETAIN: &str = "the broker keeps no retained messages, which the gateway needs; in Mosquitto, set `retain_available true`";

pub(super) enum Incoming {
    Accepted,
    /// For each filter in order, the reason if it was refused.
    Subscribed(Vec<Option<String>>),
    Message(v5_0::Publish),
    /// What `subscribe_to_status` asked for.
    Status,
    /// The broker has dealt with all that was sent before the ping.
    Pong,
    /// The connection is of no more use.
    Failure(String),
}

/// A point in what we have sent.
#[derive(Clone, Copy)]
struct Mark {
    time: Instant,
    plain_messages: u64,
}

struct StatusSubscription {
    topic: String,
    packet_id: u16,
    /// An import brings the topic too, so only an identifier tells this subscription's messages apart.
    is_imported: bool,
}

impl StatusSubscription {
    fn has_brought(&self, message: &v5_0::Publish) -> bool {
        let is_identified = message.props.iter().any(|it| matches!(it, Property::SubscriptionIdentifier(_)));
        message.topic_name() == self.topic && (is_identified || !self.is_imported)
    }
}

pub(super) struct Wire {
    connection: Connection<role::Client>,
    pub(super) output: VecDeque<u8>,
    keep_alive: Duration,
    /// Pings go out even while we publish, or a dead broker would go unnoticed.
    next_ping: Option<Instant>,
    give_up: Instant,
    /// Makes pings frequent, since pongs are all that tells how old a call can be.
    pub(super) carries_calls: bool,
    plain_messages: u64,
    unanswered_pings: VecDeque<Mark>,
    /// The broker has all that went before this, and whatever it says from now on left it later.
    confirmed: Mark,
    has_subscription_identifiers: bool,
    status: Option<StatusSubscription>,
}

impl Wire {
    /// Begins with a CONNECT, whose will is `will` retained at `will_topic`. No state outlives a connection.
    pub(super) fn new(
        settings: &Settings,
        will_topic: &str,
        will: &str,
        now: Instant,
    ) -> Result<Self, MqttError> {
        let mut connect = v5_0::Connect::builder()
            .client_id(settings.client_id.as_str())?
            .clean_start(true)
            .keep_alive(settings.keep_alive_s)
            .will_message(will_topic, will, Qos::AtMostOnce, true)?;
        if let Some(username) = &settings.username {
            connect = connect.user_name(username.as_str())?;
        }
        if let Some(password) = &settings.password {
            connect = connect.password(password.expose())?;
        }
        let options = ConnectionOptions::new().maximum_packet_size_recv(MAX_PACKET_BYTES);
        let mut wire = Self {
            connection: Connection::with_options(Version::V5_0, options),
            output: VecDeque::new(),
            keep_alive: Duration::from_secs(settings.keep_alive_s.into()),
            next_ping: None,
            give_up: now + CONNACK_TIME,
            carries_calls: false,
            plain_messages: 0,
            unanswered_pings: VecDeque::new(),
            confirmed: Mark { time: now, plain_messages: 0 },
            has_subscription_identifiers: false,
            status: None,
        };
        wire.connection.set_auto_pub_response(true);
        wire.send(connect.build()?.into()).map(|()| wire)
    }

    /// Takes bytes from `input` until something worth telling has been heard.
    pub(super) fn receive(&mut self, input: &mut &[u8], now: Instant) -> Option<Incoming> {
        while !input.is_empty() {
            let mut cursor = Cursor::new(*input);
            let events = self.connection.recv(&mut cursor);
            *input = input.get(cursor.position() as usize..).unwrap_or_default();
            let incoming = match self.apply(events) {
                Ok(packet) => packet.and_then(|packet| self.interpret(packet, now)),
                Err(error) => {
                    Some(Incoming::Failure(format!("the other end does not speak MQTT 5 ({error:?})")))
                }
            };
            if self.next_ping.is_some() {
                self.give_up = now + self.keep_alive * 3 / 2;
            }
            if incoming.is_some() {
                return incoming;
            }
        }
        None
    }

    fn interpret(&mut self, packet: Packet, now: Instant) -> Option<Incoming> {
        Some(match packet {
            Packet::V5_0Connack(connack) if connack.reason_code() == ConnectReasonCode::Success => {
                self.next_ping = Some(now + self.keep_alive / 2);
                // Nothing comes before the subscription, which is still to be sent.
                self.confirmed.time = now;
                let is_denial = |it: &Property| matches!(it, Property::SubscriptionIdentifierAvailable(it) if it.val() == 0);
                self.has_subscription_identifiers = !connack.props.iter().any(is_denial);
                Incoming::Accepted
            }
            Packet::V5_0Connack(connack) => Incoming::Failure(explain_refusal(connack.reason_code())),
            Packet::V5_0Suback(suback)
                if self.status.as_ref().is_some_and(|it| it.packet_id == suback.packet_id()) =>
            {
                return None;
            }
            Packet::V5_0Suback(suback) => {
                let codes = suback.reason_codes().into_iter();
                Incoming::Subscribed(codes.map(|code| code.is_failure().then(|| code.to_string())).collect())
            }
            Packet::V5_0Pingresp(_) => {
                self.confirmed = self.unanswered_pings.pop_front()?;
                Incoming::Pong
            }
            Packet::V5_0Publish(publish)
                if self.status.as_ref().is_some_and(|it| it.has_brought(&publish)) =>
            {
                Incoming::Status
            }
            Packet::V5_0Publish(publish) => Incoming::Message(publish),
            Packet::V5_0Disconnect(disconnect) => Incoming::Failure(match disconnect.reason_code() {
                Some(DisconnectReasonCode::SessionTakenOver) => {
                    "another client has our id; set `client_id`".to_owned()
                }
                Some(DisconnectReasonCode::RetainNotSupported) => NO_RETAIN.to_owned(),
                code => format!(
                    "the broker hung up ({})",
                    code.unwrap_or(DisconnectReasonCode::NormalDisconnection)
                ),
            }),
            _ => return None,
        })
    }

    /// Runs the keep-alive. Tells whether the broker is still taken to be there.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        if self.next_ping.is_some_and(|due| due <= now) {
            self.ping(now);
        }
        now < self.give_up && self.unanswered_pings.len() < MAX_UNANSWERED_PINGS
    }

    pub(super) fn ping(&mut self, now: Instant) {
        let period = self.keep_alive / 2;
        self.next_ping = Some(now + if self.carries_calls { period.min(PING_FOR_CALLS) } else { period });
        self.unanswered_pings.push_back(Mark { time: now, plain_messages: self.plain_messages });
        // A ping that cannot be sent goes unanswered, which ends the connection in time.
        let _ = v5_0::Pingreq::builder().build().and_then(|ping| self.send(ping.into()));
    }

    /// Whether a message heard now may have left the broker longer ago than a call may take.
    pub(super) fn is_lagging(&self, now: Instant) -> bool {
        now >= self.confirmed.time + CALL_TIMEOUT
    }

    /// The plain messages that are not known to have reached the broker.
    pub(super) fn unconfirmed(&self) -> u64 {
        self.plain_messages - self.confirmed.plain_messages
    }

    pub(super) fn next_wake(&self) -> Instant {
        self.next_ping.map_or(self.give_up, |ping| ping.min(self.give_up))
    }

    pub(super) fn subscribe(&mut self, filters: impl Iterator<Item = String>) -> Result<(), MqttError> {
        let options = SubOpts::new().set_qos(Qos::AtMostOnce).set_nl(true).set_rap(true);
        let entries =
            filters.map(|filter| SubEntry::new(filter.as_str(), options)).collect::<Result<Vec<_>, _>>()?;
        let id = self.connection.acquire_packet_id()?;
        self.send(v5_0::Subscribe::builder().packet_id(id).entries(entries).build()?.into())
    }

    /// Asks for the stored value of `topic`, which follows those of earlier subscriptions.
    pub(super) fn subscribe_to_status(&mut self, topic: String, is_imported: bool) -> Result<(), MqttError> {
        let entry = SubEntry::new(topic.as_str(), SubOpts::new().set_qos(Qos::AtMostOnce).set_rap(true))?;
        let packet_id = self.connection.acquire_packet_id()?;
        let mut subscribe = v5_0::Subscribe::builder().packet_id(packet_id).entries(vec![entry]);
        if is_imported && self.has_subscription_identifiers {
            subscribe =
                subscribe.props(vec![Property::SubscriptionIdentifier(SubscriptionIdentifier::new(1)?)]);
        }
        self.status = Some(StatusSubscription { topic, packet_id, is_imported });
        self.send(subscribe.build()?.into())
    }

    pub(super) fn publish(&mut self, topic: &str, payload: &[u8], retain: bool) -> Result<(), MqttError> {
        let publish = v5_0::Publish::builder().topic_name(topic)?.qos(Qos::AtMostOnce).retain(retain);
        self.send(publish.payload(payload).build()?.into())?;
        self.plain_messages += u64::from(!retain);
        Ok(())
    }

    /// Says goodbye, and asks for the will to be published all the same.
    pub(super) fn disconnect(&mut self) -> Result<(), MqttError> {
        let reason = DisconnectReasonCode::DisconnectWithWillMessage;
        self.send(v5_0::Disconnect::builder().reason_code(reason).build()?.into())
    }

    fn send(&mut self, packet: Packet) -> Result<(), MqttError> {
        let events = self.connection.send(packet);
        self.apply(events).map(drop)
    }

    /// Does what the library asks, and gives the packet that it received, if any.
    fn apply(&mut self, events: Vec<Event>) -> Result<Option<Packet>, MqttError> {
        let mut received = None;
        for event in events {
            match event {
                Event::RequestSendPacket { packet, .. } => self.output.extend(packet.to_continuous_buffer()),
                Event::NotifyPacketReceived(packet) => received = Some(packet),
                Event::NotifyError(error) => return Err(error),
                // The broker may insist on a shorter time than ours.
                Event::RequestTimerReset { kind: TimerKind::PingreqSend, duration_ms: millis @ 1.. } => {
                    self.keep_alive = self.keep_alive.min(Duration::from_millis(millis));
                }
                _ => {}
            }
        }
        Ok(received)
    }
}

fn explain_refusal(code: ConnectReasonCode) -> String {
    use ConnectReasonCode::*;
    match code {
        BadUserNameOrPassword | NotAuthorized => {
            format!("the broker refused the login ({code}); check `username` and the password")
        }
        RetainNotSupported => NO_RETAIN.to_owned(),
        ClientIdentifierNotValid => "the broker refused our id; set `client_id`".to_owned(),
        _ => format!("the broker refused the connection ({code}); see its log"),
    }
}
