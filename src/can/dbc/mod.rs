//! Signals decoded by a DBC file.
