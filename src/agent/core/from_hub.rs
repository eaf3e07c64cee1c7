//! What the hub says.

use std::mem::take;
use std::time::Instant;

use super::transmit::{Injection, Outcome};
use super::{Action, Binding, BusIndex, Core, Operation};
use crate::base::shell_word;
use crate::net::dial::Parting;
use crate::net::outbox::Flow;
use crate::net::{Arrival, Lane};
use crate::wire::control::{Ifconfig, IfconfigReply, RegisterAck};
use crate::wire::extension::{LossReason, LossReport, ReliableUplink, Window};
use crate::wire::{self, Channel, FrameView, Malformed, Message, ReadBuffer, frame_flag};

/// IFCONFIGs that may wait for one bus.
const MAX_CONFIGURING: usize = 16;
/// Reliable frames beyond both the window and a paused stream's worth: the hub ignores every limit.
const MAX_RELIABLE_WAITING: usize = 64 * Window::FRAMES as usize;

impl Core {
    /// Handles something that the connection has read into `buffer`. An error ends the connection.
    pub(crate) fn handle_arrival(
        &mut self,
        arrival: Arrival,
        buffer: &ReadBuffer,
        now: Instant,
    ) -> Result<(), Parting> {
        self.watch_for_stalls(now);
        let Some(session) = &mut self.session else { return Ok(()) };
        session.contact.excuse();
        // Our own hub says when the uplink is reliable; with another, the stream's existence does.
        let follows_lanes = !session.contact.is_extended();
        match arrival {
            Arrival::Messages(lane, range) => {
                for message in wire::messages(buffer.get(range)) {
                    match (wire::kind(message), lane) {
                        (FrameView::KIND, _) => self.handle_injection(lane, message, now)?,
                        (_, Lane::Main) => self.handle_control(message, now)?,
                        _ => {}
                    }
                }
            }
            Arrival::LaneOpened(channel) if follows_lanes => self.set_reliable(channel, true, now),
            Arrival::LaneFinished(channel) if follows_lanes => self.set_reliable(channel, false, now),
            Arrival::LaneOpened(_) | Arrival::LaneFinished(_) => {}
            Arrival::Gap(channel, frames) => {
                // Whose they were is not known here.
                let (reason, flags) = (LossReason::Network as u8, LossReport::INJECTED);
                session.losses.add(LossReport {
                    channel,
                    reason,
                    flags,
                    origin: 0,
                    frames: u64::from(frames).into(),
                });
                self.counters.injections_dropped.add(LossReason::Network, frames.into());
                if let Some(BusIndex(index)) = self.bus_on(channel) {
                    self.buses[index].tx_dropped += u64::from(frames);
                }
            }
        }
        Ok(())
    }

    fn bus_on(&self, channel: Channel) -> Option<BusIndex> {
        self.session.as_ref()?.bindings.iter().position(|binding| binding.channel == channel).map(BusIndex)
    }

    fn handle_control(&mut self, message: &[u8], now: Instant) -> Result<(), Parting> {
        let Some(session) = &mut self.session else { return Ok(()) };
        match wire::kind(message) {
            RegisterAck::KIND if session.bindings.is_empty() => {
                self.handle_register_ack(&RegisterAck::decode(message)?, now)?
            }
            Ifconfig::KIND => self.handle_ifconfig(&Ifconfig::decode(message)?),
            ReliableUplink::KIND => {
                let request = ReliableUplink::decode(message)?;
                if request.on != 0 {
                    session.contact.outbox.send(&request);
                }
                self.set_reliable(request.channel, request.on != 0, now);
            }
            _ => session.contact.handle(message, now)?,
        }
        Ok(())
    }

    fn handle_register_ack(&mut self, ack: &RegisterAck, now: Instant) -> Result<(), Parting> {
        let channels = &ack.channels[..self.buses.len()];
        let are_distinct =
            channels.iter().enumerate().all(|(index, channel)| !channels[..index].contains(channel));
        match ack.status {
            RegisterAck::OK if usize::from(ack.count) == channels.len() && are_distinct => {}
            RegisterAck::OK => {
                return Err(Malformed { kind: RegisterAck::KIND, reason: "wrong channels" }.into());
            }
            status => return Err(Parting::Other(self.explain_refusal(status))),
        }
        if let Some(session) = &mut self.session {
            session.bindings =
                channels.iter().map(|&channel| Binding { channel, ..Binding::default() }).collect();
            let (frames, losses) = (take(&mut session.early_frames), take(&mut session.early_losses));
            self.settle_early(frames, losses, now);
        }
        (0..self.buses.len()).for_each(|index| self.report_state(BusIndex(index)));
        self.report_paces();
        self.actions.push_back(Action::Registered);
        Ok(())
    }

    fn explain_refusal(&self, status: u8) -> String {
        let name = &self.settings.name;
        let fingerprint =
            self.settings.fingerprint.map(|fingerprint| fingerprint.to_string()).unwrap_or_default();
        let command = format!("run on the hub: canhub admin pins add {} {fingerprint}", shell_word(name));
        match status {
            RegisterAck::IDENTITY_MISMATCH => {
                format!(
                    "the name {name} is pinned to another key; choose another --name, or to take it over, {command}"
                )
            }
            RegisterAck::UNKNOWN_AGENT => {
                format!("the hub admits only known agents; to admit this one, {command}")
            }
            _ => format!(
                "the hub refuses the name {name}; if another agent has it, choose another --name, else see the hub's log"
            ),
        }
    }

    fn handle_ifconfig(&mut self, request: &Ifconfig) {
        let index =
            self.settings.interfaces.iter().position(|name| Some(name.as_str()) == request.interface.get());
        let operation = match request.operation {
            Ifconfig::SET_BITRATE => Some(Operation::SetBitrate(request.bitrate.get())),
            Ifconfig::UP => Some(Operation::Up),
            Ifconfig::DOWN => Some(Operation::Down),
            _ => None,
        };
        let status = match (index, operation) {
            (Some(index), Some(operation)) if self.buses[index].configuring.0 < MAX_CONFIGURING => {
                self.buses[index].configuring.0 += 1;
                return self.actions.push_back(Action::Configure(BusIndex(index), operation));
            }
            (Some(_), _) => IfconfigReply::FAILED,
            (None, _) => IfconfigReply::UNKNOWN_INTERFACE,
        };
        if let Some(session) = &mut self.session {
            session.contact.outbox.send(&IfconfigReply {
                interface: request.interface,
                status,
                reserved: [0; 3],
            });
        }
    }

    fn set_reliable(&mut self, channel: Channel, is_reliable: bool, now: Instant) {
        let (Some(BusIndex(index)), Some(session)) = (self.bus_on(channel), &mut self.session) else {
            return;
        };
        session.bindings[index].is_reliable = is_reliable;
        // Frames that wait change sides too, so that none is overtaken or left without a stream.
        let expires = (!is_reliable).then_some(now + self.settings.max_frame_age);
        session.contact.outbox.transfer(
            Flow::of(channel, !is_reliable),
            Flow::of(channel, is_reliable),
            expires,
        );
    }

    fn handle_injection(&mut self, lane: Lane, message: &[u8], now: Instant) -> Result<(), Parting> {
        let frame = FrameView::parse(message).ok().filter(|frame| !frame.is_error());
        let bus = frame.and_then(|frame| self.bus_on(frame.channel()));
        let (Some(frame), Some(bus), Some(session)) = (frame, bus, &self.session) else {
            self.counters.injections_dropped.add(LossReason::Invalid, 1);
            return Ok(());
        };
        let is_extended = session.contact.is_extended();
        let age = if is_extended && frame.has_flag(frame_flag::STAMPED) {
            session.contact.clock.age(frame.timestamp(), now)
        } else if is_extended && frame.has_flag(frame_flag::RELIABLE) || matches!(lane, Lane::Reliable(_)) {
            None
        } else {
            Some(self.stall.backlog(now))
        };
        let life = age.map(|age| self.settings.max_frame_age.checked_sub(age));
        let expires = life.map(|life| now + life.unwrap_or_default());
        let injection = Injection { frame: frame.to_frame(), route: frame.route(), expires };

        let state = &mut self.buses[bus.0];
        let refusal = match life {
            Some(None) => Some(LossReason::Stale),
            _ if !state.status.is_up => Some(LossReason::Offline),
            _ if frame.is_fd() && !state.status.carries_fd => Some(LossReason::NotFd),
            _ if state.transmitter.reliable_waiting() >= MAX_RELIABLE_WAITING => {
                return Err(Parting::Other("the hub sends reliable frames beyond every limit".to_owned()));
            }
            _ => None,
        };
        match refusal {
            Some(reason) => self.book_injection(bus, &injection, Outcome::Dropped(reason), now),
            None => state.transmitter.push(injection),
        }
        self.settle_injections(bus, now);
        Ok(())
    }
}
