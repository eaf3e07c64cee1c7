//! Foreign ways to reach raw frames.
