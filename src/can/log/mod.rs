//! Log files: one streaming reader for every format, and the formats that we write.
