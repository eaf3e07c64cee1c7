//! Writing MDF as a logger does: the description first, then the records of all kinds as they come. Until its
//! header is rewritten with the totals, it is a valid unfinalised file.

use zerocopy::{FromZeros, IntoBytes};

use super::{
    BlockHeader, ChannelFields, ChannelGroupFields, DATA_FRAME, ERROR_FRAME, FINALISED, HEADER_ADDRESS,
    Identification, REMOTE_FRAME, UNFINALISED, channel, data, undone,
};
use crate::can::log::fields::length_code;
use crate::can::log::write::{Entry, Layout};
use crate::can::{Kind, Timestamp};

/// Each kind of record, by its id less one, and its room for data.
const RECORDS: [(&str, u32); 3] = [(DATA_FRAME, 64), (REMOTE_FRAME, 0), (ERROR_FRAME, 8)];
/// The numbers of a record: their names, and the byte, the bit and the size of each. The time comes before them.
const NUMBERS: [(&str, u32, u8, u32); 9] = [
    ("ID", 8, 0, 32),
    ("BusChannel", 12, 0, 8),
    ("DataLength", 13, 0, 8),
    ("DLC", 14, 0, 4),
    ("IDE", 14, 4, 1),
    ("EDL", 14, 5, 1),
    ("BRS", 14, 6, 1),
    ("ESI", 14, 7, 1),
    ("Dir", 15, 0, 1),
];
const TIME_BYTES: u32 = 8;
const DATA_OFFSET: u32 = 16;

const BUS_EVENT_CHANNEL: u32 = 1 << 10;
/// The group holds bus events, and no signals.
const PLAIN_BUS_EVENT_GROUP: u16 = 6;
/// A source that is a bus, of the type CAN.
const CAN_SOURCE: [u8; 8] = [2, 2, 0, 0, 0, 0, 0, 0];
const SYNCHRONISED_BY_TIME: u8 = 1;
const HISTORY: &str = concat!(
    "<FHcomment xmlns=\"http://www.asam.net/mdf/v4\"><TX>created</TX><tool_id>canhub</tool_id>",
    "<tool_vendor>canhub</tool_vendor><tool_version>",
    env!("CARGO_PKG_VERSION"),
    "</tool_version></FHcomment>"
);

#[derive(Default)]
pub(in crate::can::log) struct Encoder {
    start: Timestamp,
    counts: [u64; RECORDS.len()],
    data_bytes: u64,
}

impl Layout for Encoder {
    fn begin(&mut self, start: Timestamp, out: &mut Vec<u8>) {
        self.start = start;
        out.extend(self.header(false));
    }

    fn has_signed_times(&self) -> bool {
        true
    }

    fn push(&mut self, Entry { offset, channel, frame }: Entry<'_>, out: &mut Vec<u8>) {
        let (index, id) = match frame.kind() {
            Kind::Classic | Kind::Fd => (0, frame.id().value()),
            Kind::Remote => (1, frame.id().value()),
            Kind::Error => (2, frame.word()),
        };
        let flags = [
            frame.id().is_extended(),
            frame.kind() == Kind::Fd,
            frame.bit_rate_switch(),
            frame.error_passive(),
        ];
        let flags = flags.iter().rfold(0, |bits, &flag| bits << 1 | u8::from(flag));
        let bytes = 1 + DATA_OFFSET + RECORDS[index].1;
        let end = out.len() + bytes as usize;
        out.push(index as u8 + 1);
        out.extend((offset as f64 / 1e6).to_le_bytes());
        out.extend(id.to_le_bytes());
        out.extend([channel, frame.data().len() as u8, flags << 4 | length_code(frame), 0]);
        out.extend(frame.data());
        out.resize(end, 0);
        self.counts[index] += 1;
        self.data_bytes += u64::from(bytes);
    }

    fn finish(&mut self, _: &mut Vec<u8>) -> Option<Vec<u8>> {
        Some(self.header(true))
    }
}

impl Encoder {
    /// Everything before the first record.
    fn header(&self, is_final: bool) -> Vec<u8> {
        let identification = Identification {
            magic: if is_final { *FINALISED } else { *UNFINALISED },
            version_text: *b"4.11    ",
            program: *b"canhub  ",
            version: 411.into(),
            undone: if is_final { 0 } else { undone::RECORD_COUNTS | undone::LAST_DATA_LENGTH }.into(),
            ..Identification::new_zeroed()
        };
        let mut file = Builder(identification.as_bytes().to_vec());
        let start = (self.start.as_micros() * 1000).to_le();
        file.block(b"##HD", &[0; 6], [start, 0, 0, 0].as_bytes());
        let comment = file.text(b"##MD", HISTORY);
        let history = file.block(b"##FH", &[0, comment], [start, 0].as_bytes());
        let name = file.text(b"##TX", "CAN");
        let source = file.block(b"##SI", &[name, 0, 0], &CAN_SOURCE);
        let groups =
            (0..RECORDS.len()).rfold(0, |next, index| file.group(index, self.counts[index], source, next));
        let id_bytes = 1;
        let data_group = file.block(b"##DG", &[0, groups, 0, 0], &[id_bytes]);
        let data = file.block(b"##DT", &[], &[]);
        file.set_link(HEADER_ADDRESS, 0, data_group);
        file.set_link(HEADER_ADDRESS, 1, history);
        file.set_link(data_group, 2, data);
        file.set(data + 8, size_of::<BlockHeader>() as u64 + self.data_bytes);
        file.0
    }
}

/// Appends blocks and gives their addresses. A chain is built from its end.
struct Builder(Vec<u8>);

impl Builder {
    fn block(&mut self, id: &[u8; 4], links: &[u64], fields: &[u8]) -> u64 {
        let address = self.0.len();
        let bytes = size_of::<BlockHeader>() + 8 * links.len() + fields.len().next_multiple_of(8);
        let header = BlockHeader {
            id: *id,
            reserved: 0.into(),
            bytes: (bytes as u64).into(),
            links: (links.len() as u64).into(),
        };
        self.0.extend(header.as_bytes());
        self.0.extend(links.iter().flat_map(|link| link.to_le_bytes()));
        self.0.extend(fields);
        self.0.resize(address + bytes, 0);
        address as u64
    }

    fn set(&mut self, address: u64, value: u64) {
        self.0[address as usize..][..8].copy_from_slice(&value.to_le_bytes());
    }

    fn set_link(&mut self, block: u64, index: u64, target: u64) {
        self.set(block + size_of::<BlockHeader>() as u64 + 8 * index, target);
    }

    fn text(&mut self, id: &[u8; 4], text: &str) -> u64 {
        self.block(id, &[], &[text.as_bytes(), &[0]].concat())
    }

    fn channel(&mut self, name: &str, [next, parts, unit]: [u64; 3], fields: ChannelFields) -> u64 {
        let name = self.text(b"##TX", name);
        self.block(b"##CN", &[next, parts, name, 0, 0, 0, unit, 0], fields.as_bytes())
    }

    fn group(&mut self, index: usize, records: u64, source: u64, next: u64) -> u64 {
        let (name, room) = RECORDS[index];
        let mut parts = 0;
        if room > 0 {
            parts = self.channel(
                &format!("{name}.DataBytes"),
                [0; 3],
                place(data::BYTES, DATA_OFFSET, 0, 8 * room),
            );
        }
        for (part, byte, bit, bits) in NUMBERS.into_iter().rev() {
            parts = self.channel(
                &format!("{name}.{part}"),
                [parts, 0, 0],
                place(data::UNSIGNED, byte, bit, bits),
            );
        }
        let whole = place(data::BYTES, TIME_BYTES, 0, 8 * (DATA_OFFSET + room - TIME_BYTES));
        let frame = self.channel(name, [0, parts, 0], whole);
        let master = ChannelFields {
            kind: channel::MASTER,
            synchronisation: SYNCHRONISED_BY_TIME,
            flags: 0.into(),
            ..place(data::FLOAT, 0, 0, 8 * TIME_BYTES)
        };
        let unit = self.text(b"##TX", "s");
        let time = self.channel("Timestamp", [frame, 0, unit], master);
        let fields = ChannelGroupFields {
            record_id: (index as u64 + 1).into(),
            records: records.into(),
            flags: PLAIN_BUS_EVENT_GROUP.into(),
            path_separator: u16::from(b'.').into(),
            data_bytes: (DATA_OFFSET + room).into(),
            ..ChannelGroupFields::new_zeroed()
        };
        let name = self.text(b"##TX", name);
        self.block(b"##CG", &[next, time, name, source, 0, 0], fields.as_bytes())
    }
}

fn place(data_type: u8, byte_offset: u32, bit_offset: u8, bits: u32) -> ChannelFields {
    ChannelFields {
        data_type,
        bit_offset,
        byte_offset: byte_offset.into(),
        bits: bits.into(),
        flags: BUS_EVENT_CHANNEL.into(),
        ..ChannelFields::new_zeroed()
    }
}
