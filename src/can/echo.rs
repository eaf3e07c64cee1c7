//! Matching an echo to the frame that was sent. Nothing but its content tells which frame that was.

use std::collections::VecDeque;

use super::Frame;

impl Frame {
    /// Whether this can be the echo of `sent`. A controller may set or omit BRS and ESI, so they do not count.
    pub(crate) fn is_echo_of(&self, sent: &Frame) -> bool {
        (self.id(), self.kind(), self.payload()) == (sent.id(), sent.kind(), sent.payload())
    }
}

/// Removes the oldest entry of `awaited` whose frame `echo` confirms.
///
/// The owner must also remove entries whose echo is overdue, or each would take the echo of a later equal frame.
pub(crate) fn take_echoed<T>(
    awaited: &mut VecDeque<T>,
    echo: &Frame,
    frame_of: impl Fn(&T) -> &Frame,
) -> Option<T> {
    let place = awaited.iter().position(|entry| echo.is_echo_of(frame_of(entry)))?;
    awaited.remove(place)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(text: &str) -> Frame {
        text.parse().unwrap()
    }

    #[test]
    fn only_the_fd_flags_may_differ() {
        assert!(frame("123##301").is_echo_of(&frame("123##001")));
        for other in ["123##000", "123#01", "123#R1", "123#0000", "00000123#00", "124#00"] {
            assert!(!frame(other).is_echo_of(&frame("123#00")), "{other}");
        }
    }

    #[test]
    fn the_oldest_equal_frame_is_taken() {
        let mut awaited = VecDeque::from([(frame("100#"), 1), (frame("200#"), 2), (frame("200#"), 3)]);
        let mut take = |echo| take_echoed(&mut awaited, &frame(echo), |entry| &entry.0).map(|entry| entry.1);
        assert_eq!(["200#", "300#", "200#", "200#"].map(&mut take), [Some(2), None, Some(3), None]);
    }
}
