//! A running node: it starts and supervises the actors, and owns the state directory.

mod settings;
pub mod view;

pub use settings::Settings;
