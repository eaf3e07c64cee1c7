//! The status page, the help and the package.
