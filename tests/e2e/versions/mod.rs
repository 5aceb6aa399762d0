//! A daemon beside nodes of a later version, which the tests play from `docs/protocol.md` alone.

mod later;
mod session;

use std::fs;
use std::net::Ipv6Addr;

use ring::hmac;

use self::later::Later;
use self::session::Session;
use crate::air::Host;
use crate::support::{Mesh, Node, free_port, quic_listener, repository, wait_until};

/// The field 99 of a protobuf message.
const UNKNOWN_FIELD: &[u8] = b"\x9a\x06\x05later";
/// Of the node with [`later::SEED`], without the prefix.
const ADDRESS: [u8; 14] = *b"\x27\x2f\xce\xcf\x26\x29\xe3\x60\x0a\xa0\xbb\x4e\xda\x87";

fn fixture(file: &str) -> String {
    fs::read_to_string(repository("tests/fixtures/v1").join(file)).unwrap()
}

fn sample(name: &str) -> Vec<u8> {
    let listing = fixture("frames.txt");
    let mut words = listing.split_whitespace().skip_while(|&word| word != name).skip(1);
    std::iter::from_fn(|| hex::decode(words.next()?).ok()).flatten().collect()
}

/// With the key by which the samples are signed.
fn mesh() -> Mesh {
    let mesh = Mesh::new();
    mesh.write("network.key", fixture("network.key"));
    mesh
}

fn mac(key: &[u8], text: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text).as_ref().to_vec()
}

#[track_caller]
fn wait_for_refusals(node: &Node, count: u64) {
    wait_until("a refusal", || node.dropped("unknown_version") == count);
    assert_eq!(node.dropped("malformed"), 0);
}

#[test]
fn on_lora_an_unknown_version_is_counted_and_an_unknown_section_skipped() {
    let mesh = mesh();
    let air = mesh.air_between("node", "later");
    let node = mesh.node("node", &air.link("node"));
    let mut modem = Host::on_air(&air, "later");
    let mut command = |code: u8, arguments: &[u8]| {
        let escaped = arguments.iter().flat_map(|&byte| match byte {
            0xc0 => vec![0xdb, 0xdc],
            0xdb => vec![0xdb, 0xdd],
            _ => vec![byte],
        });
        modem.write(&[0xc0, code].into_iter().chain(escaped).chain([0xc0]).collect::<Vec<_>>());
    };
    command(1, &869_525_000_u32.to_be_bytes());
    command(2, &250_000_u32.to_be_bytes());

    // A frame is lost if the node is sending, or not yet listening.
    let mut given = 0;
    let mut repeat_until = |what, frame: &[u8], is_heard: &dyn Fn() -> bool| {
        wait_until(what, || {
            if air.transmissions().iter().filter(|it| it["sender"] == "later").count() == given {
                command(0, frame);
                given += 1;
            }
            is_heard()
        });
    };
    let beacon = sample("lora.beacon.extended");
    let later = [&[0x20], &beacon[1..]].concat();
    repeat_until("a refusal", &later, &|| node.dropped("unknown_version") > 0);
    assert_eq!(node.json(&["neighbors"]), serde_json::json!([]));
    repeat_until("the sender's name", &beacon, &|| node.json(&["neighbors"])[0]["name"] == "relay");
    assert_eq!(node.dropped("malformed"), 0);
}

#[test]
fn on_quic_an_unknown_version_is_refused_and_counted() {
    let (mesh, port) = (mesh(), free_port());
    let node = mesh.node("node", &quic_listener(port));
    assert!(Later::dial(port, "meshgate/2").is_none());
    wait_for_refusals(&node, 1);
    node.daemon.wait_for_stderr("another version of the protocol");

    let mut later = Later::dial(port, "meshgate/1").unwrap();
    later.send(b"\x12later");
    assert_eq!(later.close_code(), 6);
    wait_for_refusals(&node, 2);

    let mut later = join(&node, port);
    // A later version of a known kind, and two unknown kinds.
    for (first, count) in [(0x22, 3), (0x41, 4), (0xb1, 5)] {
        later.send(&[first, 0]);
        wait_for_refusals(&node, count);
    }
    assert_eq!(node.json(&["neighbors"])[0]["state"], "usable");
}

#[test]
fn on_quic_a_stream_is_read_up_to_the_longest_packet() {
    let (mesh, port) = (mesh(), free_port());
    let node = mesh.node("node", &quic_listener(port));
    let mut later = join(&node, port);
    // Its kind is unknown, which shows only if it is read.
    later.send(&vec![0xb1; 65_617]);
    later.send(&vec![0xb1; 65_616]);
    wait_until("a refusal", || node.dropped("unknown_version") > 0);
    assert_eq!(["malformed", "unknown_version"].map(|it| node.dropped(it)), [1, 1]);
}

#[test]
fn end_to_end_unknown_kinds_are_counted_and_extensions_skipped() {
    let (mesh, port) = (mesh(), free_port());
    let node = mesh.node("node", &quic_listener(port));
    let mut later = join(&node, port);
    let mut listener = node.listen(&["--port", "7", "--count", "1", "--json"]);
    let header = [b"\x81\x90", &ADDRESS[..3], &address_of(&node)[2..]].concat();
    let packet = |envelope: &[u8]| [&header, envelope].concat();

    let mut trace = sample("envelope.later_trace");
    later.send(&packet(&trace));
    trace[5] = 1;
    assert_eq!(later.next_envelope(), trace, "it comes back as it went, but returning");

    let mut session = Session::open(&sample("greeting.extended"), |offer| {
        later.send(&packet(offer));
        later.next_envelope()
    });
    later.send(&packet(b"\xfflater"));
    wait_for_refusals(&node, 1);
    later.send(&packet(&session.seal(b"\xfflater".to_vec())));
    wait_for_refusals(&node, 2);
    later.send(&packet(&session.seal(sample("content.ping.extended"))));
    assert_eq!(later.next_envelope()[..2], [0xf3, 5], "a receipt, in the greeting's session");
    later.send(&packet(&session.seal(sample("content.plain"))));
    let message = listener.finish().exits(0).text();
    assert!(message.contains("sensor"), "{message}");
}

fn address_of(node: &Node) -> [u8; 16] {
    node.address.parse::<Ipv6Addr>().unwrap().octets()
}

/// Becomes a neighbour to which the node has a route, with an extension in every message.
fn join(node: &Node, port: u16) -> Later {
    let field = |number: u8, value: &[u8]| [&[number << 3 | 2, value.len() as u8], value].concat();
    let extended = |fields: &[&[u8]]| [&fields.concat(), UNKNOWN_FIELD].concat();
    let mut later = Later::dial(port, "meshgate/1").unwrap();
    let key = hex::decode(fixture("network.key").trim()).unwrap();
    let proof = mac(&key, &[&b"meshgate quic hello"[..], &later.exported(), &[0]].concat());
    later.send(&extended(&[b"\x11", &field(1, &ADDRESS), &field(4, &proof)]));

    // A minute's interval, an unknown block for the whole beacon, and one for its neighbour.
    let block = b"\x00\x40\x00\x05later\0\0\0";
    let beacon = [b"\x01\x13\xe4\xef\0\0\0\0", &block[..], &address_of(node), &[0, 0, 0, 1], block];
    let beacon = beacon.concat();
    wait_until("the link to be usable", || {
        later.send_datagram(&beacon);
        node.json(&["neighbors"])[0]["state"] == "usable"
    });

    // The class `mesh`, seqno 1, 100 kbit/s, reliability 100, every flag.
    let route = extended(&[b"\x08\x01\x18\x01\x28\x64\x38\x64\x40\x3f"]);
    let advert = extended(&[&field(1, &ADDRESS), &field(2, &route)]);
    let update = extended(&[b"\x10\x01", &field(3, b"\x10\x01"), &field(5, &advert)]);
    later.send(&extended(&[b"\x21", &field(1, &update), &field(2, UNKNOWN_FIELD)]));
    wait_until("a route", || node.json(&["routes"])[0]["hops"] == 1);
    later
}
