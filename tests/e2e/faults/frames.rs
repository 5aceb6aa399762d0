//! What a listener with the network key can tell from one node's frames.
//!
//! It follows `docs/protocol.md`, and uses none of the daemon's code.

use std::collections::{HashMap, HashSet};
use std::fmt;

use bytes::Buf;
use prost::encoding::decode_varint;
use ring::hmac;
use serde_json::Value;

/// Panics at the first number that is used twice.
pub struct Observer {
    key: hmac::Key,
    address: Vec<u8>,
    /// In the order in which they were first heard.
    boots: Vec<BootId>,
    counters: HashSet<(BootId, u16)>,
    /// The handshake message that each ephemeral key went out in.
    ephemerals: HashMap<Vec<u8>, (BootId, Vec<u8>)>,
    /// The ciphertext under each session number and counter.
    nonces: HashMap<(BootId, u8, u16), Vec<u8>>,
    /// The highest of each boot.
    seqnos: HashMap<BootId, u64>,
    /// Frames of a boot none of whose beacons went on air, so that nobody could accept them.
    orphans: usize,
}

type BootId = [u8; 4];

const BEACON: u8 = 0x10;
const CONTROL: u8 = 0x11;
const OWN_PACKET: u8 = 0x13;
const UPDATE: u8 = 1;
const OFFER: u8 = 0xf0;
const ANSWER: u8 = 0xf1;
/// Kind, sender and counter.
const HEADER: usize = 6;

impl Observer {
    pub fn new(network_key: &[u8], address: &str) -> Self {
        let address: std::net::Ipv6Addr = address.parse().unwrap();
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, network_key),
            address: address.octets()[2..].to_vec(),
            boots: Vec::new(),
            counters: HashSet::new(),
            ephemerals: HashMap::new(),
            nonces: HashMap::new(),
            seqnos: HashMap::new(),
            orphans: 0,
        }
    }

    /// Takes the node's lines of the emulator's log. It must have had one correspondent there.
    pub fn hear<'a>(&mut self, transmissions: impl Iterator<Item = &'a Value>) {
        let payload = |it: &Value| hex::decode(it["payload"].as_str().unwrap()).unwrap();
        let frames: Vec<_> = transmissions.map(payload).collect();
        for beacon in frames.iter().filter(|frame| frame[0] == BEACON) {
            let boot = beacon[HEADER..HEADER + 4].try_into().unwrap();
            if !self.boots.contains(&boot) {
                self.boots.push(boot);
            }
        }
        frames.iter().for_each(|frame| self.take_frame(frame));
    }

    /// Whether there was more than one boot to compare, for each kind of number.
    pub fn has_evidence(&self) -> bool {
        let sealing: HashSet<_> = self.nonces.keys().map(|(boot, ..)| boot).collect();
        sealing.len() > 1 && self.seqnos.len() > 1
    }

    fn take_frame(&mut self, frame: &[u8]) {
        let (signed, mac) = frame.split_at(frame.len() - 4);
        // No boot here lasts for 65,536 frames.
        let counter = u16::from_be_bytes([frame[4], frame[5]]);
        let has_signed = |boot: &&BootId| {
            let input = [b"meshgate lora", &boot[..], &u64::from(counter).to_be_bytes(), signed];
            hmac::sign(&self.key, &input.concat()).as_ref().starts_with(mac)
        };
        let Some(&boot) = self.boots.iter().find(has_signed) else {
            assert_ne!(frame[0], BEACON, "a beacon has a wrong MAC");
            self.orphans += 1;
            return;
        };
        assert!(self.counters.insert((boot, counter)), "counter {counter} of {boot:?} came again");
        match frame[0] {
            CONTROL => self.take_sections(boot, &signed[HEADER..]),
            // After the next hop and the destination.
            OWN_PACKET => self.take_envelope(boot, &signed[HEADER + 6..]),
            _ => {}
        }
    }

    fn take_envelope(&mut self, boot: BootId, envelope: &[u8]) {
        match *envelope {
            [OFFER, _, ref noise @ ..] | [ANSWER, _, _, ref noise @ ..] => {
                let message = (boot, noise.to_vec());
                let first = self.ephemerals.entry(noise[..32].to_vec()).or_insert(message.clone());
                assert_eq!(*first, message, "an ephemeral key served two handshakes");
            }
            [session @ ..OFFER, high, low, ref ciphertext @ ..] => {
                let has_new_keys = self.ephemerals.values().any(|(its, _)| *its == boot);
                assert!(has_new_keys, "{boot:?} sealed a message without a handshake of its own");
                let nonce = (boot, session, u16::from_be_bytes([high, low]));
                let first = self.nonces.entry(nonce).or_insert(ciphertext.to_vec());
                assert_eq!(first, ciphertext, "the nonce {nonce:?} sealed two messages");
            }
            _ => {}
        }
    }

    fn take_sections(&mut self, boot: BootId, mut sections: &[u8]) {
        while sections.has_remaining() {
            let (kind, mut content) = (sections.get_u8(), block(&mut sections));
            if kind == UPDATE {
                // The policy, then the table id, the versions and what is forgotten.
                content.advance(1);
                varints::<4>(&mut content);
                while content.has_remaining() {
                    self.take_advert(boot, &mut content);
                }
            }
        }
    }

    fn take_advert(&mut self, boot: BootId, adverts: &mut &[u8]) {
        let flags = adverts.get_u8();
        let destination = adverts.split_off(..14).unwrap();
        if flags & 0x01 != 0 {
            adverts.advance(2);
            let [seqno, _cost] = varints(adverts);
            if destination == self.address {
                self.take_seqno(boot, seqno);
            }
        }
        if flags & 0x40 != 0 {
            varints::<2>(adverts);
        }
        for _ in 0..(flags & 0x90).count_ones() {
            block(adverts);
        }
    }

    fn take_seqno(&mut self, boot: BootId, seqno: u64) {
        let earlier = self.seqnos.iter().filter(|(its, _)| **its != boot).map(|(_, &it)| it).max();
        assert!(Some(seqno) > earlier, "seqno {seqno} came after {earlier:?} of an earlier boot");
        let highest = self.seqnos.entry(boot).or_default();
        *highest = seqno.max(*highest);
    }
}

impl fmt::Display for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "none repeated: {} boot ids, {} frame counters, {} ephemeral keys, {} session nonces, \
             the seqnos of {} boots ({} frames had no beacon of their boot)",
            self.boots.len(),
            self.counters.len(),
            self.ephemerals.len(),
            self.nonces.len(),
            self.seqnos.len(),
            self.orphans,
        )
    }
}

fn block<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = usize::from(bytes.get_u8());
    bytes.split_off(..len).unwrap()
}

fn varints<const N: usize>(bytes: &mut &[u8]) -> [u64; N] {
    [(); N].map(|()| decode_varint(bytes).unwrap())
}
