//! Encoding and decoding what links carry most.

use std::hint::black_box;

use bytes::Bytes;
use criterion::{Criterion, criterion_group, criterion_main};
use meshgate::unstable::radio::{Body, Frame, Received, Sender};
use meshgate::unstable::*;

criterion_group!(codecs, link_messages, radio_frames);
criterion_main!(codecs);

fn link_messages(criterion: &mut Criterion) {
    let messages = [
        ("packet of 1280 bytes", LinkMessage::Packet(packet(1280))),
        ("update of 63 routes", LinkMessage::Control(update(63))),
    ];
    for (name, message) in messages {
        let bytes = Bytes::from(message.encode());
        assert_eq!(LinkMessage::decode(&bytes).as_ref(), Ok(&message));
        let mut group = criterion.benchmark_group(format!("link/{name}"));
        group.bench_function("encode", |it| it.iter(|| black_box(&message).encode()));
        group.bench_function("decode", |it| it.iter(|| LinkMessage::decode(black_box(&bytes))));
    }
}

/// With the making and the checking of the MAC.
fn radio_frames(criterion: &mut Criterion) {
    let keys = NetworkKey::new([7; 32]).into();
    let sender = Sender { id: address(1).short(), boot_id: 1, counter: 1 };
    let (next_hop, body) = (NodeId::Short(address(2).short()), Body::Packet(packet(33)));
    let frames = [
        ("message of 20 bytes", Frame::Unicast { next_hop, body }),
        ("update of 6 routes", Frame::Control(update(6))),
    ];
    let decode = |bytes: &[u8]| {
        Received::parse(bytes).ok().filter(|it| it.is_signed_by(sender, &keys))?.decode().ok()
    };
    for (name, frame) in frames {
        let bytes = frame.encode(sender, &keys);
        assert!(decode(&bytes).is_some());
        let mut group = criterion.benchmark_group(format!("radio/{name}"));
        group.bench_function("encode", |it| it.iter(|| black_box(&frame).encode(sender, &keys)));
        group.bench_function("decode", |it| it.iter(|| decode(black_box(&bytes))));
    }
}

fn packet(len: usize) -> Packet {
    let (origin, destination) = (address(3).short(), NodeId::Short(address(4).short()));
    Packet { class: Class::Mesh, hop_limit: 15, origin, destination, body: vec![0x55; len].into() }
}

fn update(routes: u8) -> Control {
    let advert = |number| Advert {
        destination: address(number),
        routes: [Some(Metric { hops: 3, path_cost: 390, ..Metric::origin(Seqno(7)) }); 3],
        ambiguous: false,
        about: About { name: format!("node-{number}").parse().ok(), ..About::default() }.into(),
    };
    let (covers, adverts) = (Versions { after: 8, through: 9 }, (0..routes).map(advert).collect());
    let update = Update { policy: 0, table_id: 9, covers, forgotten: 0, adverts };
    Control { update: Some(update), requests: Vec::new() }
}

fn address(number: u8) -> Address {
    Address::from_hash([number; _])
}
