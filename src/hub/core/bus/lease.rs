//! A transaction's lease on a bus, which keeps other clients' frames off it.

use super::{Bus, Writer};
use crate::hub::core::context::Context;
use crate::net::server::PeerId;
use crate::wire::extension::LossReason;

impl Bus {
    pub(in crate::hub::core) fn lease_holder(&self) -> Option<PeerId> {
        self.attachment()?.lease_holder
    }

    pub(in crate::hub::core) fn is_leased_against(&self, client: PeerId) -> bool {
        self.attachment().is_some_and(|attachment| attachment.is_leased_against(client))
    }

    /// What other clients have queued is dropped, and every channel is told.
    pub(in crate::hub::core) fn set_lease_holder(&mut self, holder: Option<PeerId>, cx: &mut Context) {
        let Some(attachment) = &mut self.attachment else { return };
        attachment.lease_holder = holder;
        if let Some(holder) = holder {
            let is_other = |writer: &Writer, _: &Context| matches!(writer, Writer::Client(client) if client.channel.peer != holder);
            self.recall(LossReason::Leased, cx, is_other);
        }
        self.news(cx).has_pace = true;
    }
}
