//! One actor per link.

mod lora;
mod settings;

pub use settings::{BleSettings, Device, LinkSettings, LoraSettings, PeerAddress, QuicSettings};
