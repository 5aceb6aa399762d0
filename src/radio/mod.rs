//! Sharing a slow channel: time on air, regions, budget, queues and acknowledgements.

mod airtime;
mod channel;
mod region;
mod settings;

pub use airtime::Modulation;
pub use channel::{Channel, Family, Signal};
pub use region::{CustomRegion, Region, Setting, Support, Violation};
pub use settings::{Limits, Settings};
