//! Values that several commands take.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use super::{Outcome, print};
use crate::net::places;
use crate::net::trust::Identity;

const LONGEST_FRAME_AGE_MS: u64 = 3_600_000;

/// `--max-frame-age MS`.
pub(super) fn frame_age(text: &str) -> Result<Duration, String> {
    match text.parse() {
        Ok(millis @ 1..=LONGEST_FRAME_AGE_MS) => Ok(Duration::from_millis(millis)),
        _ => Err(format!("give milliseconds, from 1 to {LONGEST_FRAME_AGE_MS}")),
    }
}

/// A time in seconds, perhaps with a fraction.
pub(super) fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=f64::from(u32::MAX)).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give seconds, as in 5 or 0.5".to_owned())
}

/// `--record-size SIZE`.
pub(super) fn record_size(text: &str) -> Result<u64, String> {
    let unit = |(letter, shift): (char, u32)| {
        Some((text.strip_suffix([letter, letter.to_ascii_lowercase()])?, shift))
    };
    let (number, shift) = [('K', 10), ('M', 20), ('G', 30)].into_iter().find_map(unit).unwrap_or((text, 0));
    let bytes = number.parse::<f64>().ok().map(|number| number * f64::from(1 << shift));
    let bytes = bytes.filter(|bytes| (65_536.0..1e15).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| "give a size of 64K or more, as in 500M or 1.5G".to_owned())
}

/// Where to listen: `PORT`, which is on loopback, or `IP:PORT`.
pub(super) fn listen_address(text: &str) -> Result<SocketAddr, String> {
    match text.strip_prefix("localhost:").unwrap_or(text).parse::<u16>() {
        Ok(port) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Err(_) => text
            .parse()
            .map_err(|_| "give a port for this machine alone, or IP:PORT, as in 0.0.0.0:8000".to_owned()),
    }
}

/// `--show-identity`: the fingerprint alone, of an identity that is made if there is none.
pub(super) fn show_identity(state_dir: Option<&Path>, role: &str) -> Outcome {
    print(&Identity::load_or_create(&places::state_dir(state_dir)?, role)?.fingerprint().to_string())
}
