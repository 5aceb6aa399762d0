mod beacon;
mod frozen;
pub mod fuzz;
#[cfg(test)]
mod properties;
mod vectors;

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use super::radio::{Frame, Received, Sender};
use super::{Address, Content, Name, NetworkKey, NetworkKeys};

const SAMPLES: &str = include_str!("../../../tests/fixtures/v1/frames.txt");

/// One of the test vectors in `docs/protocol.md`.
pub fn vector(name: &str) -> Vec<u8> {
    let (_, rest) = include_str!("../../../docs/protocol.md").split_once("```vectors\n").unwrap();
    let mut vectors = parse_listing(rest.split_once("```").unwrap().0);
    vectors.remove(name).unwrap_or_else(|| panic!("the document has no vector {name}"))
}

/// One of the frozen samples in `tests/fixtures`.
pub fn sample(name: &str) -> Vec<u8> {
    parse_listing(SAMPLES).remove(name).unwrap_or_else(|| panic!("there is no sample {name}"))
}

/// The frozen samples whose names begin with one of these.
pub fn samples(prefixes: &[&str]) -> Vec<Vec<u8>> {
    let mut all = parse_listing(SAMPLES);
    all.retain(|name, _| prefixes.iter().any(|prefix| name.starts_with(prefix)));
    all.into_values().collect()
}

/// Names and hex. An indented line continues the one before.
fn parse_listing(text: &str) -> BTreeMap<&str, Vec<u8>> {
    let (mut listing, mut current) = (BTreeMap::<_, Vec<u8>>::new(), "");
    for (name, digits) in text.lines().filter_map(|line| line.split_once(' ')) {
        current = if name.is_empty() { current } else { name };
        listing.entry(current).or_default().extend(bytes(digits));
    }
    listing
}

fn bytes(digits: &str) -> Vec<u8> {
    hex::decode(digits.split_whitespace().collect::<String>()).unwrap()
}

fn address(node: &str) -> Address {
    let octets: [u8; 16] = vector(&format!("{node}.address")).try_into().unwrap();
    Ipv6Addr::from(octets).try_into().unwrap()
}

fn name(text: &str) -> Option<Name> {
    Some(text.parse().unwrap())
}

pub fn keys() -> NetworkKeys {
    NetworkKey::new(vector("network_key").try_into().unwrap()).into()
}

fn sender(node: &str, counter: u64) -> Sender {
    let boot_id = match node {
        "sensor" => 0x0a0b_0c0d,
        "relay" => 0x0102_0304,
        _ => 0x0506_0708,
    };
    Sender { id: address(node).short(), boot_id, counter }
}

/// Also checks that the frame is this sender's.
fn read_frame(bytes: &[u8], sender: Sender, keys: &NetworkKeys) -> Frame {
    let received = Received::parse(bytes).unwrap();
    assert_eq!(received.sender, sender.id);
    assert_eq!(received.counter_near(sender.counter.saturating_sub(1)), sender.counter);
    assert!(received.claimed.is_none_or(|claimed| claimed == sender));
    assert!(received.is_signed_by(sender, keys));
    received.decode().unwrap()
}

fn reread(content: &Content) -> Content {
    let mut encoded = Vec::new();
    content.encode(&mut encoded);
    Content::decode(&encoded.into()).unwrap()
}
