//! What the server says, to the byte and the space that clients depend on.

use std::fmt;
use std::io::Write;

use crate::can::{Frame, Kind, Timestamp};

/// Reports are dropped while this much waits for a client. It holds the first quarter second of a full bus.
const MAX_REPORT_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Output {
    pub bytes: Vec<u8>,
    /// Reports that found no room.
    pub dropped: u64,
}

impl Output {
    /// A reply, which is never dropped.
    pub(super) fn reply(&mut self, text: impl fmt::Display) {
        write!(self.bytes, "< {text} >").expect("writing to memory cannot fail");
    }

    /// Whether the client has left so many replies unread that its commands must wait.
    pub(super) fn is_clogged(&self) -> bool {
        self.bytes.len() > 2 * MAX_REPORT_BYTES
    }

    pub(super) fn report(&mut self, text: fmt::Arguments<'_>) {
        if self.bytes.len() < MAX_REPORT_BYTES { self.reply(text) } else { self.dropped += 1 }
    }

    /// The protocol has no form for a remote frame.
    pub(super) fn raw_frame(&mut self, frame: &Frame, time: Timestamp) {
        let (id, data) = (frame.id(), Hex(frame.data(), ""));
        match frame.kind() {
            Kind::Classic => self.report(format_args!("frame {id} {time} {data}")),
            Kind::Fd => self.report(format_args!("fdframe {id} {time} {data}")),
            Kind::Error => self.report(format_args!("error {:03X} {time}", id.value())),
            Kind::Remote => {}
        }
    }

    pub(super) fn bcm_frame(&mut self, frame: &Frame, time: Timestamp) {
        self.report(format_args!("frame {} {time} {}", frame.id(), Hex(frame.data(), " ")));
    }

    pub(super) fn pdu(&mut self, message: &[u8], time: Timestamp) {
        self.report(format_args!("pdu {time} {}", Hex(message, "")));
    }
}

/// Bytes, and what follows each.
struct Hex<'a>(&'a [u8], &'a str);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(out, "{byte:02X}{}", self.1))
    }
}
