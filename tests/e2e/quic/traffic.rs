//! Messages over links that are slow, suspended or failing.

use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;

use super::*;
use crate::support::{Process, run_with_input, wait_for};

#[test]
fn every_size_crosses_a_relay_intact() {
    let (mesh, port) = (Mesh::new(), free_port());
    let _relay = mesh.node("relay", &quic_listener(port));
    let [from, to] = ["from", "to"].map(|name| mesh.node(name, &quic_dialler(&[port])));
    wait_for_routes(&from, &to);

    // On both sides of what a datagram holds, before and after MTU discovery.
    let sizes = [1, 256, 1100, 1200, 1380, 1420, 5000, 65_535, 65_536];
    let messages = sizes.map(|size| (0..size).map(|i| (i + i / 256) as u8).collect::<Vec<_>>());
    let mut listener = to.listen(&["--port", "9", "--json", "--count", &sizes.len().to_string()]);
    for message in &messages {
        run_with_input(&mut from.command(&["send", "to", "--port", "9", "--confirm"]), message)
            .exits(0);
    }
    let heard = listener.finish().exits(0).text();
    let data = |line| {
        let message: Value = serde_json::from_str(line).unwrap();
        BASE64_STANDARD.decode(message["data"].as_str().unwrap()).unwrap()
    };
    assert!(heard.lines().map(data).eq(messages));
}

#[test]
fn messages_are_held_for_a_suspended_peer() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    converse(&server, &client);
    let mut listener = client.listen(&["--port", "2", "--count", "2"]);
    client.run(&["link", "suspend", "wan", "--for", "10m"]).exits(0);
    wait_until("the absence to be known", || states(&server) == ["suspended"]);
    for text in ["one", "two"] {
        server.run(&["send", "client", "--port", "2", text]).exits(0);
    }
    assert_eq!(listener.stdout(), "");

    client.run(&["link", "enable", "wan"]).exits(0);
    assert_eq!(listener.finish().exits(0).text(), "one\ntwo\n");
    assert_eq!(neighbors(&server)[0]["etx"], 1.0);
}

#[test]
fn beacons_and_routes_get_through_a_saturated_link() {
    let mesh = Mesh::new();
    let (port, side_port) = (free_port(), free_port());
    let (nat, interval) = (Nat::to(port), "beacon_interval = \"2s\"\n");
    let server = mesh.node("server", &(quic_listener(port) + interval));
    let side = quic_listener(side_port).replace("wan", "lan");
    let client = mesh.node("client", &(quic_dialler(&[nat.port]) + interval + &side));
    converse(&client, &server);

    nat.limit_uplink(500_000);
    let _listener = server.listen(&["--port", "3"]);
    let flood = format!("{}\n", "x".repeat(1000)).repeat(4000);
    let mut send = client.command(&["send", "server", "--port", "3", "--lines"]);
    let before = nat.bytes();
    let sender = std::thread::spawn(move || run_with_input(&mut send, flood.as_bytes()));
    wait_until("the link to fill", || nat.bytes() > before + 500_000);

    let newcomer = mesh.node("newcomer", &quic_dialler(&[side_port]));
    server.wait_for_route(&newcomer);
    assert!(!sender.is_finished(), "the route came only after the flood");
    sender.join().unwrap().exits(0);
    assert!(neighbors(&server)[0]["etx"].as_f64().unwrap() < 1.05);
}

#[test]
fn an_idle_link_takes_under_110_bytes_a_second() {
    let mesh = Mesh::new();
    // Ten times as fast as by default, which shortens the test.
    let (_server, _client, nat) = pair_with_nat(&mesh, "beacon_interval = \"500ms\"\n");
    wait_until("a quiet spell after the start", || {
        let (began, before) = (Instant::now(), nat.bytes());
        std::thread::sleep(Duration::from_secs(3));
        let rate = (nat.bytes() - before) as f64 / began.elapsed().as_secs_f64();
        (100.0..1100.0).contains(&rate)
    });
}

/// A site with two uplinks to a server, each through a relay and behind a NAT.
struct Diamond {
    site: Node,
    server: Node,
    /// The cheaper first.
    uplinks: [(Node, Nat); 2],
}

impl Diamond {
    fn new(mesh: &Mesh) -> Self {
        let server_port = free_port();
        let server = mesh.node("server", &quic_listener(server_port));
        let uplinks = [("main", ""), ("backup", "base_cost = 500\n")].map(|(name, cost)| {
            let port = free_port();
            let link = format!("{}peers = [\"127.0.0.1:{server_port}\"]\n", quic_listener(port));
            (mesh.node(name, &(link + cost)), Nat::to(port))
        });
        let backup = quic_dialler(&[uplinks[1].1.port]).replace("wan", "backup");
        let links = quic_dialler(&[uplinks[0].1.port]) + &backup + "base_cost = 500\n";
        let diamond = Self { site: mesh.node("site", &links), server, uplinks };
        wait_until("both uplinks", || states(&diamond.site) == ["usable"; 2]);
        diamond.wait_for_uplink(0);
        converse(&diamond.site, &diamond.server);
        diamond
    }

    fn wait_for_uplink(&self, index: usize) {
        for (from, to) in [(&self.site, &self.server), (&self.server, &self.site)] {
            wait_until("the route to move", || {
                from.wait_for_route(to)["next_hop"] == self.uplinks[index].0.address
            });
        }
    }

    /// How long after the failure a steady flow of plain messages arrives again.
    fn gap_after(&mut self, failure: impl FnOnce(&mut Self)) -> Duration {
        let listener = self.server.listen(&["--port", "4"]);
        let mut sender =
            Process::spawn(&mut self.site.command(&["send", "server", "--port", "4", "--lines"]));
        let mut flow = |text| {
            wait_for(text, || {
                sender.write_line(text);
                listener.stdout().contains(text).then(Instant::now)
            })
        };
        flow("before");
        failure(self);
        let failed = Instant::now();
        flow("after") - failed
    }
}

#[test]
fn a_silent_uplink_is_left_for_the_other_and_taken_again() {
    let mesh = Mesh::new();
    let mut diamond = Diamond::new(&mesh);
    let gap = diamond.gap_after(|diamond| diamond.uplinks[0].1.set_cut(true));
    // It takes half a second on an idle machine. Missed beacons would take more than seven.
    assert!(gap < Duration::from_secs(4), "{gap:?}");
    converse(&diamond.site, &diamond.server);

    diamond.uplinks[0].1.set_cut(false);
    diamond.wait_for_uplink(0);
}

#[test]
fn an_uplink_that_stops_cleanly_is_left_without_any_traffic() {
    let mesh = Mesh::new();
    let mut diamond = Diamond::new(&mesh);
    diamond.uplinks[0].0.daemon.end_with(Signal::TERM).exits(0);
    let stopped = Instant::now();
    diamond.wait_for_uplink(1);
    assert!(stopped.elapsed() < Duration::from_secs(4));
    assert!(!diamond.site.daemon.stderr().contains("unresponsive"));
    converse(&diamond.site, &diamond.server);
}
