//! `canhub gateway` and `canhub topic`.

pub mod rig;
