//! Files to checked settings.

mod reader;
mod routing;

pub use reader::Error;
