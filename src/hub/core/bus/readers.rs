//! The channels that clients have open on a bus, and the copying of frames to them: the hub's fast path.

use std::time::Instant;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::origins::ClientWriter;
use super::writers::Token;
use crate::can::Filter;
use crate::hub::core::context::Context;
use crate::hub::core::peer::{ChannelRef, Peer};
use crate::hub::policy::Access;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, Open, capability};
use crate::wire::demand::{AgentPath, Interest};
use crate::wire::extension::LossReason;
use crate::wire::{self, Channel, FrameView, QUIET_CONTROL_BYTES, Revision, frame_flag};

/// How far behind a reliable reader may fall. The bus is never held back for it.
const MAX_READER_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ErrorFrames {
    Never,
    Always,
    /// Like any other frame, as revision A has it.
    Filtered,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hub::core) enum Phase {
    Open,
    /// CLOSE has overtaken the end of the channel's QUIC stream, whose frames are still injected.
    Closing,
    /// A reliable channel lost something. It carries nothing until the client closes it.
    Broken,
}

impl ErrorFrames {
    fn of(client: &Peer, flags: u8) -> Self {
        match client.revision {
            Revision::A => Self::Filtered,
            Revision::B if flags & Open::ERROR_FRAMES != 0 => Self::Always,
            Revision::B => Self::Never,
        }
    }
}

/// What a client asks of a new channel.
pub(in crate::hub::core) struct ChannelOptions {
    /// Those of OPEN.
    pub flags: u8,
    pub filters: Vec<Filter>,
    /// The agent may thin each id to one frame in this time. The client does the rest.
    pub every_millis: u32,
}

impl ChannelOptions {
    pub(crate) fn interest(&self, client: &Peer) -> Interest<'_> {
        let error_frames = ErrorFrames::of(client, self.flags) != ErrorFrames::Never;
        Interest { filters: &self.filters, every_millis: self.every_millis, error_frames }
    }
}

/// A client's channel, with every decision that routing needs made beforehand.
pub(in crate::hub::core) struct Subscription {
    pub id: ClientWriter,
    pub phase: Phase,
    pub access: Access,
    pub filters: Vec<Filter>,
    pub is_reliable: bool,
    every_millis: u32,
    error_frames: ErrorFrames,
    suppress_echo: bool,
    /// Whether the client may still send on the channel's QUIC stream.
    pub(super) lane_is_open: bool,
    pub(super) token: Token,
}

impl Subscription {
    pub(crate) fn is_reading(&self) -> bool {
        self.phase == Phase::Open && self.access.read
    }

    /// Whether it is reliable and has lost nothing so far.
    pub(crate) fn is_intact(&self) -> bool {
        self.is_reliable && self.phase != Phase::Broken
    }

    pub(super) fn interest(&self) -> Interest<'_> {
        let error_frames = self.error_frames != ErrorFrames::Never;
        Interest { filters: &self.filters, every_millis: self.every_millis, error_frames }
    }

    /// Tells one of our clients that may write what it needs to judge whether its frames would arrive in time.
    pub(crate) fn tell_path(&self, agent: PeerId, cx: &mut Context) {
        let ChannelRef { peer, channel } = self.id.channel;
        if self.access.write && cx.peers.get(peer).is_some_and(|client| client.can(capability::DEMAND)) {
            let path = cx.peers.get(agent).and_then(Peer::agent).and_then(|agent| agent.link.path);
            if let Some(client) = cx.peers.touch(peer)
                && client.outbox.control().len() < QUIET_CONTROL_BYTES
            {
                client.outbox.send(&AgentPath { channel, ..path.unwrap_or_default() });
            }
        }
    }

    #[inline]
    fn wants(&self, message: &[u8]) -> bool {
        FrameView::parse(message).is_ok_and(|frame| match self.error_frames {
            ErrorFrames::Never if frame.is_error() => false,
            ErrorFrames::Always if frame.is_error() => true,
            _ => Filter::any_passes(&self.filters, frame.word()),
        })
    }
}

/// Frames of one bus that are ready for readers but for their channel byte. Several are all data frames.
pub(super) struct Delivery<'a> {
    pub bytes: &'a [u8],
    pub count: usize,
    /// The channel byte that they have now.
    pub channel: Channel,
    /// Of an echo.
    pub writer: Option<ClientWriter>,
    pub is_for_reliable: bool,
    /// When they go stale, if lossy channels get them.
    pub lossy_expiry: Option<Instant>,
}

#[derive(Default)]
pub(in crate::hub::core) struct Readers {
    channels: IndexMap<ChannelRef, Subscription, RandomState>,
    last_serial: u64,
}

impl Readers {
    pub(crate) fn len(&self) -> usize {
        self.channels.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.channels.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Subscription> {
        self.channels.values()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Subscription> {
        self.channels.values_mut()
    }

    #[inline]
    pub(crate) fn get(&self, channel: ChannelRef) -> Option<&Subscription> {
        self.channels.get(&channel)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, channel: ChannelRef) -> Option<&mut Subscription> {
        self.channels.get_mut(&channel)
    }

    pub(super) fn add(
        &mut self,
        client: &Peer,
        channel: Channel,
        ChannelOptions { flags, filters, every_millis }: ChannelOptions,
        access: Access,
    ) -> ClientWriter {
        self.last_serial += 1;
        let channel = ChannelRef { peer: client.id, channel };
        let id = ClientWriter { channel, serial: self.last_serial, key: client.info.fingerprint };
        let is_reliable = flags & Open::RELIABLE != 0;
        let subscription = Subscription {
            id,
            phase: Phase::Open,
            access,
            filters,
            is_reliable,
            every_millis,
            error_frames: ErrorFrames::of(client, flags),
            suppress_echo: flags & Open::SUPPRESS_ECHO != 0,
            lane_is_open: is_reliable && client.has_lanes(),
            token: Token::default(),
        };
        self.channels.reserve_exact(usize::from(self.channels.is_empty()));
        self.channels.insert(channel, subscription);
        id
    }

    pub(super) fn remove(&mut self, channel: ChannelRef) -> Option<Subscription> {
        let removed = self.channels.swap_remove(&channel);
        if self.channels.capacity() > 16.max(4 * self.channels.len()) {
            self.channels.shrink_to_fit();
        }
        removed
    }

    #[inline]
    pub(super) fn deliver(&self, delivery: &Delivery<'_>, cx: &mut Context) {
        self.deliver_to(|_| true, delivery, cx);
    }

    #[inline]
    pub(super) fn deliver_to(
        &self,
        is_chosen: impl Fn(&Subscription) -> bool,
        delivery: &Delivery<'_>,
        cx: &mut Context,
    ) {
        for reader in self.iter().filter(|reader| reader.is_reading() && is_chosen(reader)) {
            let is_own = delivery.writer.is_some_and(|writer| writer.serial == reader.id.serial);
            let is_addressed =
                if reader.is_reliable { delivery.is_for_reliable } else { delivery.lossy_expiry.is_some() };
            if !is_addressed || is_own && reader.suppress_echo {
                continue;
            }
            if delivery.count > 1 && reader.filters.is_empty() {
                copy(reader, [delivery.bytes].into_iter(), delivery.count, false, delivery, cx);
            } else {
                let mut wanted =
                    wire::messages(delivery.bytes).filter(|message| reader.wants(message)).peekable();
                if wanted.peek().is_some() {
                    copy(reader, wanted, 1, is_own, delivery, cx);
                }
            }
        }
    }
}

/// Queues pieces of `count` frames each for a reader.
#[inline]
fn copy<'a>(
    reader: &Subscription,
    pieces: impl Iterator<Item = &'a [u8]>,
    count: usize,
    is_own: bool,
    delivery: &Delivery<'_>,
    cx: &mut Context,
) {
    let ChannelRef { peer: id, channel } = reader.id.channel;
    let Some(peer) = cx.peers.touch(id) else { return };
    let (flow, marks_own) = (Flow::of(channel, reader.is_reliable), is_own && peer.is_extended());
    for piece in pieces {
        let copy = peer.outbox.push(flow, piece, count, delivery.lossy_expiry.filter(|_| !flow.reliable));
        cx.counters.offered += count as u64;
        if channel != delivery.channel {
            FrameView::set_channel(copy, channel);
        }
        if marks_own {
            FrameView::set_flags(copy, frame_flag::OWN);
        }
    }
    if flow.reliable && peer.outbox.reliable_exceeds(MAX_READER_BYTES) {
        for (flow, frames) in peer.outbox.discard(|flow| flow.reliable) {
            peer.lose_deliveries(flow.channel, LossReason::HubBacklog, frames as u64, &mut cx.counters);
        }
        cx.peers.expel(id, ErrorCode::ReliableFailed, "a reliable channel was read too slowly");
    }
}
