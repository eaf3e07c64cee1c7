//! Replies that hold one page of a table.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{HEADER_BYTES, MAX_MESSAGE_BYTES, Malformed, decode_with_rest, encode};

pub(crate) const MAX_PAGE_ENTRIES: usize = 16;
const MORE: u8 = 1;

layout!(PageHead, 4, { count: u8, flags: u8, reserved: [u8; 2] });

/// One row of a table.
pub(crate) trait Entry: FromBytes + IntoBytes + Immutable + Sized {
    /// The type byte of the reply that carries these rows.
    const REPLY_KIND: u8;
}

/// How many rows a page holds.
pub(crate) fn page_room<E: Entry>() -> usize {
    ((MAX_MESSAGE_BYTES - HEADER_BYTES - size_of::<PageHead>()) / size_of::<E>()).min(MAX_PAGE_ENTRIES)
}

/// Appends a reply with as many of `rows` as fit, which says whether more follow.
pub(crate) fn encode_page<E: Entry>(rows: impl Iterator<Item = E>, out: &mut Vec<u8>) {
    encode_short_page(rows, MAX_PAGE_ENTRIES, out);
}

/// The same with `most` rows at most.
pub(crate) fn encode_short_page<E: Entry>(mut rows: impl Iterator<Item = E>, most: usize, out: &mut Vec<u8>) {
    let entries: Vec<E> = rows.by_ref().take(page_room::<E>().min(most)).collect();
    let flags = if rows.next().is_some() { MORE } else { 0 };
    let head = PageHead { count: entries.len() as u8, flags, reserved: [0; 2] };
    encode(E::REPLY_KIND, 0, &[head.as_bytes(), entries.as_bytes()], out);
}

/// The rows of a reply, and whether more follow.
pub(crate) fn decode_page<E: Entry>(message: &[u8]) -> Result<(&[E], bool), Malformed> {
    let (head, rest) = decode_with_rest::<PageHead>(message)?;
    let (entries, _) = <[E]>::ref_from_prefix_with_elems(rest, head.count.into())
        .map_err(|_| Malformed { kind: E::REPLY_KIND, reason: "fewer rows than it counts" })?;
    // An empty page that promised more would be asked for again and again.
    Ok((entries, head.flags & MORE != 0 && !entries.is_empty()))
}
