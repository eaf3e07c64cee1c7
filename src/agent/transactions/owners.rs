//! Keeping steps that were held up on their way from running after their owner has gone.
//!
//! When a stalled link recovers, steps arrive first, and the abort that was sent long ago some packets later.
//! So after a late step nothing is begun until the hub has answered a question, behind any such abort.

use std::time::{Duration, Instant};

use crate::wire::Message;
use crate::wire::transaction::OwnerCheck;

/// An answer that takes longer than this may have been held up in its turn.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Owners {
    /// When the hub last vouched for them, in its own time. Other hubs never do.
    vouched_at: Option<u64>,
    asked_at: Option<Instant>,
}

impl Owners {
    pub(super) fn are_certain(&self) -> bool {
        self.asked_at.is_none()
    }

    pub(super) fn handle_check(&mut self, check: OwnerCheck, now: Instant, out: &mut Vec<u8>) {
        self.vouched_at = Some(check.hub_time.get());
        if check.is_answer != 0 && self.asked_at.take().is_some_and(|asked_at| now > asked_at + ANSWER_LIMIT)
        {
            self.ask(now, out);
        }
    }

    /// Work has come from the hub. `is_stale` judges a time of the hub's.
    pub(super) fn handle_work(
        &mut self,
        is_stale: impl FnOnce(u64) -> bool,
        now: Instant,
        out: &mut Vec<u8>,
    ) {
        if self.are_certain() && self.vouched_at.is_some_and(is_stale) {
            self.ask(now, out);
        }
    }

    fn ask(&mut self, now: Instant, out: &mut Vec<u8>) {
        OwnerCheck::default().encode(out);
        self.asked_at = Some(now);
    }
}
