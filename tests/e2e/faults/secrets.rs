//! Secrets stay in files that only their owner can read.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use rustix::process::Signal;

use crate::gateway::exchange;
use crate::support::{Mesh, binary, free_port, quic_dialler, quic_listener, wait_for};

#[test]
fn no_secret_is_logged_at_any_level_and_the_state_is_private_under_any_umask() {
    let (mesh, [port, admin]) = (Mesh::new(), [free_port(), free_port()]);
    let [old_key, token, password] = ["old.key", "admin.token", "mqtt.password"].map(|file| {
        let secret = hex::encode(rand::random::<[u8; 32]>());
        mesh.write(file, &secret);
        secret
    });
    let (air, broker) = (mesh.air_between("a", "b"), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut node = mesh.node("a", "[[quic]]");
    node.daemon.end_with(Signal::TERM);
    fs::remove_dir_all(&node.state_dir).unwrap();
    node.configure(&format!(
        "accepted_key_files = 'old.key'\n{}{}
         [admin]\nlisten = '127.0.0.1:{admin}'\ntoken_file = 'admin.token'
         [mqtt]\nbroker = 'mqtt://{}'\nusername = 'a'\npassword_file = 'mqtt.password'",
        air.link("a"),
        quic_listener(port),
        broker.local_addr().unwrap(),
    ));
    let mut shell = Command::new("sh");
    shell.args(["-c", "umask 0; exec \"$0\" \"$@\"", &binary()]).env("RUST_LOG", "trace");
    node.restart_as(shell);

    broker.set_nonblocking(true).unwrap();
    let (mut login, _) = wait_for("a login", || broker.accept().ok());
    assert!(login.read(&mut [0; 256]).unwrap() > 0);
    // CONNACK: not authorised.
    login.write_all(&[0x20, 2, 0, 5]).unwrap();
    for (name, link) in [("b", air.link("b")), ("c", quic_dialler(&[port]))] {
        exchange(&mesh.node(name, &link), &node, b"hello");
    }
    let admin = format!("127.0.0.1:{admin}");
    let mut said = node.run(&["status", "--json", "--admin", &admin]).exits(0).text();
    let key = fs::read_to_string(mesh.path("network.key")).unwrap();
    mesh.write("network.key", format!("{key}0"));
    said += &node.run(&["reload"]).fails(2, "64 hex digits").stderr;

    assert_eq!(node.state_dir.metadata().unwrap().mode() & 0o777, 0o700);
    for file in ["identity", "seqno", "airtime-eu868-p", "admin.sock"] {
        assert_eq!(node.state_dir.join(file).metadata().unwrap().mode() & 0o777, 0o600, "{file}");
    }
    said += &node.daemon.end_with(Signal::TERM).fails(0, "TRACE").stderr;
    let identity = fs::read_to_string(node.state_dir.join("identity")).unwrap();
    let seed = identity.lines().nth(1).unwrap().to_owned();
    for secret in [key, old_key, seed, token, password] {
        for spelling in spellings(&secret) {
            assert_eq!(said.lines().find(|line| line.contains(&spelling)), None);
        }
    }
}

/// How the start of a secret might be printed, as text or as the bytes that its digits stand for.
fn spellings(digits: &str) -> Vec<String> {
    let in_bytes = |bytes: &[u8]| {
        let lists = [format!("{bytes:?}"), format!("{bytes:x?}"), format!("{bytes:02x?}")];
        let lists = lists.map(|list| list.trim_matches(['[', ']']).to_owned());
        let texts =
            [hex::encode(bytes), hex::encode_upper(bytes), BASE64_STANDARD_NO_PAD.encode(bytes)];
        lists.into_iter().chain(texts)
    };
    let start = &digits[..24];
    in_bytes(&hex::decode(start).unwrap()).chain(in_bytes(start.as_bytes())).collect()
}
