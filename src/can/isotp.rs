//! ISO-TP (ISO 15765-2) without I/O.
