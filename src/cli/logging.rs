//! The log, which goes to standard error.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::error::Error;

use log::LevelFilter;

use crate::base::stderr::{self, Stderr};

pub(super) fn parse_level(text: &str) -> Result<LevelFilter, String> {
    let text = if text.eq_ignore_ascii_case("warning") { "warn" } else { text };
    text.parse().map_err(|_| "the levels are off, error, warn, info, debug and trace".to_owned())
}

pub(super) fn start(level: Option<LevelFilter>) -> Result<(), Box<dyn Error>> {
    let level = match (level, std::env::var("CAN_HUB_LOG")) {
        (Some(level), _) => level,
        (None, Ok(text)) if !text.is_empty() => {
            parse_level(&text).map_err(|remedy| format!("CAN_HUB_LOG is {text:?}; {remedy}"))?
        }
        (None, _) => LevelFilter::Info,
    };
    // Libraries log what peers send them, unescaped and unthrottled, so they are heard only at trace.
    let libraries = if level == LevelFilter::Trace { level } else { LevelFilter::Off };
    Ok(env_logger::Builder::new()
        .target(env_logger::Target::Pipe(Box::new(Stderr)))
        .filter_level(libraries)
        .filter_module("canhub", level)
        .format_target(false)
        .format_timestamp_millis()
        .try_init()?)
}

/// From now on no thread waits for standard error. One that hung in reporting its panic would never stop the others.
pub(super) fn never_block() -> Result<(), String> {
    std::panic::set_hook(Box::new(|panic| {
        let trace = Some(Backtrace::capture()).filter(|trace| trace.status() == BacktraceStatus::Captured);
        stderr::finish(&format!(
            "canhub {panic}\n{}",
            trace.map(|trace| trace.to_string()).unwrap_or_default()
        ));
    }));
    stderr::start_queue().map_err(|error| format!("cannot start the log's thread: {error}"))
}
