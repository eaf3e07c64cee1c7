//! The core by itself, with peers that are only the bytes they send and get.

mod access;
mod admission;
mod bounds;
mod demand;
mod fetches;
mod fixture;
mod groups;
mod lookup;
mod overview;
mod pending;
mod requests;
mod routing;
mod settings;
mod transactions;
