//! What every long-running part needs and no protocol owns: time, signals and safe logging.

pub(crate) mod clock;
pub(crate) mod service;
pub(crate) mod stderr;
mod stop;
mod task;
mod text;
#[cfg(feature = "full")]
pub(crate) mod text_file;
mod threads;
mod throttle;

pub(crate) use stop::Stop;
pub(crate) use task::Task;
pub(crate) use text::{Printable, shell_word, utf16};
pub(crate) use threads::ThreadGroup;
pub(crate) use throttle::Throttle;
