//! Frames on standard output.
