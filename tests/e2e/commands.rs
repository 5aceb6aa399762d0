//! The commands that talk to a daemon, on meshes of QUIC nodes.

use std::io::pipe;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use rustix::pty::{self, OpenptFlags};
use serde_json::{Value, json};

use crate::support::{
    Mesh, Process, free_port, meshgate, quic_dialler, quic_listener, run, run_with_input,
    wait_until,
};

/// Asserts that `actual` has at least the fields of `expected`.
#[track_caller]
fn assert_has(actual: &Value, expected: Value) {
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(actual.get(field), Some(value), "{field} of {actual:#}");
    }
}

#[test]
fn json_has_the_promised_fields() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");

    let status = client.json(&["status"]);
    assert_has(&status, json!({ "name": "client", "address": client.address }));
    assert_has(
        &status["links"][0],
        json!({ "name": "wan", "transport": "quic", "up": true, "error": null }),
    );
    assert_has(
        &client.json(&["neighbors"])[0],
        json!({
            "name": "server", "address": server.address, "link": "wan", "transport": "quic",
            "usable": true, "df": 1.0, "dr": 1.0, "etx": 1.0, "quality": 255,
        }),
    );
    let one_quic_hop = json!({
        "destination": server.address, "next_hop": server.address, "link": "wan", "hops": 1,
        "seqno": server.json(&["status"])["seqno"], "path_cost": 117,
        "min_bandwidth_kbps": 100_000, "max_latency_ms": 20, "reliability_pct": 99,
        "transport_flags": 0x1f, "constrained": false, "gateway_valid": true,
    });
    assert_has(&client.json(&["route", "server"]), one_quic_hop.clone());
    assert_has(&client.json(&["route", &server.address, "--gateway"]), one_quic_hop.clone());
    assert_has(&client.json(&["routes"])[0], one_quic_hop);
    assert_has(
        &client.json(&["trace", "server"])[0],
        json!({ "address": server.address, "transport": "quic", "quality": 255 }),
    );
    assert_has(
        &client.json(&["ping", "server", "--count", "2", "--interval", "1ms"]),
        json!({ "sent": 2, "received": 2 }),
    );
}

#[test]
fn tables_name_the_nodes() {
    let mesh = Mesh::new();
    let (_server, client) = mesh.pair("");
    for (command, row) in [
        (&["status"][..], "wan quic up 1"),
        (&["neighbors"], "server wan (quic) usable 100% 100% 1.00"),
        (&["routes"], "server server wan 1 117 100 Mbit/s yes"),
        (&["route", "server"], "Cost 117"),
        (&["trace", "server"], "1 server quic 255"),
        (&["ping", "server", "--count", "1"], "1 of 1 answered"),
    ] {
        let text = client.run(command).exits(0).text();
        assert!(text.split_whitespace().collect::<Vec<_>>().join(" ").contains(row), "{text}");
    }
}

#[test]
fn route_says_why_each_alternative_lost() {
    let mesh = Mesh::new();
    let [near, far] = [free_port(), free_port()];
    let server = mesh.node("server", &quic_listener(near));
    let relay =
        mesh.node("relay", &format!("{}peers = [\"127.0.0.1:{near}\"]", quic_listener(far)));
    relay.wait_for_route(&server);
    let client = mesh.node("client", &quic_dialler(&[near, far]));

    wait_until("both paths, the direct one chosen", || {
        let route = client.json(&["route", "server"]);
        route["hops"] == 1 && route["alternatives"][0]["next_hop"] == relay.address
    });
    let alternative = &client.json(&["route", "server"])["alternatives"][0];
    assert_has(alternative, json!({ "hops": 2, "path_cost": 234 }));
    let reason = alternative["reason"].as_str().unwrap();
    assert!(client.run(&["route", "server"]).text().contains(reason));

    let too_fast = client.run(&["route", "server", "--min-bandwidth", "100001"]);
    assert!(too_fast.fails(3, "no route to server").text().contains("below the bandwidth"));
}

#[test]
fn any_bytes_arrive_intact() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    let mut raw = server.listen(&["--port", "7", "--count", "1", "--raw"]);
    let mut json = server.listen(&["--port", "7", "--count", "1", "--json"]);

    let largest: Vec<u8> = (0..=255).cycle().take(65_536).collect();
    let send = || client.command(&["send", "server", "--port", "7", "--confirm"]);
    run_with_input(&mut send(), &largest).exits(0);

    assert!(raw.finish().exits(0).stdout == largest);
    let data = BASE64_STANDARD.encode(&largest);
    assert_has(&json.finish().json(), json!({ "from": client.address, "port": 7, "data": data }));
    run_with_input(&mut send(), &[0; 65_537]).fails(2, "the limit is 65536 bytes");
}

#[test]
fn a_message_cannot_control_a_terminal() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = pty::openpt(flags).unwrap();
    pty::unlockpt(&master).unwrap();
    let terminal = pty::ioctl_tiocgptpeer(&master, flags).unwrap();
    let listen = &mut server.command(&["listen", "--port", "7", "--count", "1", "--raw"]);
    let mut listener = Process::spawn_into(listen, terminal);
    listener.wait_for_stderr("Listening");

    client.run(&["send", "server", "--port", "7", "--confirm", "a\x1b[2J\rb"]).exits(0);
    listener.finish().exits(0);
    let mut shown = [0; 64];
    let length = rustix::io::read(&master, &mut shown).unwrap();
    assert_eq!(String::from_utf8_lossy(&shown[..length]).trim_end(), r"client: a\x1b[2J\rb");
}

#[test]
fn lines_leave_as_they_come_and_all_arrive() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    let listener = server.listen(&["--port", "1"]);
    let mut sender =
        Process::spawn(&mut client.command(&["send", "server", "-p", "1", "--lines", "--confirm"]));
    sender.write_line("first");
    listener.wait_for_stdout("first\n");

    let lines: Vec<_> = (0..2000).map(|number| format!("{number:04}")).collect();
    sender.write_line(&lines.join("\n"));
    sender.finish().exits(0);
    wait_until("every line", || listener.stdout().lines().count() > lines.len());
    let mut arrived: Vec<_> = listener.stdout().lines().skip(1).map(str::to_owned).collect();
    // A retry may overtake.
    arrived.sort();
    assert_eq!(arrived, lines);
}

#[test]
fn failures_give_a_reason_and_a_status() {
    let mesh = Mesh::new();
    let (_server, client) = mesh.pair("");
    for command in ["route", "ping", "trace"] {
        client.run(&[command, "nobody", "--timeout", "50ms"]).fails(3, "meshgate routes");
    }
    client.run(&["send", "nobody", "--port", "1", "--timeout", "50ms", "hi"]).fails(3, "nobody");
    client.run(&["send", "server", "--port", "9", "--confirm", "hi"]).fails(3, "port 9");
    let lines = &mut client.command(&["send", "server", "--port", "9", "--confirm", "--lines"]);
    run_with_input(lines, b"a\nb\n").fails(3, "line 2: ").fails(3, "2 of 2 lines");

    client.run(&["send", "server", "--port", "65536", "hi"]).fails(2, "--port");
    client.run(&["route", "client"]).fails(2, "is this node");
    client.run(&["link", "disable", "lan"]).fails(2, "wan");
    run(meshgate(&["status", "--admin"]).arg(mesh.path("none.sock"))).fails(1, "meshgate run");
    run(meshgate(&["status", "--config"]).arg(mesh.path("none.toml"))).fails(2, "none.toml");
}

#[test]
fn a_listener_is_told_when_the_daemon_goes() {
    let mesh = Mesh::new();
    let mut node = mesh.node("alone", &quic_listener(free_port()));
    let mut listener = node.listen(&["--port", "1"]);
    node.daemon.end_with(Signal::KILL);
    listener.finish().fails(1, "lost the connection");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let mesh = Mesh::new();
    let node = mesh.node("alone", &quic_listener(free_port()));
    let (reader, writer) = pipe().unwrap();
    drop(reader);
    let outcome = Process::spawn_into(&mut node.command(&["status"]), writer).finish().exits(0);
    assert_eq!(outcome.stderr, "");
}

#[test]
fn watch_follows_a_link_that_is_disabled_and_enabled() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    let [json, text] = [&["watch", "--json"][..], &["watch"]].map(|arguments| {
        let watcher = Process::spawn(&mut client.command(arguments));
        watcher.wait_for_stderr("Watching");
        watcher
    });

    client.run(&["link", "disable", "wan"]).exits(0);
    text.wait_for_stdout("link wan is down");
    assert_has(&client.json(&["status"])["links"][0], json!({ "enabled": false, "up": false }));
    wait_until("the server to drop its route", || server.json(&["routes"]) == json!([]));

    client.run(&["link", "enable", "wan"]).exits(0);
    text.wait_for_stdout("mesh route to server is via server on wan: 1 hop, cost 117");
    json.wait_for_stdout("route_changed");
    let lost = json.stdout().lines().find(|line| line.contains("route_lost")).unwrap().parse();
    assert_has(&lost.unwrap(), json!({ "event": "route_lost", "destination": server.address }));
    for class in ["mesh", "gateway", "ip"] {
        text.wait_for_stdout(&format!("{class} route to server is lost"));
    }
}

#[test]
fn a_suspended_link_comes_back_by_itself() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    let time_left = || client.json(&["status"])["links"][0]["suspended_seconds"].as_f64();

    client.run(&["link", "suspend", "wan", "--for", "10m"]).exits(0);
    assert!((500.0..=600.0).contains(&time_left().unwrap()));
    wait_until("the server to hear of it", || {
        server.json(&["neighbors"])[0]["state"] == "suspended"
    });

    client.run(&["link", "suspend", "wan", "--for", "500ms"]).exits(0);
    wait_until("the suspension to end", || time_left().is_none());
    wait_until("the server to hear of it", || server.json(&["neighbors"])[0]["state"] == "usable");
}
