//! Frames from an agent that are routed in one piece, and the decision which readers get them.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::attachment::Attachment;
use super::origins::Writer;
use super::readers::{Delivery, Readers};
use crate::hub::core::context::{BridgeId, Context};
use crate::hub::core::peer::Peer;
use crate::net::Lane;
use crate::wire::{self, FrameBuffer, FrameView, Origin, Route};

/// Data frames of one bus that need no change, or else any one valid frame.
pub(in crate::hub::core) struct Run<'a> {
    pub bytes: &'a [u8],
    pub count: usize,
    first: FrameView<'a>,
    is_plain: bool,
    is_by_datagram: bool,
    /// Our agents send what reliable channels need on a stream, so these left before any was opened.
    is_straggler: bool,
    /// They were too long on their way for lossy readers.
    is_stale: bool,
    timestamps: RangeInclusive<u64>,
}

/// Where frames come from, as far as bridging is concerned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hub::core) enum Source {
    /// A node or a client, so they may cross a bridge.
    Bus,
    /// It is the echo of one of the hub's own writers.
    Bridge(BridgeId),
    /// They must not cross a bridge.
    Other,
}

pub(super) struct Outcome {
    /// Lossy readers have had later frames, and do not get these.
    pub is_overtaken: bool,
    pub source: Source,
}

impl<'a> Run<'a> {
    /// The run at the start of `messages`, of which `first` is the first.
    #[inline]
    pub(crate) fn new(
        agent: &Peer,
        lane: Lane,
        first: FrameView<'a>,
        messages: &'a [u8],
        is_stale: bool,
    ) -> Self {
        let plain = FrameView::plain_run(messages, first.channel());
        let bytes = if plain.frames > 0 {
            &messages[..plain.bytes]
        } else {
            wire::messages(messages).next().unwrap_or(messages)
        };
        // Only lanes overtake each other, so a plain stream is spared the search.
        let last = wire::messages(if lane == Lane::Main { &[] } else { bytes }).last();
        let last = last.and_then(|message| FrameView::parse(message).ok()).unwrap_or(first);
        let is_by_datagram = lane == Lane::Datagrams;
        Self {
            bytes,
            count: plain.frames.max(1),
            first,
            is_plain: plain.frames > 0,
            is_by_datagram,
            is_stale,
            is_straggler: is_by_datagram && agent.is_extended(),
            timestamps: first.timestamp()..=last.timestamp(),
        }
    }

    #[inline]
    pub(super) fn deliver(
        &self,
        attachment: &mut Attachment,
        readers: &Readers,
        cx: &mut Context,
    ) -> Outcome {
        let is_overtaken = attachment.uplink.is_overtaken(self.is_by_datagram, &self.timestamps);
        let now = cx.clock.now();
        let expiry = if self.is_stale { just_before(now) } else { Some(now + cx.settings.max_frame_age) };
        let delivery = Delivery {
            bytes: self.bytes,
            count: self.count,
            channel: attachment.agent.channel,
            writer: None,
            is_for_reliable: !(self.is_straggler || is_overtaken && self.is_by_datagram),
            lossy_expiry: expiry.filter(|_| !is_overtaken),
        };
        if self.is_plain {
            deliver_aged(delivery, attachment, readers, cx);
            return Outcome { is_overtaken, source: Source::Bus };
        }
        let route = self.first.route();
        let writer = route.is_echo().then(|| attachment.writers.origins.claim_echo(self.first)).flatten();
        // An agent need not keep the bridged flag, so the token is what tells.
        let is_bridged = route.is_bridged() || matches!(writer, Some(Writer::Bridge(_)));
        let clean = FrameBuffer::copy_of(self.first).channel(delivery.channel);
        let clean = clean.route(Route::new(is_bridged, route.is_echo(), Origin::NONE));
        let client = if let Some(Writer::Client(client)) = writer { Some(client) } else { None };
        deliver_aged(Delivery { bytes: clean.bytes(), writer: client, ..delivery }, attachment, readers, cx);
        // An echo whose writer is unknown may be a bridge's.
        let is_known = writer.is_some() || !route.is_echo() && route.origin() == Origin::NONE;
        let source = match writer {
            Some(Writer::Bridge(outlet)) => Source::Bridge(outlet),
            _ if is_known && !is_bridged && !self.first.is_error() => Source::Bus,
            _ => Source::Other,
        };
        Outcome { is_overtaken, source }
    }
}

/// Stale frames are queued as expired, so that each reader's loss is counted and told like any other.
pub(super) fn just_before(now: Instant) -> Option<Instant> {
    now.checked_sub(Duration::from_micros(1))
}

/// An agent drops nothing while its uplink is reliable, so the hub ages those frames for the lossy readers.
#[inline]
fn deliver_aged(mut delivery: Delivery<'_>, attachment: &Attachment, readers: &Readers, cx: &mut Context) {
    let now = cx.clock.now();
    if attachment.uplink.may_be_late(now)
        && let Some(agent) = cx.peers.get(attachment.agent.peer).and_then(Peer::agent)
    {
        let hub_time = cx.clock.hub_time();
        let is_stale = |message: &&[u8]| {
            let waited = |frame: FrameView<'_>| agent.wall_clock.time_waited(frame.timestamp(), hub_time);
            FrameView::parse(message).is_ok_and(|frame| waited(frame) > cx.settings.max_frame_age)
        };
        let stale = wire::messages(delivery.bytes).take_while(is_stale);
        let (length, count) =
            stale.fold((0, 0), |(length, count), message| (length + message.len(), count + 1));
        if count > 0 {
            let expired = delivery.lossy_expiry.and(just_before(now));
            let (bytes, fresh) = delivery.bytes.split_at(length);
            readers.deliver(&Delivery { bytes, count, lossy_expiry: expired, ..delivery }, cx);
            (delivery.bytes, delivery.count) = (fresh, delivery.count - count);
        }
    }
    readers.deliver(&delivery, cx);
}
