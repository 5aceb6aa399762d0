//! One actor per link.

mod settings;

pub use settings::{BleSettings, Device, LinkSettings, LoraSettings, PeerAddress, QuicSettings};
