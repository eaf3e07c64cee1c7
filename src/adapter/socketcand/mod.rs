//! socketcand: CAN over TCP in ASCII, as python-can, SavvyCAN and Kayak speak it.

mod bcm;
mod command;
pub(crate) mod connection;
mod output;
#[cfg(test)]
mod tests;
