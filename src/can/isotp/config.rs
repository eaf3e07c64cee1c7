//! The settings of one end, and the frames that follow from them.

use std::time::Duration;

use super::{CLASSIC_BYTES, Error};
use crate::can::frame::fd_length;
use crate::can::{Frame, Id};

/// What the standard suggests where an FD frame must be filled up.
const DEFAULT_PADDING: u8 = 0xCC;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Config {
    pub send_id: Id,
    pub receive_id: Id,
    pub options: Options,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Options {
    /// How many frames the peer may send before it waits for us; 0 for all.
    pub block_size: u8,
    /// The gap that we ask the peer to leave between frames, in STmin's encoding.
    pub separation: u8,
    /// Leave that gap ourselves, whatever the peer asks for.
    pub override_separation: bool,
    /// Ignore frames that do not leave it.
    pub enforce_separation: bool,
    /// How often in a row the peer may make us wait; 0 for no limit.
    pub max_waits: u8,
    /// The first byte of each frame, under extended addressing.
    pub send_address: Option<u8>,
    pub receive_address: Option<u8>,
    /// What fills our frames up to 8 bytes.
    pub send_padding: Option<u8>,
    /// Whether the peer's frames must be padded, or must not be.
    pub require_padded: Option<bool>,
    /// What the peer's padding must consist of.
    pub require_padding: Option<u8>,
    /// Never send, not even flow control.
    pub listen_only: bool,
    /// Ignore the peer's messages while sending.
    pub half_duplex: bool,
    /// Send CAN FD frames.
    pub fd: Option<Fd>,
    /// Take the peer's CAN FD frames as well as its classic ones.
    pub hears_fd: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fd {
    frame_bytes: u8,
    pub bit_rate_switch: bool,
}

impl Fd {
    /// `None` unless `frame_bytes` is 8 or one of FD's longer lengths.
    pub(crate) fn new(frame_bytes: u8, bit_rate_switch: bool) -> Option<Self> {
        let is_legal = frame_bytes >= 8 && fd_length(frame_bytes.into()) == Some(frame_bytes.into());
        is_legal.then_some(Self { frame_bytes, bit_rate_switch })
    }

    pub(crate) fn frame_bytes(self) -> u8 {
        self.frame_bytes
    }
}

impl Config {
    /// How many bytes one of our frames holds after the address.
    pub(super) fn room(&self, frame_bytes: usize) -> usize {
        frame_bytes - usize::from(self.options.send_address.is_some())
    }

    /// The length of a full frame of ours.
    pub(super) fn frame_bytes(&self) -> usize {
        self.options.fd.map_or(CLASSIC_BYTES, |fd| fd.frame_bytes.into())
    }

    pub(super) fn frame(&self, header: &[u8], body: &[u8]) -> Frame {
        let Options { send_address, send_padding, fd, .. } = self.options;
        let mut data = [send_address.as_slice(), header, body].concat();
        let least = if send_padding.is_some() { CLASSIC_BYTES } else { 0 };
        let length = fd_length(data.len().max(least)).unwrap_or(data.len());
        data.resize(length, send_padding.unwrap_or(DEFAULT_PADDING));
        match fd {
            Some(fd) => {
                Frame::fd(self.send_id, &data).map(|frame| frame.with_bit_rate_switch(fd.bit_rate_switch))
            }
            None => Frame::new(self.send_id, &data),
        }
        .expect("the callers keep to `room`")
    }
}

impl Options {
    /// The first `length` bytes of `rest`, which ends `frame`, if what follows them is as required.
    pub(super) fn unpadded<'a>(
        &self,
        rest: &'a [u8],
        length: usize,
        frame: &Frame,
    ) -> Result<&'a [u8], Error> {
        let (content, padding) = rest.split_at_checked(length).ok_or(Error::Malformed)?;
        let fits = |padded| if padded { frame.length() >= CLASSIC_BYTES } else { padding.is_empty() };
        let matches = |required| padding.iter().all(|&byte| byte == required);
        let is_right = self.require_padded.is_none_or(fits) && self.require_padding.is_none_or(matches);
        if is_right { Ok(content) } else { Err(Error::Malformed) }
    }
}

/// The time that an STmin byte stands for. The standard has reserved values count as the longest.
pub(super) fn separation(code: u8) -> Duration {
    match code {
        0xF1..=0xF9 => Duration::from_micros(u64::from(code - 0xF0) * 100),
        _ => Duration::from_millis(code.min(0x7F).into()),
    }
}
