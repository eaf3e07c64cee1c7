//! Upstream's admin list of the keys that the hub has turned away.

use zerocopy::little_endian::{U16, U32};

use super::Text;

codes!(RefusalReason {
    /// No pin or grant names the key.
    NotKnown = 0,
    PinnedToAnother = 1,
});

message!(Rejected = 0x2C, 8, { offset: U16, reserved: [u8; 2] });
entry!(RejectedEntry = 0x2D, 264, {
    role: u8,
    reason: u8,
    reserved: [u8; 2],
    attempts: U32,
    seconds_since: U32,
    /// An agent's name or a client's label.
    name: Text<128>,
    fingerprint: Text<65>,
    origin: Text<56>,
    padding: [u8; 3],
});
