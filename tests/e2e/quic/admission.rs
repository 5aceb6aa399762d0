//! Who may be a neighbour.

use super::*;

fn write_key(mesh: &Mesh, file: &str) {
    mesh.write(file, hex::encode(rand::random::<[u8; 32]>()));
}

fn keys(current: &str, accepted: &[&str]) -> String {
    format!("network_key_file = {current:?}\naccepted_key_files = {accepted:?}\n")
}

/// A server and a client, each with the settings of its link.
fn pair(mesh: &Mesh) -> [(Node, String); 2] {
    let port = free_port();
    let nodes = [("server", quic_listener(port)), ("client", quic_dialler(&[port]))];
    let nodes = nodes.map(|(name, link)| (mesh.node(name, &link), link));
    wait_for_routes(&nodes[0].0, &nodes[1].0);
    nodes
}

#[test]
fn another_key_is_refused_and_both_logs_say_why() {
    let (mesh, port) = (Mesh::new(), free_port());
    write_key(&mesh, "other.key");
    let server = mesh.node("server", &quic_listener(port));
    let stranger = mesh.node("stranger", &(keys("other.key", &[]) + &quic_dialler(&[port])));
    wait_for_trouble(&stranger, "another network key");
    for node in [&server, &stranger] {
        wait_until("several refusals", || node.dropped("authentication") >= 6);
        assert!((1..=3).contains(&node.daemon.stderr().matches("another network key").count()));
        assert!(neighbors(node).is_empty());
    }
}

#[test]
fn the_deny_list_ends_a_connection_and_bars_the_next() {
    let mesh = Mesh::new();
    let [(server, link), (client, _)] = pair(&mesh);
    reconfigure(&server, &format!("deny = [{:?}]\n{link}", client.address));
    wait_for_trouble(&client, "it has this node on its deny list");
    assert!(neighbors(&server).is_empty());
    assert!(server.dropped("denied") >= 2);
    reconfigure(&server, &link);
    converse(&client, &server);
}

#[test]
fn the_key_changes_without_an_outage() {
    let mesh = Mesh::new();
    write_key(&mesh, "new.key");
    let nodes = pair(&mesh);
    let (old, new) = ("network.key", "new.key");
    for step in [keys(old, &[new]), keys(new, &[old]), keys(new, &[])] {
        for (node, link) in &nodes {
            reconfigure(node, &format!("{step}{link}"));
            converse(&nodes[0].0, &nodes[1].0);
        }
    }
    nodes.iter().for_each(|(node, _)| assert_never_lost_a_neighbor(node));
}

#[test]
fn a_key_that_is_no_longer_accepted_ends_the_connection() {
    let mesh = Mesh::new();
    write_key(&mesh, "new.key");
    let [(server, link), (client, _)] = pair(&mesh);
    reconfigure(&server, &(keys("new.key", &[]) + &link));
    wait_for_trouble(&client, "another network key");
    assert!(neighbors(&server).is_empty());
    assert_eq!(states(&client), ["expired"]);
}
