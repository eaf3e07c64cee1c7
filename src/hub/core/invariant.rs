//! Lookups that cannot fail while the core's tables agree with each other.

use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering};

/// Of the whole process, so that counting borrows nothing.
static BROKEN: AtomicU64 = AtomicU64::new(0);

pub(super) fn broken_count() -> u64 {
    BROKEN.load(Ordering::Relaxed)
}

pub(super) trait Required: Sized {
    /// `None` is a bug in the hub. It is counted and fails a debug build; a release build goes on routing.
    fn required(self) -> Self;
}

impl<T> Required for Option<T> {
    #[inline]
    #[track_caller]
    fn required(self) -> Self {
        if self.is_none() {
            note_broken(Location::caller());
        }
        self
    }
}

#[cold]
fn note_broken(place: &Location<'_>) {
    let count = BROKEN.fetch_add(1, Ordering::Relaxed) + 1;
    if count.is_power_of_two() {
        log::error!("the hub's tables disagree at {place}, {count} times so far; please report this bug");
    }
    debug_assert!(false, "the hub's tables disagree at {place}");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broken_invariant_is_counted_and_fails_a_debug_build() {
        let before = broken_count();
        let has_panicked = std::panic::catch_unwind(|| None::<u8>.required()).is_err();
        assert_eq!((has_panicked, broken_count() > before), (cfg!(debug_assertions), true));
    }
}
