//! Bytes to typed values and back. `docs/protocol.md` gives every layout.

mod address;
mod beacon;
mod content;
mod control;
mod cursor;
mod envelope;
mod keys;
mod link;
mod metric;
mod name;
mod packet;
mod protobuf;
pub mod radio;
#[cfg(any(test, fuzzing))]
pub mod tests;
mod trace;

pub use address::{Address, NodeId, ShortId};
pub use beacon::{Beacon, Interval};
pub use content::{Confirm, Content, Flow, Greeting, Outcome, Receipt, Service};
pub use control::{About, Advert, Control, Request, Target, Update, Urgency, Versions};
pub use cursor::{Error, widen};
pub use envelope::{Envelope, Suite};
pub use keys::{NetworkKey, NetworkKeys};
pub use link::{Hello, LinkMessage};
pub use metric::{Class, Classes, Flags, Metric, Seqno, Transport};
pub use name::{Name, NameError};
pub use packet::Packet;
pub use trace::{Trace, TraceStep};
