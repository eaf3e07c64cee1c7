//! The log, which goes to standard error.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::error::Error;

use log::LevelFilter;

use crate::base::stderr::QueuedStderr;

pub(super) fn parse_level(text: &str) -> Result<LevelFilter, String> {
    let text = if text.eq_ignore_ascii_case("warning") { "warn" } else { text };
    text.parse().map_err(|_| "the levels are off, error, warn, info, debug and trace".to_owned())
}

/// Without a `queue`, whoever logs waits for standard error, and no line is lost.
pub(super) fn start(level: Option<LevelFilter>, queue: Option<QueuedStderr>) -> Result<(), Box<dyn Error>> {
    let level = match (level, std::env::var("CAN_HUB_LOG")) {
        (Some(level), _) => level,
        (None, Ok(text)) if !text.is_empty() => {
            parse_level(&text).map_err(|remedy| format!("CAN_HUB_LOG is {text:?}; {remedy}"))?
        }
        (None, _) => LevelFilter::Info,
    };
    // Libraries log what peers send them, unescaped and unthrottled, so they are heard only at trace.
    let libraries = if level == LevelFilter::Trace { level } else { LevelFilter::Off };
    let mut logger = env_logger::Builder::new();
    logger.filter_level(libraries).filter_module("canhub", level);
    if let Some(queue) = queue {
        logger.target(env_logger::Target::Pipe(Box::new(queue.clone())));
        queue_panics(queue);
    }
    Ok(logger.format_target(false).format_timestamp_millis().try_init()?)
}

/// A thread that hung in reporting its panic would never stop the others.
fn queue_panics(queue: QueuedStderr) {
    std::panic::set_hook(Box::new(move |panic| {
        let trace = Some(Backtrace::capture()).filter(|trace| trace.status() == BacktraceStatus::Captured);
        queue
            .finish(&format!("canhub {panic}\n{}", trace.map(|trace| trace.to_string()).unwrap_or_default()));
    }));
}
