//! A metered agent's frames in compact blocks, on its control stream. Only with `capability::METERED`.

use std::time::Duration;

use zerocopy::IntoBytes;
use zerocopy::little_endian::{U16, U32};

use super::{Channel, HEADER_BYTES, Malformed, Message, Route};

/// How often a metered agent asks the time and reports its traffic. An answer may take 7 s, so a dead hub shows
/// within 10.
pub(crate) const METERED_PERIOD: Duration = Duration::from_secs(2);
/// The same while nobody uses its buses.
pub(crate) const QUIET_PERIOD: Duration = Duration::from_secs(25);

message!(
    /// Followed by a block of `can::block`. Each channel's blocks build on those before them.
    BlockHead = 0x84, 10, {
        channel: Channel,
        /// The route flags of all its frames.
        route: u8,
        /// The latest that the hub's time can have been when it was made, in milliseconds, wrapping.
        made_at: U32,
    }
);

impl BlockHead {
    pub(crate) const BYTES: usize = HEADER_BYTES + size_of::<Self>();
    /// A block's frames, as FRAME messages, are at most this many times as long as its own message.
    pub(crate) const MAX_EXPANSION: usize = 32;

    pub(crate) fn new(channel: Channel, route: Route, hub_time: u64) -> Self {
        Self { channel, route: route.into(), made_at: ((hub_time / 1000) as u32).into() }
    }

    /// How much longer it has been on its way than the path takes at best.
    pub(crate) fn lateness(self, hub_time: u64) -> Duration {
        let millis = ((hub_time / 1000) as u32).wrapping_sub(self.made_at.get()) as i32;
        Duration::from_millis(millis.max(0) as u64)
    }

    pub(crate) fn encode_with(&self, block: &[u8], out: &mut Vec<u8>) {
        super::encode(Self::KIND, 0, &[self.as_bytes(), block], out);
    }

    pub(crate) fn split(message: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        super::decode_with_rest(message)
    }
}

message!(
    /// The hub has routed blocks of this weight since its last receipt, the last of them this late.
    Receipt = 0x85, 8, { weight: U16, lateness_millis: U16 }
);

impl Receipt {
    /// The hub sends one whenever it owes this much.
    pub(crate) const EVERY: usize = 1024;
    /// An agent begins no block while it awaits receipts for this much.
    pub(crate) const MAX_WINDOW: usize = 60 << 10;

    /// A block weighs its message and about a packet's headers.
    pub(crate) fn weight_of(message_bytes: usize) -> usize {
        message_bytes + 64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Origin;

    #[test]
    fn the_layouts_are_as_documented() {
        let (head, mut bytes) =
            (BlockHead::new(Channel(3), Route::new(false, true, Origin(1)), 258_999), Vec::new());
        head.encode_with(&[0xAA, 0xBB], &mut bytes);
        assert_eq!(BlockHead::split(&bytes), Ok((head, &[0xAA, 0xBB][..])));
        Receipt { weight: 1024.into(), lateness_millis: 7.into() }.encode(&mut bytes);
        assert_eq!(hex::encode(bytes), "84000800030602010000aabb8500040000040700");
    }

    #[test]
    fn lateness_survives_the_wrap_and_is_never_negative() {
        let head = BlockHead::new(Channel(0), Route::default(), (u64::from(u32::MAX) - 5) * 1000);
        let lateness =
            [-20, 30].map(|millis| head.lateness(((i64::from(u32::MAX) - 5 + millis) * 1000) as u64));
        assert_eq!(lateness, [Duration::ZERO, Duration::from_millis(30)]);
    }
}
