//! Daemons that talk QUIC on loopback.

mod admission;
mod dialling;
mod outsiders;
mod traffic;

use serde_json::Value;

use crate::support::{Mesh, Nat, Node, free_port, quic_dialler, quic_listener, wait_until};

/// A server, and a client that dials it through a NAT.
fn pair_with_nat(mesh: &Mesh, link_settings: &str) -> (Node, Node, Nat) {
    let port = free_port();
    let nat = Nat::to(port);
    let server = mesh.node("server", &(quic_listener(port) + link_settings));
    let client = mesh.node("client", &(quic_dialler(&[nat.port]) + link_settings));
    wait_for_routes(&server, &client);
    (server, client, nat)
}

#[track_caller]
fn wait_for_routes(a: &Node, b: &Node) {
    a.wait_for_route(b);
    b.wait_for_route(a);
}

/// Passes a confirmed message each way.
#[track_caller]
fn converse(a: &Node, b: &Node) {
    wait_for_routes(a, b);
    for (from, to) in [(a, b), (b, a)] {
        let mut listener = to.listen(&["--port", "1", "--count", "1"]);
        from.run(&["send", &to.address, "--port", "1", "--confirm", "hello"]).exits(0);
        assert!(listener.finish().exits(0).text().contains("hello"));
    }
}

fn neighbors(node: &Node) -> Vec<Value> {
    node.json(&["neighbors"]).as_array().unwrap().clone()
}

fn states(node: &Node) -> Vec<String> {
    neighbors(node).iter().map(|neighbor| neighbor["state"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn wait_for_trouble(node: &Node, trouble: &str) {
    wait_until(trouble, || {
        let status = node.json(&["status"]);
        status["links"][0]["error"].as_str().is_some_and(|error| error.contains(trouble))
    });
}

#[track_caller]
fn reconfigure(node: &Node, settings: &str) {
    node.configure(settings);
    node.run(&["reload"]).exits(0);
}

#[track_caller]
fn assert_never_lost_a_neighbor(node: &Node) {
    let log = node.daemon.stderr();
    assert!(!log.contains("neighbour down"), "{log}");
}
