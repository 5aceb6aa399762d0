//! Bytes to typed values and back. `docs/protocol.md` gives every layout.

mod address;
mod keys;
mod metric;
mod name;

pub use address::{Address, NodeId, ShortId};
pub use keys::{NetworkKey, NetworkKeys};
pub use metric::{Class, Classes, Flags, Metric, Seqno, Transport};
pub use name::{Name, NameError};
