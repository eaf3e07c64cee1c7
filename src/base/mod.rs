//! What every long-running part needs and no protocol owns: time, signals and safe logging.

pub(crate) mod clock;
pub(crate) mod service;
mod stop;
mod text;
mod throttle;

pub(crate) use stop::Stop;
pub(crate) use text::Printable;
pub(crate) use throttle::Throttle;
