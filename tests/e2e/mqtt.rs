//! The MQTT bridge, against mosquitto.

use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;

use crate::radio::{airtime_ms, scarce_link};
use crate::support::{
    Mesh, Node, Process, free_port, quic_dialler, quic_listener, run, run_with_input, wait_until,
};

struct Broker {
    port: u16,
    command: Command,
    process: Process,
}

impl Broker {
    /// It keeps its clients' sessions over a restart.
    fn start(mesh: &Mesh, settings: &str) -> Self {
        let (port, folder) = (free_port(), mesh.path(""));
        let user = run(Command::new("id").arg("-un")).text();
        let settings = format!(
            "user {user}persistence true\npersistence_location {}\n\
             listener {port} 127.0.0.1\nallow_anonymous true\n{settings}",
            folder.display()
        );
        let mut command = Command::new("mosquitto");
        command.arg("-c").arg(mesh.write("mosquitto.conf", settings)).current_dir(folder);
        let process = Process::spawn(&mut command);
        process.wait_for_stderr(" running");
        Self { port, command, process }
    }

    fn stop(&mut self) {
        self.process.end_with(Signal::TERM);
    }

    fn start_again(&mut self) {
        self.process = Process::spawn(&mut self.command);
        self.process.wait_for_stderr(" running");
    }

    fn bridge(&self) -> String {
        format!("[mqtt]\nbroker = 'mqtt://127.0.0.1:{}'\nports = [1]\n", self.port)
    }

    fn client(&self, program: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-q", "1"]).args(arguments);
        command
    }

    #[track_caller]
    fn publish(&self, arguments: &[&str]) {
        run(&mut self.client("mosquitto_pub", arguments)).exits(0);
    }

    /// Prints topics and payloads. Returns once it has seen that a gateway is online.
    fn watch(&self) -> Process {
        let arguments =
            ["-v", "-c", "-i", "watcher", "-t", "meshgate/up/#", "-t", "meshgate/status/#"];
        let watcher = Process::spawn(&mut self.client("mosquitto_sub", &arguments));
        watcher.wait_for_stdout(" online");
        watcher
    }
}

/// A gateway with these settings, and a node of this name that dials it.
fn gateway_and(mesh: &Mesh, name: &str, settings: &str) -> (Node, Node) {
    let port = free_port();
    let gateway = mesh.node("gateway", &(quic_listener(port) + settings));
    let node = mesh.node(name, &quic_dialler(&[port]));
    gateway.wait_for_route(&node);
    (gateway, node)
}

#[track_caller]
fn report(sensor: &Node, lines: &str) {
    let mut send = sensor.command(&["send", "gateway", "--port", "1", "--confirm", "--lines"]);
    run_with_input(&mut send, lines.as_bytes()).exits(0);
}

#[track_caller]
fn wait_until_up(gateway: &Node, up: bool) {
    wait_until("the bridge to notice", || gateway.service("mqtt")["up"] == up);
}

#[track_caller]
fn wait_for_error(gateway: &Node, words: &str) {
    wait_until(words, || gateway.service("mqtt")["error"].to_string().contains(words));
}

/// `broker`, `gate` and `other`, each a self-signed `.pem` for this host and its `.key`.
fn make_certificates(mesh: &Mesh, host: &str) {
    let script = "for name in broker gate other; do
            openssl req -x509 -newkey ed25519 -nodes -keyout $name.key -out $name.pem -subj /CN=$name \
                -addext subjectAltName=$0 -addext basicConstraints=critical,CA:FALSE
        done";
    run(Command::new("sh").args(["-ec", script, host]).current_dir(mesh.path(""))).exits(0);
}

fn peak_memory_kib(node: &Node) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.daemon.id())).unwrap();
    status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs mosquitto"]
fn a_lora_sensor_talks_to_mqtt_clients_across_a_broker_restart() {
    let mesh = Mesh::new();
    let (mut broker, air) = (Broker::start(&mesh, ""), mesh.air_between("sensor", "gateway"));
    let mut gateway = mesh.node("gateway", &(air.link("gateway") + &broker.bridge()));
    let (sensor, watcher) = (mesh.node("sensor", &air.link("sensor")), broker.watch());
    sensor.wait_for_route(&gateway);

    report(&sensor, "21.5\n");
    watcher.wait_for_stdout("meshgate/up/sensor/1 21.5\n");
    let orders = sensor.listen(&["--port", "2"]);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-m", "open valve"]);
    orders.wait_for_stdout("open valve");

    broker.stop();
    report(&sensor, "22.0\n");
    report(&sensor, "22.5\n");
    broker.start_again();
    watcher.wait_for_stdout("meshgate/up/sensor/1 22.0\nmeshgate/up/sensor/1 22.5\n");

    let last_words = || watcher.stdout().ends_with("meshgate/status/gateway offline\n");
    gateway.daemon.end_with(Signal::TERM);
    wait_until("the status to say offline", last_words);
}

#[test]
#[ignore = "needs mosquitto"]
fn downlinks_obey_a_spent_budget_and_count_as_dropped() {
    let mesh = Mesh::new();
    let (broker, air) = (Broker::start(&mesh, ""), mesh.air_between("sensor", "gateway"));
    let link = |node| scarce_link(&air, node, "864.1");
    let gateway = mesh.node("gateway", &(link("gateway") + &broker.bridge()));
    let sensor = mesh.node("sensor", &link("sensor"));
    let orders = sensor.listen(&["--port", "2"]);
    gateway.wait_for_route(&sensor);
    wait_until_up(&gateway, true);

    let count = |what: &str| gateway.service("mqtt")[what].as_u64().unwrap();
    let mut published = 0;
    while count("dropped") < 3 {
        assert!(published < 30, "3.6 s of airtime cannot have held so many");
        broker.publish(&["-q", "0", "-t", "meshgate/down/sensor/2", "-m", &"x".repeat(100)]);
        published += 1;
        wait_until("it to be counted", || count("packets_sent") + count("dropped") == published);
    }
    let sent = count("packets_sent");
    assert!(sent > 0 && gateway.dropped("airtime") > 0);
    wait_until("those sent to arrive", || {
        orders.stdout().matches('x').count() as u64 == 100 * sent
    });
    assert!(airtime_ms(&air.transmissions(), Some("gateway")) <= 3600.0);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_downlink_that_finds_no_listener_counts_as_dropped() {
    let mesh = Mesh::new();
    let broker = Broker::start(&mesh, "");
    let (gateway, _sensor) = gateway_and(&mesh, "sensor", &broker.bridge());
    wait_until_up(&gateway, true);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-m", "unheard"]);
    wait_until("the refusal", || gateway.dropped("no_listener") == 1);
    let bridge = gateway.service("mqtt");
    assert_eq!([&bridge["packets_sent"], &bridge["dropped"]], [0, 1]);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_full_buffer_keeps_the_newest_and_counts_the_rest() {
    let mesh = Mesh::new();
    let mut broker = Broker::start(&mesh, "");
    let (gateway, sensor) = gateway_and(&mesh, "a/+#", &(broker.bridge() + "buffer = 2"));
    let watcher = broker.watch();
    broker.stop();
    wait_until_up(&gateway, false);

    report(&sensor, "1\n2\n3\n4\n5\n");
    wait_until("three to be dropped", || gateway.dropped("broker_away") == 3);
    broker.start_again();
    watcher.wait_for_stdout("meshgate/up/a%2F%2B%23/1 4\nmeshgate/up/a%2F%2B%23/1 5\n");
    assert_eq!(watcher.stdout().matches("/up/").count(), 2);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_retained_downlink_is_sent_once() {
    let mesh = Mesh::new();
    let mut broker = Broker::start(&mesh, "");
    let (gateway, sensor) = gateway_and(&mesh, "sensor", &broker.bridge());
    let orders = sensor.listen(&["--port", "2"]);
    wait_until_up(&gateway, true);
    broker.publish(&["-t", "meshgate/down/nobody/2", "-m", "lost"]);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-r", "-m", "reboot"]);
    orders.wait_for_stdout("reboot");

    broker.stop();
    wait_until_up(&gateway, false);
    broker.start_again();
    wait_until_up(&gateway, true);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-m", "marker"]);
    orders.wait_for_stdout("marker");
    assert_eq!(orders.stdout().matches("reboot").count(), 1);
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn tls_and_the_password_are_both_checked() {
    let (mesh, port) = (Mesh::new(), free_port());
    make_certificates(&mesh, "IP:127.0.0.1");
    let mut add_user = Command::new("mosquitto_passwd");
    run(add_user.args(["-c", "-b"]).arg(mesh.path("passwords")).args(["gate", "open sesame"]))
        .exits(0);
    let secure = format!("listener {port} 127.0.0.1\ncertfile broker.pem\nkeyfile broker.key");
    let _broker = Broker::start(&mesh, &format!("password_file passwords\n{secure}"));

    let gateway = mesh.node("gateway", "[[quic]]");
    let connect = |authority: &str, password: &str| {
        mesh.write("password", password);
        gateway.configure(&format!(
            "[[quic]]\n[mqtt]\nbroker = 'mqtts://127.0.0.1:{port}'\ntls_ca_file = '{authority}'
            username = 'gate'\npassword_file = 'password'"
        ));
        gateway.run(&["reload"]).exits(0);
    };
    connect("other.pem", "open sesame\n");
    wait_for_error(&gateway, "certificate");
    connect("broker.pem", "open barley\n");
    wait_for_error(&gateway, "refuses the login");
    connect("broker.pem", "open sesame\r\n");
    wait_until_up(&gateway, true);
    assert!(!gateway.daemon.stderr().contains("sesame"));
}

#[test]
#[ignore = "needs mosquitto and openssl"]
fn a_client_certificate_is_checked_and_can_be_renewed_in_place() {
    let (mesh, port) = (Mesh::new(), free_port());
    make_certificates(&mesh, "IP:127.0.0.1");
    let broker = Broker::start(
        &mesh,
        &format!(
            "listener {port} 127.0.0.1\ncertfile broker.pem\nkeyfile broker.key\n\
             cafile gate.pem\nrequire_certificate true\nuse_identity_as_username true"
        ),
    );
    let settings = format!(
        "[[quic]]\n[mqtt]\nbroker = 'mqtts://127.0.0.1:{port}'\ntls_ca_file = 'broker.pem'\n"
    );
    let gateway = mesh.node("gateway", &settings);
    broker.process.wait_for_stderr("peer did not return a certificate");

    let install = |from: &str, to: &str| std::fs::rename(mesh.path(from), mesh.path(to)).unwrap();
    gateway.configure(&(settings + "tls_cert_file = 'other.pem'\ntls_key_file = 'other.key'"));
    gateway.run(&["reload"]).exits(0);
    broker.process.wait_for_stderr("certificate verify failed");
    assert_eq!(gateway.service("mqtt")["up"], false);

    install("gate.key", "other.key");
    wait_for_error(&gateway, "not a certificate and its key");
    install("gate.pem", "other.pem");
    wait_until_up(&gateway, true);
    broker.process.wait_for_stderr("u'gate'");
}

#[test]
#[ignore = "needs mosquitto, openssl and IPv6 on loopback"]
fn a_broker_is_reached_by_tls_at_an_ipv6_address() {
    let (mesh, port) = (Mesh::new(), free_port());
    TcpListener::bind(("::1", port)).expect("IPv6 on loopback");
    make_certificates(&mesh, "IP:::1");
    let secure = format!("listener {port} ::1\ncertfile broker.pem\nkeyfile broker.key");
    let _broker = Broker::start(&mesh, &secure);
    let settings =
        format!("[[quic]]\n[mqtt]\nbroker = 'mqtts://[::1]:{port}'\ntls_ca_file = 'broker.pem'");
    wait_until_up(&mesh.node("gateway", &settings), true);
}

#[test]
#[ignore = "needs mosquitto"]
fn an_oversized_downlink_takes_no_memory_and_cuts_nothing_off_though_it_is_retained() {
    let mesh = Mesh::new();
    let broker = Broker::start(&mesh, "");
    let (mut gateway, sensor) = gateway_and(&mesh, "sensor", &broker.bridge());
    let orders = sensor.listen(&["--port", "2"]);
    wait_until_up(&gateway, true);
    let (before, huge) = (peak_memory_kib(&gateway), mesh.write("huge", vec![0; 40 << 20]));
    broker.publish(&["-t", "meshgate/down/sensor/2", "-r", "-f", huge.to_str().unwrap()]);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-m", "first"]);
    orders.wait_for_stdout("first");
    assert_eq!(gateway.dropped("too_large"), 1);
    assert!(peak_memory_kib(&gateway) < before + (16 << 10));

    gateway.restart();
    gateway.wait_for_route(&sensor);
    wait_until_up(&gateway, true);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-m", "second"]);
    orders.wait_for_stdout("second");
    assert_eq!(gateway.service("mqtt")["failures"], 0);
}

#[test]
#[ignore = "needs mosquitto"]
fn downlinks_for_many_missing_nodes_share_one_limit() {
    let mesh = Mesh::new();
    let (broker, air) = (Broker::start(&mesh, ""), mesh.air_between("sensor", "gateway"));
    // With a radio to ask, a search for a name lasts 20 s.
    let gateway = mesh.node("gateway", &(air.link("gateway") + &broker.bridge()));
    let sensor = mesh.node("sensor", &air.link("sensor"));
    gateway.wait_for_route(&sensor);
    wait_until_up(&gateway, true);
    let largest = mesh.write("largest", vec![0; 64 << 10]);
    // Each node's own queue would hold them.
    let _publishers: [_; 20] = std::array::from_fn(|node| {
        let topic = format!("meshgate/down/nobody{node}/2");
        let arguments = ["-t", &topic, "--repeat", "15", "-f", largest.to_str().unwrap()];
        Process::spawn(&mut broker.client("mosquitto_pub", &arguments))
    });
    wait_until("what is over 16 MiB to be dropped", || gateway.dropped("queue_full") > 0);
}

#[test]
#[ignore = "needs mosquitto"]
fn a_new_prefix_ends_the_subscription_under_the_old() {
    let mesh = Mesh::new();
    let broker = Broker::start(&mesh, "log_type all");
    let gateway = mesh.node("gateway", &format!("[[quic]]\n{}", broker.bridge()));
    wait_until_up(&gateway, true);
    gateway.configure(&format!("[[quic]]\n{}prefix = 'barn'", broker.bridge()));
    gateway.run(&["reload"]).exits(0);
    wait_until_up(&gateway, true);
    broker.publish(&["-t", "meshgate/down/sensor/2", "-m", "for another gateway"]);
    broker.process.wait_for_stderr("Received UNSUBSCRIBE");
    assert_eq!(gateway.service("mqtt")["dropped"], 0);
}
