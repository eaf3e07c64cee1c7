//! Devices on a hub bus.
