//! What a client may say.

use std::str::SplitAsciiWhitespace;
use std::time::Duration;

use crate::can::interface::InterfaceSettings;
use crate::can::isotp::{Config, Options};
use crate::can::{ERROR_FLAG, EXTENDED_FLAG, Frame, Id, REMOTE_FLAG};

const MAX_MULTIPLEX_GROUPS: usize = 257;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Bcm,
    Raw,
    Control,
    IsoTp,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Command<'a> {
    Open(&'a str),
    /// Bit timing or controller modes for the named bus, unless the numbers are wrong.
    Configure(&'a str, Option<InterfaceSettings>),
    Echo,
    Switch(Mode),
    Send(Frame),
    Add(Duration, Frame),
    Update(Frame),
    Delete(Id),
    Subscribe(Duration, Id, Interest),
    Unsubscribe(Id),
    Statistics(Duration),
    IsoTpConfigure(Config),
    SendPdu(Vec<u8>),
}

/// Which frames of an id a client wants. Masks cover the 8 data bytes, the first of them highest.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Interest {
    All,
    /// A frame belongs to the first of `masks` that it equals under `selector`, and is wanted if it
    /// differs, under that mask, from the last that did.
    Changes {
        selector: u64,
        masks: Vec<u64>,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Error {
    Unknown,
    Arguments,
}

impl<'a> Command<'a> {
    /// Parses what stands between `<` and `>`.
    pub(super) fn parse(text: &'a str) -> Result<Self, Error> {
        let mut words =
            Arguments { words: text.split_ascii_whitespace(), has_empty_data: text.ends_with("  ") };
        let command = match words.next().ok_or(Error::Unknown)? {
            "open" => words.next().map(Self::Open),
            "echo" => Some(Self::Echo),
            "bcmmode" => Some(Self::Switch(Mode::Bcm)),
            "rawmode" => Some(Self::Switch(Mode::Raw)),
            "controlmode" => Some(Self::Switch(Mode::Control)),
            "isotpmode" => Some(Self::Switch(Mode::IsoTp)),
            "send" => words.frame(false).map(Self::Send),
            "sendfd" => words.frame(true).map(Self::Send),
            "add" => words.interval().and_then(|interval| Some(Self::Add(interval, words.frame(false)?))),
            "update" => words.frame(false).map(Self::Update),
            "delete" => words.id().map(Self::Delete),
            "subscribe" => words.subscription(|_| Some(Interest::All)),
            "filter" => words.subscription(Arguments::filter),
            "muxfilter" => words.subscription(Arguments::multiplex_filter),
            "unsubscribe" => words.id().map(Self::Unsubscribe),
            "statistics" => {
                words.decimal().map(|millis| Self::Statistics(Duration::from_millis(millis.into())))
            }
            "isotpconf" => words.isotp().map(Self::IsoTpConfigure),
            "sendpdu" => words.next().and_then(|digits| hex::decode(digits).ok()).map(Self::SendPdu),
            name => {
                let change = match words.next() {
                    Some("B") => words.timing(),
                    Some("C") => words.modes(),
                    _ => return Err(Error::Unknown),
                };
                return Ok(Self::Configure(name, change.filter(|_| words.next().is_none())));
            }
        };
        command.filter(|_| words.next().is_none()).ok_or(Error::Arguments)
    }
}

/// The data bytes of a frame as the masks of `Interest` see them.
pub(super) fn data_word(data: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| data.get(index).copied().unwrap_or(0)))
}

/// A hex number of `bits` bits. SavvyCAN writes one whose top bit is set as negative, or sign-extended.
fn wrapped(text: &str, bits: u32) -> Option<u32> {
    let value = i128::from_str_radix(text, 16).ok().filter(|_| text.trim_start_matches('-').len() <= 16)?;
    let value = if text.len() == 16 { i128::from(value as i64) } else { value };
    let value = if text.len() == 8 && bits < 32 { i128::from(value as i32) } else { value };
    (-(1 << (bits - 1))..1 << bits).contains(&value).then_some((value & ((1 << bits) - 1)) as u32)
}

struct Arguments<'a> {
    words: SplitAsciiWhitespace<'a>,
    /// Whether two spaces end the command, as when python-can has no bytes to put between them.
    has_empty_data: bool,
}

impl<'a> Arguments<'a> {
    fn next(&mut self) -> Option<&'a str> {
        self.words.next()
    }

    fn decimal(&mut self) -> Option<u32> {
        self.next()?.parse().ok()
    }

    fn decimals<const N: usize>(&mut self) -> Option<[u32; N]> {
        (0..N).map(|_| self.decimal()).collect::<Option<Vec<u32>>>()?.try_into().ok()
    }

    /// `BITRATE SAMPLE_POINT TQ PROP_SEG PHASE_SEG1 PHASE_SEG2 SJW BRP`, where 0 is "not given".
    fn timing(&mut self) -> Option<InterfaceSettings> {
        let [bitrate, sample_point, parts @ ..] = self.decimals::<8>()?;
        Some(InterfaceSettings {
            bitrate: Some(bitrate).filter(|&rate| rate > 0),
            sample_point: Some(u16::try_from(sample_point).ok()?).filter(|&point| point > 0),
            bit_timing: (parts != [0; 6]).then(|| parts.into()),
            ..InterfaceSettings::default()
        })
    }

    /// `LISTEN_ONLY LOOPBACK THREE_SAMPLES`, each 0 or 1.
    fn modes(&mut self) -> Option<InterfaceSettings> {
        use crate::can::interface::Mode::{ListenOnly, Loopback, TripleSampling};
        let mut change = InterfaceSettings::default();
        for (mode, value) in [ListenOnly, Loopback, TripleSampling].into_iter().zip(self.decimals::<3>()?) {
            change.modes.set(mode, (value <= 1).then_some(value == 1)?);
        }
        Some(change)
    }

    fn interval(&mut self) -> Option<Duration> {
        Some(Duration::from_secs(self.decimal()?.into()) + Duration::from_micros(self.decimal()?.into()))
    }

    /// SocketCAN's identifier word, without the error flag, which no client may set.
    fn word(&mut self) -> Option<u32> {
        let text = self.next()?;
        let word = wrapped(text, 32).filter(|word| word & ERROR_FLAG == 0)?;
        Some(if text.len() == 8 { word | EXTENDED_FLAG } else { word })
    }

    fn id(&mut self) -> Option<Id> {
        let word = self.word()?;
        Id::new(word & !(EXTENDED_FLAG | REMOTE_FLAG), word & EXTENDED_FLAG != 0).ok()
    }

    /// All that is left.
    fn bytes(&mut self) -> Option<Vec<u8>> {
        self.words.by_ref().map(|text| wrapped(text, 8).map(|byte| byte as u8)).collect()
    }

    /// `ID LENGTH BYTE...`. python-can writes the length in hex, and no bytes for a remote frame.
    fn frame(&mut self, fd: bool) -> Option<Frame> {
        let (word, length, data) = (self.word()?, self.next()?, self.bytes()?);
        if [10, 16].iter().any(|&radix| usize::from_str_radix(length, radix) == Ok(data.len())) {
            return Frame::from_word(word, fd || data.len() > 8, &data).ok();
        }
        let is_remote = data.is_empty() && (self.has_empty_data || word & REMOTE_FLAG != 0);
        let asked = [0; 8].get(..length.parse().ok()?).filter(|_| is_remote)?;
        Frame::from_word(word | REMOTE_FLAG, fd, asked).ok()
    }

    fn subscription(&mut self, interest: fn(&mut Self) -> Option<Interest>) -> Option<Command<'a>> {
        Some(Command::Subscribe(self.interval()?, self.id()?, interest(self)?))
    }

    fn filter(&mut self) -> Option<Interest> {
        let (length, mask) = (self.decimal()? as usize, self.bytes()?);
        (length <= 8 && length == mask.len())
            .then(|| Interest::Changes { selector: 0, masks: vec![data_word(&mask)] })
    }

    fn multiplex_filter(&mut self) -> Option<Interest> {
        let (groups, bytes) = (self.decimal()? as usize, self.bytes()?);
        let is_whole = (2..=MAX_MULTIPLEX_GROUPS).contains(&groups) && bytes.len() == groups * 8;
        let mut words = bytes.chunks(8).map(data_word);
        Some(Interest::Changes { selector: words.next().filter(|_| is_whole)?, masks: words.collect() })
    }

    /// `TX_ID RX_ID FLAGS BLOCKSIZE STMIN [WFTMAX TXPAD RXPAD EXT_ADDR RX_EXT_ADDR]`
    fn isotp(&mut self) -> Option<Config> {
        const LISTEN_ONLY: u32 = 0x001;
        const EXTENDED_ADDRESS: u32 = 0x002;
        const PAD: u32 = 0x004;
        const EXPECT_PADDING: u32 = 0x008;
        const CHECK_PADDING_LENGTH: u32 = 0x010;
        const CHECK_PADDING_BYTES: u32 = 0x020;
        const HALF_DUPLEX: u32 = 0x040;
        const OVERRIDE_SEPARATION: u32 = 0x080;
        const ENFORCE_SEPARATION: u32 = 0x100;
        const RECEIVE_ADDRESS: u32 = 0x200;

        let (send_id, receive_id, flags) = (self.id()?, self.id()?, wrapped(self.next()?, 32)?);
        let block_size = self.next()?.parse().ok()?;
        let separation = u8::from_str_radix(self.next()?, 16).ok()?;
        let max_waits = self.next().map_or(Some(0), |text| text.parse().ok())?;
        let bytes = self.bytes().filter(|bytes| bytes.len() <= 4)?;
        let has = |flag| flags & flag == flag;
        // The outer `None` is for a byte that a flag needs and the command lacks.
        let byte_for =
            |flag, index: usize| if has(flag) { bytes.get(index).copied().map(Some) } else { Some(None) };
        let send_address = byte_for(EXTENDED_ADDRESS, 2)?;
        let options = Options {
            block_size,
            separation,
            max_waits,
            send_address,
            receive_address: byte_for(EXTENDED_ADDRESS | RECEIVE_ADDRESS, 3)?.or(send_address),
            send_padding: byte_for(PAD, 0)?,
            require_padded: has(CHECK_PADDING_LENGTH).then_some(has(EXPECT_PADDING)),
            require_padding: byte_for(EXPECT_PADDING | CHECK_PADDING_BYTES, 1)?,
            override_separation: has(OVERRIDE_SEPARATION),
            enforce_separation: has(ENFORCE_SEPARATION),
            listen_only: has(LISTEN_ONLY),
            half_duplex: has(HALF_DUPLEX),
            ..Options::default()
        };
        Some(Config { send_id, receive_id, options })
    }
}
