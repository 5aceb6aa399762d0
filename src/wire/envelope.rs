//! The body of a packet, as its two ends read it.

use bytes::BufMut;

use super::Trace;
use super::cursor::{Error, Reader};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Envelope<'a> {
    /// The first Noise message. `attempt` keeps a retry from looking like a radio's duplicate.
    Offer {
        attempt: u8,
        noise: &'a [u8],
    },
    /// The second Noise message, for the offer that named `session`.
    Answer {
        session: u8,
        attempt: u8,
        noise: &'a [u8],
    },
    /// The sender could not open the packet with this session and counter.
    Reset {
        session: u8,
        counter: u16,
    },
    /// An encrypted [`Content`](super::Content). A narrow one has only the counter's low 16 bits.
    Sealed {
        suite: Suite,
        session: u8,
        counter: u32,
        ciphertext: &'a [u8],
    },
    Trace(Trace),
}

/// How a message is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    /// AES-CCM with an 8-byte tag, for paths with a LoRa hop.
    Narrow,
    /// AES-GCM with a 16-byte tag.
    Wide,
}

const OFFER: u8 = 0xf0;
const ANSWER: u8 = 0xf1;
const RESET: u8 = 0xf2;
const WIDE: u8 = 0xf3;
const TRACE: u8 = 0xf4;

impl<'a> Envelope<'a> {
    /// Session numbers are below this, so that a narrow envelope needs no byte for its kind.
    pub const SESSIONS: u8 = OFFER;

    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Offer { attempt, noise } => out.extend([OFFER, attempt].iter().chain(noise)),
            Self::Answer { session, attempt, noise } => {
                out.extend([ANSWER, session, attempt].iter().chain(noise));
            }
            Self::Reset { session, counter } => {
                out.put_slice(&[RESET, session]);
                out.put_u16(counter);
            }
            Self::Sealed { suite: Suite::Narrow, session, counter, ciphertext } => {
                out.put_u8(session);
                out.put_u16(counter as u16);
                out.put_slice(ciphertext);
            }
            Self::Sealed { suite: Suite::Wide, session, counter, ciphertext } => {
                out.put_slice(&[WIDE, session]);
                out.put_u32(counter);
                out.put_slice(ciphertext);
            }
            Self::Trace(ref trace) => {
                out.put_u8(TRACE);
                trace.encode(out);
            }
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }

    pub fn decode(body: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader(body);
        Ok(match reader.u8()? {
            session @ ..OFFER => {
                let counter = reader.u16()?.into();
                Self::Sealed { suite: Suite::Narrow, session, counter, ciphertext: reader.0 }
            }
            WIDE => {
                let (session, counter) = (reader.u8()?, reader.u32()?);
                Self::Sealed { suite: Suite::Wide, session, counter, ciphertext: reader.0 }
            }
            OFFER => Self::Offer { attempt: reader.u8()?, noise: reader.0 },
            ANSWER => {
                Self::Answer { session: reader.u8()?, attempt: reader.u8()?, noise: reader.0 }
            }
            RESET => Self::Reset { session: reader.u8()?, counter: reader.u16()? },
            TRACE => Self::Trace(Trace::decode(reader)?),
            kind => return Err(Error::UnknownKind(kind)),
        })
    }

    /// The one kind that relays write in, found without parsing any other.
    pub fn trace_in(body: &[u8]) -> Option<Trace> {
        Trace::decode(Reader(body.strip_prefix(&[TRACE])?)).ok()
    }
}
