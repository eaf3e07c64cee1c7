//! Ours: ISO-TP sockets in the agent, between peers with `capability::ISOTP_SOCKETS`.
//!
//! A transaction reports only the first 64 bytes of an answer, and only when it fails. A socket passes on
//! every message whole, as it comes. Whoever opens one picks its number, so data can follow at once, and the
//! hub translates channel and number. All goes on the control stream.

use zerocopy::IntoBytes;
use zerocopy::little_endian::{U16, U32, U64};

use super::addressing::{Addressing, id_from};
use super::transaction::{AbortReason, BeginStatus, TransactionId};
use super::{Channel, Malformed, Message, flags};
use crate::can::Timestamp;
use crate::can::isotp::{Config, MAX_MESSAGE_BYTES, Options};

/// How many bytes of ISOTP_DATA, headers included, may be on their way to the bus or wait in the agent.
pub(crate) const SOCKET_WINDOW_BYTES: u32 = 16 << 10;
pub(crate) const MAX_SOCKETS_PER_BUS: usize = 32;
/// The longest message takes two.
const PIECE_BYTES: usize = 2048;

message!(SocketOpen = 0x90, 28, {
    channel: Channel,
    flags: u8,
    id: TransactionId,
    send_id: U32,
    receive_id: U32,
    addressing: Addressing,
    max_waits: u8,
    required_padding: u8,
    reserved: [u8; 3],
});

impl SocketOpen {
    const HEARS_FD: u8 = 1;
    const HALF_DUPLEX: u8 = 1 << 1;
    const OVERRIDE_SEPARATION: u8 = 1 << 2;
    const ENFORCE_SEPARATION: u8 = 1 << 3;
    const REQUIRE_PADDED: u8 = 1 << 4;
    const REQUIRE_UNPADDED: u8 = 1 << 5;
    const CHECK_PADDING: u8 = 1 << 6;

    /// A socket that only listens has no use for the agent, and no flag here.
    pub(crate) fn new(channel: Channel, id: TransactionId, config: &Config) -> Self {
        let options = &config.options;
        Self {
            channel,
            flags: flags(&[
                (options.hears_fd, Self::HEARS_FD),
                (options.half_duplex, Self::HALF_DUPLEX),
                (options.override_separation, Self::OVERRIDE_SEPARATION),
                (options.enforce_separation, Self::ENFORCE_SEPARATION),
                (options.require_padded == Some(true), Self::REQUIRE_PADDED),
                (options.require_padded == Some(false), Self::REQUIRE_UNPADDED),
                (options.require_padding.is_some(), Self::CHECK_PADDING),
            ]),
            id,
            send_id: config.send_id.word().into(),
            receive_id: config.receive_id.word().into(),
            addressing: Addressing::new(options),
            max_waits: options.max_waits,
            required_padding: options.require_padding.unwrap_or_default(),
            reserved: [0; 3],
        }
    }

    pub(crate) fn to_config(self) -> Option<Config> {
        let has = |flag| self.flags & flag != 0;
        let options = Options {
            hears_fd: has(Self::HEARS_FD),
            half_duplex: has(Self::HALF_DUPLEX),
            override_separation: has(Self::OVERRIDE_SEPARATION),
            enforce_separation: has(Self::ENFORCE_SEPARATION),
            require_padded: has(Self::REQUIRE_PADDED | Self::REQUIRE_UNPADDED)
                .then_some(has(Self::REQUIRE_PADDED)),
            require_padding: has(Self::CHECK_PADDING).then_some(self.required_padding),
            max_waits: self.max_waits,
            ..self.addressing.to_options()?
        };
        Some(Config { send_id: id_from(self.send_id)?, receive_id: id_from(self.receive_id)?, options })
    }
}

message!(
    /// The fixed part of ISOTP_DATA; a message or a piece of one follows it.
    SocketData = 0x91, 16, {
        channel: Channel,
        is_continued: u8,
        id: TransactionId,
        /// From the agent: when the last frame was on the bus.
        time: U64,
    }
);

impl SocketData {
    /// What a message of `length` bytes counts against the window.
    pub(crate) fn size(length: usize) -> u32 {
        (length + length.div_ceil(PIECE_BYTES) * (super::HEADER_BYTES + size_of::<Self>())) as u32
    }

    pub(crate) fn encode_with(
        channel: Channel,
        id: TransactionId,
        time: Timestamp,
        data: &[u8],
        out: &mut Vec<u8>,
    ) {
        let mut pieces = data.chunks(PIECE_BYTES).peekable();
        while let Some(piece) = pieces.next() {
            let head = Self {
                channel,
                is_continued: pieces.peek().is_some().into(),
                id,
                time: time.as_micros().into(),
            };
            super::encode(Self::KIND, 0, &[head.as_bytes(), piece], out);
        }
    }

    /// Adds a piece to `partial`. Gives the message that it completes, and its time.
    pub(crate) fn assemble(
        message: &[u8],
        partial: &mut Vec<u8>,
    ) -> Result<Option<(Vec<u8>, Timestamp)>, Malformed> {
        let (head, piece) = super::decode_with_rest::<Self>(message)?;
        if piece.is_empty() || partial.len() + piece.len() > MAX_MESSAGE_BYTES {
            return Err(Malformed { kind: Self::KIND, reason: "not 1 to 4,095 bytes" });
        }
        partial.extend(piece);
        Ok((head.is_continued == 0)
            .then(|| (std::mem::take(partial), Timestamp::from_micros(head.time.get()))))
    }
}

/// What the agent, or the hub in its place, says of a socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SocketNews {
    Opened,
    /// It was never open, and none of its messages was sent.
    Refused(BeginStatus),
    /// The oldest message has been on the bus, or has failed. Its bytes leave the window.
    Sent {
        result: Result<(), AbortReason>,
        bytes: u16,
    },
    /// A message has been coming in for a while. It, or `ReceiveFailed`, will follow.
    Receiving,
    ReceiveFailed(AbortReason),
    /// The messages that have no `Sent` were dropped.
    Closed(AbortReason),
    /// From the hub: it is refused or closed, because another client has a lease.
    Leased,
}

message!(SocketReport = 0x92, 12, { channel: Channel, news: u8, id: TransactionId, code: u8, reserved: u8, bytes: U16 });

impl SocketReport {
    pub(crate) fn new(channel: Channel, id: TransactionId, news: SocketNews) -> Self {
        let (news, code, bytes) = match news {
            SocketNews::Opened => (0, 0, 0),
            SocketNews::Refused(status) => (1, status.into(), 0),
            SocketNews::Sent { result, bytes } => (2, result.err().map_or(0, |reason| reason as u8), bytes),
            SocketNews::Receiving => (3, 0, 0),
            SocketNews::ReceiveFailed(reason) => (4, reason as u8, 0),
            SocketNews::Closed(reason) => (5, reason as u8, 0),
            SocketNews::Leased => (6, 0, 0),
        };
        Self { channel, news, id, code, reserved: 0, bytes: bytes.into() }
    }

    /// `None` for news that a later program has added.
    pub(crate) fn news(&self) -> Option<SocketNews> {
        let reason = AbortReason::from_code(self.code);
        Some(match self.news {
            0 => SocketNews::Opened,
            1 => SocketNews::Refused(BeginStatus::from_code(self.code).unwrap_or(BeginStatus::Invalid)),
            2 => SocketNews::Sent {
                result: if self.code == 0 { Ok(()) } else { Err(reason) },
                bytes: self.bytes.get(),
            },
            3 => SocketNews::Receiving,
            4 => SocketNews::ReceiveFailed(reason),
            5 => SocketNews::Closed(reason),
            6 => SocketNews::Leased,
            _ => return None,
        })
    }
}

message!(
    /// Stops a socket at once, even within a message. It has no answer.
    SocketClose = 0x93, 8, { channel: Channel, reserved: u8, id: TransactionId }
);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::Id;
    use crate::can::isotp::Fd;
    use crate::wire::messages;

    const CHANNEL: Channel = Channel(3);
    const ID: TransactionId = TransactionId::new(0x1234);

    fn hex_of(message: &impl Message) -> String {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        hex::encode(bytes)
    }

    #[test]
    fn every_option_reaches_the_agent() {
        let options = Options {
            block_size: 8,
            separation: 0xF5,
            override_separation: true,
            enforce_separation: true,
            max_waits: 9,
            send_address: Some(0x10),
            receive_address: Some(0xF1),
            send_padding: Some(0xAA),
            require_padded: Some(false),
            require_padding: Some(0x55),
            listen_only: false,
            half_duplex: true,
            fd: Fd::new(32, true),
            hears_fd: true,
        };
        let (send_id, receive_id) = (Id::standard(0x7E0).unwrap(), Id::extended(0x18DA_F110).unwrap());
        let config = Config { send_id, receive_id, options };
        let open = SocketOpen::new(CHANNEL, ID, &config);
        assert_eq!(hex_of(&open), "90001800036f3412e007000010f1da980f10f1aa2008f50955000000");
        assert_eq!(open.to_config(), Some(config));
        assert_eq!(SocketOpen { send_id: 0x800.into(), ..open }.to_config(), None);
    }

    #[test]
    fn the_longest_message_goes_in_two_pieces_and_no_longer_one_is_taken() {
        let (mut bytes, mut partial, time) = (Vec::new(), Vec::new(), Timestamp::from_micros(5));
        SocketData::encode_with(CHANNEL, ID, time, &[0x3E, 0], &mut bytes);
        assert_eq!(hex::encode(std::mem::take(&mut bytes)), "91000e000300341205000000000000003e00");
        SocketData::encode_with(CHANNEL, ID, time, &[7; 4095], &mut bytes);
        assert_eq!(bytes.len() as u32, SocketData::size(4095));
        let pieces: Vec<&[u8]> = messages(&bytes).collect();
        assert_eq!(SocketData::assemble(pieces[0], &mut partial), Ok(None));
        assert!(SocketData::assemble(pieces[0], &mut partial).is_err());
        assert_eq!(SocketData::assemble(pieces[1], &mut partial), Ok(Some((vec![7; 4095], time))));
    }

    #[test]
    fn news_have_their_bytes() {
        for (news, tail) in [
            (SocketNews::Opened, "00341200000000"),
            (SocketNews::Refused(BeginStatus::Unsupported), "01341203000000"),
            (SocketNews::Sent { result: Ok(()), bytes: 18 }, "02341200001200"),
            (SocketNews::Sent { result: Err(AbortReason::Overflow), bytes: 4127 }, "0234120c001f10"),
            (SocketNews::Receiving, "03341200000000"),
            (SocketNews::ReceiveFailed(AbortReason::SequenceError), "0434120d000000"),
            (SocketNews::Closed(AbortReason::Cancelled), "05341205000000"),
            (SocketNews::Leased, "06341200000000"),
        ] {
            let report = SocketReport::new(CHANNEL, ID, news);
            assert_eq!((hex_of(&report), report.news()), (format!("9200080003{tail}"), Some(news)));
        }
        assert_eq!(hex_of(&SocketClose { channel: CHANNEL, reserved: 0, id: ID }), "9300040003003412");
    }
}
