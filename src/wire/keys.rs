//! The shared secret that admits a node to the mesh.

use std::fmt;

use ring::hmac;
use subtle::ConstantTimeEq;

/// A 256-bit network key.
#[derive(Clone)]
pub struct NetworkKey {
    secret: [u8; 32],
    hmac: hmac::Key,
}

/// The key that a node signs with, and others that it still accepts while the mesh changes key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkKeys {
    pub current: NetworkKey,
    pub also_accepted: Vec<NetworkKey>,
}

impl NetworkKey {
    pub fn new(secret: [u8; 32]) -> Self {
        Self { secret, hmac: hmac::Key::new(hmac::HMAC_SHA256, &secret) }
    }

    fn tag<const N: usize>(&self, parts: &[&[u8]]) -> [u8; N] {
        let mut context = hmac::Context::with_key(&self.hmac);
        parts.iter().for_each(|part| context.update(part));
        let tag = context.sign();
        std::array::from_fn(|i| tag.as_ref()[i])
    }
}

impl NetworkKeys {
    /// The first `N` bytes of HMAC-SHA-256 over `parts`, the first of which names the purpose.
    pub fn sign<const N: usize>(&self, parts: &[&[u8]]) -> [u8; N] {
        const { assert!(N <= 32) };
        self.current.tag(parts)
    }

    pub fn verify<const N: usize>(&self, parts: &[&[u8]], tag: &[u8; N]) -> bool {
        let mut keys = [&self.current].into_iter().chain(&self.also_accepted);
        keys.any(|key| key.tag::<N>(parts).ct_eq(tag).into())
    }
}

impl From<NetworkKey> for NetworkKeys {
    fn from(current: NetworkKey) -> Self {
        Self { current, also_accepted: Vec::new() }
    }
}

impl PartialEq for NetworkKey {
    fn eq(&self, other: &Self) -> bool {
        self.secret.ct_eq(&other.secret).into()
    }
}

impl Eq for NetworkKey {}

impl fmt::Debug for NetworkKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("NetworkKey(..)")
    }
}
