//! A frame on its way from the hub to a bus.

use std::time::Instant;

use crate::can::Frame;
use crate::wire::{Origin, Route};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    Lossy {
        expires: Instant,
    },
    Reliable,
    /// It is with the kernel, and its writer can no longer be named.
    Disowned,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Injection {
    pub frame: Frame,
    /// Goes back on the echo.
    pub route: Route,
    pub delivery: Delivery,
}

impl Injection {
    pub(super) fn is_reliable(&self) -> bool {
        self.delivery == Delivery::Reliable
    }

    pub(super) fn expires(&self) -> Option<Instant> {
        if let Delivery::Lossy { expires } = self.delivery { Some(expires) } else { None }
    }

    pub(super) fn is_stale(&self, now: Instant) -> bool {
        self.expires().is_some_and(|expires| now > expires)
    }

    /// Forgets the writer. The bridged flag stays, or the echo would be bridged again.
    pub(super) fn disown(&mut self) {
        self.route = Route::new(self.route.is_bridged(), false, Origin::NONE);
        self.delivery = Delivery::Disowned;
    }
}
