//! A mesh router that joins LoRa, BLE and QUIC links into one network.
//!
//! The supported interfaces are the `meshgate` command and its gRPC API. See
//! `docs/architecture.md` for how the modules fit together.

#![forbid(unsafe_code)]
#![cfg_attr(any(test, fuzzing), allow(clippy::unwrap_used, clippy::expect_used, clippy::panic))]
// A build for `fuzz/` has the harnesses in place of the command, which spares it most of the code.
#![cfg_attr(fuzzing, allow(unused))]

mod file;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod loss;
mod time;

// The protocol core: no I/O, no clock, no global randomness.
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod neighbor;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod radio;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod route;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod session;
#[deny(clippy::disallowed_methods, clippy::disallowed_types)]
mod wire;

mod config;
mod node;
mod service;
mod sim;
mod transport;

mod admin;
mod cli;
mod telemetry;

#[cfg(not(fuzzing))]
pub use cli::main;
#[cfg(fuzzing)]
pub use fuzz::{HARNESSES, Harness};

/// For `benches/` alone. Any release may change it.
#[cfg(feature = "unstable-bench")]
#[doc(hidden)]
pub mod unstable {
    pub use crate::neighbor::{Audience, LinkId, NeighborId, Report, Room, Standing, State};
    pub use crate::route::{Engine, Profile, Settings};
    pub use crate::time::Time;
    pub use crate::wire::*;
}
