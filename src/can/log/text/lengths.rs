//! Noticing a log that ends within a frame. `123#DEAD` states no length, so only earlier frames can show that.

use crate::can::{Frame, Id};

/// One for each standard id. Extended ids share them.
const SLOTS: usize = 2048;

/// The length that each id had last.
pub(super) struct Lengths(Vec<Option<(Id, u8)>>);

impl Lengths {
    pub(super) fn new() -> Self {
        Self(vec![None; SLOTS])
    }

    /// It reads nothing, so that a frame never waits for a slot that is not in the cache.
    pub(super) fn note(&mut self, frame: &Frame) {
        self.0[slot(frame.id())] = Some((frame.id(), frame.length() as u8));
    }

    /// Whether the last frame noted with its id was longer.
    pub(super) fn has_shrunk(&self, frame: &Frame) -> bool {
        self.0[slot(frame.id())]
            .is_some_and(|(id, length)| id == frame.id() && usize::from(length) > frame.length())
    }
}

fn slot(id: Id) -> usize {
    // A prime spreads J1939's ids, whose low bits are only the sender.
    let slot = if id.is_extended() { id.value() % 2039 } else { id.value() };
    slot as usize % SLOTS
}

#[cfg(test)]
mod tests {
    use crate::can::log::tests::warnings;

    #[test]
    fn a_last_frame_that_looks_cut_short_is_warned_of() {
        let after =
            |last: &str| warnings(&format!("(1.0) can0 123#DEADBEEF\n(1.1) can0 124#01\n(1.2) can0 {last}"));
        assert!(after("123#DEAD").contains("may be cut short"));
        for whole in ["123#DEAD\n", "123#DEADBEEF", "125#DEAD", "123#R", "123#DEAD R"] {
            assert_eq!(after(whole), "", "{whole}");
        }
    }
}
