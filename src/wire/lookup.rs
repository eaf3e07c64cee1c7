//! Finding buses on a large hub. These go only to a peer that has announced `capability::LOOKUP`.

use zerocopy::little_endian::{U16, U32};

use super::control::{decode_with_filters, encode_with_filters};
use super::{BusName, HEADER_BYTES, Malformed, Text, decode_with_rest};
use crate::can::Filter;

message!(
    /// OPEN with the bus's name in place of its number; `count` filters follow. OPEN_ACK answers it.
    ///
    /// Unless `every_millis` is 0, the channel needs only one frame of each id in that time.
    OpenNamed = 0x70, 156, { flags: u8, count: u8, reserved: [u8; 2], every_millis: U32, agent: Text<128>, interface: Text<16> }
);

impl OpenNamed {
    pub(crate) fn encode_with(
        bus: &BusName,
        flags: u8,
        filters: &[Filter],
        every_millis: u32,
        out: &mut Vec<u8>,
    ) {
        let every_millis = every_millis.into();
        let (agent, interface) = (Text::new(bus.agent()), Text::new(bus.interface()));
        encode_with_filters(
            |count| Self { flags, count, reserved: [0; 2], every_millis, agent, interface },
            filters,
            out,
        );
    }

    pub(crate) fn decode_with(message: &[u8]) -> Result<(Self, Vec<Filter>), Malformed> {
        decode_with_filters(message, |head: &Self| head.count)
    }
}

message!(
    /// A bus whose refusal was marked `OpenAck::WATCHED` is worth asking for again. Empty names stand for every bus.
    Retry = 0x71, 148, { agent: Text<128>, interface: Text<16> }
);

message!(
    /// Asks for up to `pages` replies to LIST, from the bus numbered `first` on. Buses that leave shift nothing.
    ListFrom = 0x72, 12, { first: U32, pages: u8, reserved: [u8; 3] }
);

impl ListFrom {
    pub(crate) const MAX_PAGES: u8 = 64;
}

layout!(
    /// How every request for a page of an admin table begins. Other programs leave `high` unused.
    PageOffset, 4, { low: U16, high: U16 }
);

impl PageOffset {
    pub(crate) const TOO_MANY_ROWS: &str =
        "this hub can list only the first 65,536 rows; upgrade it to see the rest";

    /// Writes both halves into an encoded request.
    pub(crate) fn set(request: &mut [u8], offset: usize) {
        if let Some(field) = request.get_mut(HEADER_BYTES..).and_then(<[u8]>::first_chunk_mut) {
            *field = (offset as u32).to_le_bytes();
        }
    }

    pub(crate) fn decode(message: &[u8], has_high: bool) -> Result<usize, Malformed> {
        let (Self { low, high }, _) = decode_with_rest(message)?;
        Ok(usize::from(low.get()) | if has_high { usize::from(high.get()) << 16 } else { 0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Message;

    #[test]
    fn the_layouts_are_as_documented() {
        let mut out = Vec::new();
        ListFrom { first: 0x0102_0304.into(), pages: 64, reserved: [0; 3] }.encode(&mut out);
        assert_eq!(out, [0x72, 0, 8, 0, 4, 3, 2, 1, 64, 0, 0, 0]);
        out.clear();
        OpenNamed::encode_with(&"a/i".parse().unwrap(), 6, &[Filter::new(1, 2)], 258, &mut out);
        assert_eq!(out[8..12], [2, 1, 0, 0]);
        assert_eq!((&out[..6], out[12], out[140]), (&[0x70, 0, 160, 0, 6, 1][..], b'a', b'i'));
        assert_eq!(out[156..], [1, 0, 0, 0, 2, 0, 0, 0]);
    }

    #[test]
    fn the_high_half_of_an_offset_counts_only_for_a_peer_that_uses_it() {
        let request = [0x20, 0, 4, 0, 5, 0, 1, 0];
        assert_eq!([true, false].map(|has_high| PageOffset::decode(&request, has_high)), [Ok(65_541), Ok(5)]);
    }
}
