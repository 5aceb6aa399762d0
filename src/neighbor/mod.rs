//! Who is heard on a link, and how well.

mod settings;

pub use settings::{Asymmetry, Settings};
