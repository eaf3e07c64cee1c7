//! The answer to each event that a client can send.

use std::time::Instant;

use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::client_state::Awaited;
use super::{JobOwner, Report, Server};
use crate::gateway::nocan::event::{
    Ack, ChannelStatus, DecodeError, Event, Firmware, GREETING, PROGRESS_FAILED, Property, READ_ONLY,
};
use crate::gateway::nocan::image::Image;
use crate::gateway::nocan::manager::{ClientId, Refusal, Requester};
use crate::gateway::nocan::network::{Channel, NodeId, NodeInfo};

const MAX_WRONG_TOKENS: u8 = 3;

impl Server {
    /// Answers the client's next request, if it has sent all of one.
    pub(super) fn serve_one(&mut self, client: ClientId, now: Instant) {
        let Some(state) = self.clients.get_mut(&client) else { return };
        let authenticated = state.authenticated;
        match state.next_request(now) {
            Ok(None) => {}
            Ok(Some(Event::ClientHello)) => self.reply(client, &Event::ServerHello(GREETING), now),
            Ok(Some(Event::Auth(token))) => self.authenticate(client, &token, now),
            Ok(Some(_)) if !authenticated => {
                self.expel(client, Some(Ack::Unauthorised), "it has not authenticated", now)
            }
            Ok(Some(request)) if now < self.recovered && is_order(&request) => {
                let reason = "the gateway stood still, so its request may be stale; nothing was sent";
                let answer = match request {
                    Event::Upload(firmware) | Event::DownloadRequest(firmware) => {
                        refusal_of_job(firmware.node)
                    }
                    _ => Event::Ack(Ack::Failure),
                };
                self.refuse(client, &answer, reason, now);
                self.close(client, now);
            }
            Ok(Some(request)) => self.serve(client, request, now),
            Err(error @ (DecodeError::UnknownEvent(_) | DecodeError::LaterDialect)) => {
                self.expel(client, None, &error.to_string(), now)
            }
            Err(error) => self.expel(client, Some(Ack::Malformed), &error.to_string(), now),
        }
    }

    fn authenticate(&mut self, client: ClientId, token: &[u8], now: Instant) {
        let Some(state) = self.clients.get_mut(&client) else { return };
        // Comparing digests hides the token's length too.
        if digest(&SHA256, token)
            .as_ref()
            .ct_eq(digest(&SHA256, self.settings.token.as_bytes()).as_ref())
            .into()
        {
            (state.authenticated, state.deadline) = (true, None);
            return self.reply(client, &Event::Ack(Ack::Success), now);
        }
        state.wrong_tokens += 1;
        let was_last_try = state.wrong_tokens == MAX_WRONG_TOKENS;
        self.counters.wrong_tokens += 1;
        self.refuse(client, &Event::Ack(Ack::Unauthorised), "its token is wrong", now);
        if was_last_try {
            self.close(client, now);
        }
    }

    fn serve(&mut self, client: ClientId, request: Event, now: Instant) {
        let reply = match request {
            Event::Subscribe(numbers) => {
                self.clients.entry(client).and_modify(|state| state.subscribe(&numbers));
                Event::Ack(Ack::Success)
            }
            Event::ChannelRequest { id, name } => {
                match self.manager.find_channel(id, &name).and_then(|id| self.manager.channel(id)) {
                    Some(channel) => Event::Channel(ChannelStatus::Updated, channel),
                    None => Event::Channel(ChannelStatus::NotFound, Channel { id, name, value: Vec::new() }),
                }
            }
            Event::ChannelListRequest => Event::ChannelList(self.manager.channels()),
            Event::NodeRequest(id) => Event::Node(self.manager.node(id).unwrap_or(NodeInfo::unknown(id))),
            Event::NodeListRequest => Event::NodeList(self.manager.nodes()),
            Event::DeviceRequest => {
                Event::Device { model: *b"CANHUB  ", signature: *b"CAN0", version: [0; 2], chip_id: [0; 12] }
            }
            Event::PropertiesRequest => self.properties(),
            Event::PowerStatusRequest => return self.broadcast_power_status(now),
            Event::Power(on) => return self.request_power(client, on, now),
            Event::Channel(status, channel) => return self.change_channel(client, status, &channel, now),
            Event::Reboot { node, force } => return self.reboot(client, node, force, now),
            Event::Upload(firmware) => return self.start_job(client, &firmware, true, now),
            Event::DownloadRequest(firmware) => return self.start_job(client, &firmware, false, now),
            _ => return self.expel(client, None, "it sent an event that only a server sends", now),
        };
        self.reply(client, &reply, now);
    }

    fn properties(&self) -> Event {
        let properties = [
            ("nocand_version", env!("CARGO_PKG_VERSION")),
            ("nocand_full_version", concat!("canhub-", env!("CARGO_PKG_VERSION"))),
            ("started_at", &self.settings.started_at),
        ];
        let texts = properties.map(|(key, text)| (key.to_owned(), Property::Text(text.to_owned())));
        let is_read_only = self.manager.check_writable() == Err(Refusal::ReadOnly);
        let read_only = is_read_only.then(|| (READ_ONLY.to_owned(), Property::Bool(true)));
        Event::Properties(texts.into_iter().chain(read_only).collect())
    }

    fn request_power(&mut self, client: ClientId, on: bool, now: Instant) {
        let (code, reason) = if !self.settings.can_switch_power {
            (Ack::Failure, "power cannot be switched without a `power_command`".to_owned())
        } else if let Err(refusal) = self.manager.check_writable() {
            (code_for(&refusal), refusal.to_string())
        } else if self.switching.is_some() {
            (Ack::Failure, "power is being switched already".to_owned())
        } else {
            self.switching = Some((client, on));
            self.reports.push_back(Report::SwitchPower(on));
            return self.suspend(client, Awaited::Power);
        };
        self.refuse(client, &Event::Ack(code), &reason, now);
    }

    fn change_channel(&mut self, client: ClientId, status: ChannelStatus, channel: &Channel, now: Instant) {
        let (by, found) = (Requester::Client(client), self.manager.find_channel(channel.id, &channel.name));
        let outcome = match status {
            ChannelStatus::Updated => self
                .manager
                .publish(by, found, &channel.value, now)
                .map(|()| self.suspend(client, Awaited::Publish)),
            ChannelStatus::Created => self.manager.create_channel(by, &channel.name),
            ChannelStatus::Destroyed => self.manager.delete_channel(by, found),
            ChannelStatus::NotFound => {
                return self.expel(client, Some(Ack::Malformed), "it sent status 3", now);
            }
        };
        // Success has no answer, so a client that does not read must not go on as if all were well.
        if let Err(refusal) = outcome {
            self.refuse(client, &Event::Ack(code_for(&refusal)), &refusal.to_string(), now);
            self.close(client, now);
        }
    }

    fn reboot(&mut self, client: ClientId, node: NodeId, force: bool, now: Instant) {
        match self.manager.reboot(Requester::Client(client), node, force, now) {
            Ok(()) => self.suspend(client, Awaited::Reboot),
            Err(refusal) => self.refuse(client, &Event::Ack(code_for(&refusal)), &refusal.to_string(), now),
        }
    }

    fn start_job(&mut self, client: ClientId, firmware: &Firmware, is_upload: bool, now: Instant) {
        let Firmware { node, limit, ref blocks } = *firmware;
        let started = match is_upload {
            true => Image::from_blocks(blocks)
                .map_err(Refusal::from)
                .and_then(|it| self.manager.upload(node, &it, now)),
            false => self.manager.download(node, limit, now),
        };
        let Err(refusal) = started else { return self.job_owner = Some(JobOwner { client, limit }) };
        let reason = format!("no firmware transfer with node {node}: {refusal}");
        self.refuse(client, &refusal_of_job(node), &reason, now);
        self.close(client, now);
    }

    fn suspend(&mut self, client: ClientId, until: Awaited) {
        self.clients.entry(client).and_modify(|state| state.awaits = Some(until));
    }

    fn refuse(&mut self, client: ClientId, answer: &Event, reason: &str, now: Instant) {
        self.counters.refused += 1;
        self.reports.push_back(Report::ClientError(client, reason.to_owned()));
        self.reply(client, answer, now);
    }

    fn expel(&mut self, client: ClientId, code: Option<Ack>, reason: &str, now: Instant) {
        self.counters.protocol_errors += 1;
        self.reports.push_back(Report::ClientError(client, reason.to_owned()));
        if let Some(code) = code {
            self.reply(client, &Event::Ack(code), now);
        }
        self.close(client, now);
    }
}

/// Whether a request acts on the network.
fn is_order(request: &Event) -> bool {
    use Event::*;
    matches!(request, Power(_) | Channel(..) | Reboot { .. } | Upload(_) | DownloadRequest(_))
}

/// An ack would reach nocanc as an unexpected event.
fn refusal_of_job(node: NodeId) -> Event {
    Event::Progress { node, percent: PROGRESS_FAILED, bytes: 0 }
}

fn code_for(refusal: &Refusal) -> Ack {
    match refusal {
        Refusal::ReadOnly => Ack::Unauthorised,
        Refusal::UnknownNode | Refusal::UnknownChannel => Ack::NotFound,
        Refusal::ValueTooLong | Refusal::BadImage(_) => Ack::Malformed,
        Refusal::Offline
        | Refusal::Stuck
        | Refusal::NoNewChannel
        | Refusal::Busy
        | Refusal::JobRunning(_) => Ack::Failure,
    }
}
