//! NoCAN.
