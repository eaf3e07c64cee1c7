//! Noticing a log that ends within a frame. `123#DEAD` states no length, so only earlier frames can show that.

use crate::can::{Frame, Id};

/// One for each standard id. Extended ids share them.
const SLOTS: usize = 2048;

/// The length that each id had last.
pub(super) struct Lengths(Vec<Option<(Id, usize)>>);

impl Lengths {
    pub(super) fn new() -> Self {
        Self(vec![None; SLOTS])
    }

    /// Notes the frame, and tells whether the last one with its id was longer.
    pub(super) fn has_shrunk(&mut self, frame: &Frame) -> bool {
        let (id, length) = (frame.id(), frame.length());
        // A prime spreads J1939's ids, whose low bits are only the sender.
        let slot = if id.is_extended() { id.value() % 2039 } else { id.value() };
        let last = self.0[slot as usize % SLOTS].replace((id, length));
        last.is_some_and(|last| last.0 == id && last.1 > length)
    }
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
