//! The initiator's end of a session, with the wide suite alone.

use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::digest::{SHA512, digest};
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, DefaultResolver, FallbackResolver};
use snow::types::{Cipher, Dh, Hash, Random};

use super::later::SEED;
use super::mac;

pub struct Session {
    key: LessSafeKey,
    its_number: u8,
    counter: u8,
}

/// snow is built without randomness of its own.
struct Randomness;

impl Session {
    /// `exchange` sends the offer and gives the answer.
    pub fn open(greeting: &[u8], exchange: impl FnOnce(&[u8]) -> Vec<u8>) -> Self {
        let resolver = FallbackResolver::new(Box::new(Randomness), Box::new(DefaultResolver));
        let (pattern, secret) = ("Noise_IX_25519_AESGCM_SHA256", digest(&SHA512, &SEED));
        let mut noise = snow::Builder::with_resolver(pattern.parse().unwrap(), Box::new(resolver))
            .prologue(b"meshgate 1")
            .and_then(|builder| builder.local_private_key(&secret.as_ref()[..32]))
            .and_then(snow::Builder::build_initiator)
            .unwrap();
        let mut buffer = [0; 512];
        let len = noise.write_message(greeting, &mut buffer).unwrap();
        let answer = exchange(&[b"\xf0\x01", &buffer[..len]].concat());
        noise.read_message(&answer[3..], &mut buffer).unwrap();
        let key = mac(&noise.dangerously_get_raw_split().0, b"wide");
        let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &key[..16]).unwrap());
        Self { key, its_number: buffer[0], counter: 0 }
    }

    pub fn seal(&mut self, mut content: Vec<u8>) -> Vec<u8> {
        let mut nonce = [0; 12];
        nonce[11] = self.counter;
        self.counter += 1;
        let once = Nonce::assume_unique_for_key(nonce);
        self.key.seal_in_place_append_tag(once, Aad::empty(), &mut content).unwrap();
        [&[0xf3, self.its_number], &nonce[8..], &content].concat()
    }
}

impl Random for Randomness {
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), snow::Error> {
        bytes.fill_with(rand::random);
        Ok(())
    }
}

impl CryptoResolver for Randomness {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(Self))
    }

    fn resolve_dh(&self, _: &DHChoice) -> Option<Box<dyn Dh>> {
        None
    }

    fn resolve_hash(&self, _: &HashChoice) -> Option<Box<dyn Hash>> {
        None
    }

    fn resolve_cipher(&self, _: &CipherChoice) -> Option<Box<dyn Cipher>> {
        None
    }
}
