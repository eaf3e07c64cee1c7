//! The bus `group/NAME`. It has readers like any other, and its frames come from the group instead of an agent.

use std::time::Duration;

use super::readers::Delivery;
use super::run::just_before;
use super::{Bus, ClientWriter};
use crate::hub::core::context::Context;
use crate::hub::core::invariant::Required;
use crate::hub::core::peer::ChannelRef;
use crate::wire::extension::{LossCounts, LossReason};
use crate::wire::{Channel, FrameBuffer, FrameView};

pub(in crate::hub::core) struct GroupBus<'a>(pub(super) &'a mut Bus);

impl GroupBus<'_> {
    /// Gives a frame that has `waited` so long to every reader but its writer.
    pub(crate) fn deliver(
        &mut self,
        frame: &FrameBuffer,
        waited: Duration,
        writer: Option<ClientWriter>,
        cx: &mut Context,
    ) {
        self.0.traffic.count_carried(1);
        self.0.readers.deliver_to(|reader| Some(reader.id) != writer, &delivery(frame, waited, None, cx), cx);
    }

    /// Gives a writer the echo of its frame. Other programs expect none from a group.
    pub(crate) fn confirm(&self, echo: &FrameBuffer, writer: ClientWriter, cx: &mut Context) {
        if cx.peers.get(writer.channel.peer).is_some_and(|peer| peer.is_extended()) {
            self.0.readers.deliver_to(
                |reader| reader.id == writer,
                &delivery(echo, Duration::ZERO, Some(writer), cx),
                cx,
            );
        }
    }

    /// Who has written a frame, unless it is refused, which is counted and told.
    pub(crate) fn admit(
        &mut self,
        channel: ChannelRef,
        frame: FrameView<'_>,
        age: Duration,
        cx: &mut Context,
    ) -> Option<ClientWriter> {
        let reader = self.0.readers.get(channel).required()?;
        let (writer, reason) = match reader.id {
            writer if !reader.access.write => (writer, LossReason::Denied),
            writer if frame.is_error() => (writer, LossReason::Invalid),
            writer if age > cx.settings.max_frame_age => (writer, LossReason::Stale),
            writer => return Some(writer),
        };
        let _ = self.0.traffic.count_injection(Err(reason), &mut cx.counters);
        self.tell_writer(writer, reason, cx);
        None
    }

    /// One of a writer's frames will not reach some member.
    pub(crate) fn tell_writer(&mut self, writer: ClientWriter, reason: LossReason, cx: &mut Context) {
        if self.0.readers.get(writer.channel).is_some_and(|reader| reader.id == writer) {
            self.0.tell_writer(writer.channel, reason, 1, cx);
        }
    }

    /// Frames of a member were lost before they reached the hub.
    pub(crate) fn tell_readers(&mut self, lost: &LossCounts, cx: &mut Context) {
        let news = self.0.news(cx);
        LossReason::ALL.into_iter().for_each(|reason| news.lost.add(reason, lost.get(reason)));
    }
}

fn delivery<'a>(
    frame: &'a FrameBuffer,
    waited: Duration,
    writer: Option<ClientWriter>,
    cx: &Context,
) -> Delivery<'a> {
    let (now, life) = (cx.clock.now(), cx.settings.max_frame_age);
    let lossy_expiry = if waited > life { just_before(now) } else { Some(now + life) };
    Delivery {
        bytes: frame.bytes(),
        count: 1,
        channel: Channel(0),
        writer,
        is_for_reliable: false,
        lossy_expiry,
    }
}
