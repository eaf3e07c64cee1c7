//! Tests of nocan.
