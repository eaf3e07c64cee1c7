//! Tests of liquidcan.
