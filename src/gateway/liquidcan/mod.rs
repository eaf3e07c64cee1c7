//! LiquidCAN.
