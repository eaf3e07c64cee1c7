//! What every long-running part needs and no protocol owns: time, signals and safe logging.

pub(crate) mod clock;
mod crew;
pub(crate) mod service;
mod stop;
mod text;
mod throttle;

pub(crate) use crew::Crew;
pub(crate) use stop::Stop;
pub(crate) use text::{Printable, shell_word, utf16};
pub(crate) use throttle::Throttle;
