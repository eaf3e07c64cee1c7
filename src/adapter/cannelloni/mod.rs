//! cannelloni: one bus through a point-to-point tunnel, over UDP or TCP.

pub(crate) mod codec;
