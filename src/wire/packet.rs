//! What relays see of a message: where it goes, and a body that is none of their business.

use bytes::{BufMut, Bytes};

use super::cursor::{Error, Reader, Writer, flag};
use super::{Address, Class, NodeId, ShortId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub class: Class,
    /// The links that it may still cross, the next one included.
    pub hop_limit: u8,
    /// Short is enough: the destination tells origins that share one apart by their keys.
    pub origin: ShortId,
    pub destination: NodeId,
    /// An [`Envelope`](super::Envelope).
    pub body: Bytes,
}

const FULL_DESTINATION: u8 = 0x80;
const HOP_LIMIT: u8 = 0x7f;

impl Packet {
    pub const MAX_MESSAGE: usize = 64 * 1024;
    /// The most that a message may hold where the path has a LoRa hop.
    pub const MAX_NARROW_MESSAGE: usize = 4 * 1024;
    /// More than the headers and the tag around a message can take.
    pub const MAX_OVERHEAD: usize = 80;
    /// With the destination in full.
    pub const MAX_HEADER: usize = 1 + size_of::<ShortId>() + Address::HASH_LEN;

    /// Everything but the class, which LoRa leaves out since it carries only one.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.reserve(Self::MAX_HEADER + self.body.len());
        out.put_u8(flag(self.destination.is_full(), FULL_DESTINATION) | self.hop_limit & HOP_LIMIT);
        out.put_slice(&self.origin.0);
        out.put_node_id(self.destination);
        out.put_slice(&self.body);
    }

    pub fn decode(class: Class, bytes: &Bytes) -> Result<Self, Error> {
        let mut reader = Reader(bytes);
        let first = reader.u8()?;
        Ok(Self {
            class,
            hop_limit: first & HOP_LIMIT,
            origin: reader.short_id()?,
            destination: reader.node_id(first & FULL_DESTINATION != 0)?,
            body: bytes.slice_ref(reader.0),
        })
    }
}
