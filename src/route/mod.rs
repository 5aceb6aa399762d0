//! The route engine: metrics, feasibility, selection, and what to advertise.

mod explain;
mod profile;
mod settings;

pub use explain::{Query, Verdict};
pub use profile::Profile;
pub use settings::{Policy, Role, Settings};
