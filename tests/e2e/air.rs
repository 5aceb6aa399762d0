//! `meshgate air`, with the test as the modems' host.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::Path;
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;
use serde_json::json;

use crate::support::{Air, Mesh, Process, meshgate, run, wait_for, wait_until};

const DETECT: &[u8] = b"\xc0\x08\x73\xc0";
const DETECTED: &[u8] = b"\xc0\x08\x46\xc0";
/// 868.1 MHz, 500 kHz, 14 dBm, SF7, and on.
const RADIO_ON: &[u8] =
    b"\xc0\x01\x33\xbe\x27\xa0\xc0\x02\x00\x07\xa1\x20\xc0\x03\x0e\xc0\x04\x07\xc0\x06\x01\xc0";

pub struct Host {
    port: File,
    unread: Vec<u8>,
}

impl Host {
    fn open(air: &Air, node: &str) -> Self {
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = || rustix::fs::open(air.device(node), flags, Mode::empty()).ok();
        let port = wait_for("the port to open", open);
        // Serial libraries do this, and do not undo it when they are killed.
        rustix::termios::ioctl_tiocexcl(&port).unwrap();
        Self { port: port.into(), unread: Vec::new() }
    }

    pub fn on_air(air: &Air, node: &str) -> Self {
        let mut host = Self::open(air, node);
        host.write(&[RADIO_ON, DETECT].concat());
        host.expect(DETECTED);
        host
    }

    pub fn write(&mut self, mut bytes: &[u8]) {
        wait_until("the modem to read", || {
            bytes = &bytes[self.port.write(bytes).unwrap_or(0)..];
            bytes.is_empty()
        });
    }

    fn send(&mut self, text: &str) {
        self.write(&data(text));
    }

    #[track_caller]
    pub fn expect(&mut self, bytes: &[u8]) {
        wait_until(&format!("{bytes:02x?} from the modem"), || {
            let _would_block = self.port.read_to_end(&mut self.unread);
            let found = self.unread.windows(bytes.len()).position(|window| window == bytes);
            found.map(|start| self.unread.drain(..start + bytes.len())).is_some()
        });
    }
}

fn data(text: &str) -> Vec<u8> {
    [b"\xc0\x00", text.as_bytes(), b"\xc0"].concat()
}

#[test]
fn a_packet_crosses_until_its_link_is_cut_and_the_log_says_so() {
    let mesh = Mesh::new();
    let mut air = mesh.air(
        "nodes = ['a', 'b', 'c']
        link = [{between = ['b', 'a', 'c'], rssi_dbm = -80, snr_db = -7.25}]",
    );
    let [mut a, mut b] = ["a", "b"].map(|node| Host::on_air(&air, node));
    a.send("hi");
    b.expect(b"\xc0\x23\x4d\xc0\xc0\x24\xe3\xc0\xc0\x00hi\xc0");
    air.event("cut a b");
    a.send("lost");
    wait_until("two packets in the log", || air.transmissions().len() == 2);
    air.event("restore b a");
    a.send("again");
    b.expect(&data("again"));

    let log = air.transmissions();
    let first = ["sender", "length", "payload", "airtime_ms"].map(|key| log[0][key].clone());
    // 94 symbols of preamble, 4.25 of sync word and 18 of content, at 256 µs each.
    assert_eq!(first, [json!("a"), json!(2), json!("6869"), json!(29.76)]);
    assert_eq!(log[0]["received"]["b"]["rssi_dbm"], -80.0);
    assert_eq!(log[1]["missed"], json!({"b": "cut", "c": "not_listening"}));
}

#[test]
fn a_host_that_comes_back_finds_its_modem_running() {
    let mesh = Mesh::new();
    let air = mesh.air("nodes = ['a', 'b']");
    let mut b = Host::on_air(&air, "b");
    drop(Host::on_air(&air, "a"));
    for text in ["one", "two", "three"] {
        let mut a = Host::open(&air, "a");
        a.send(text);
        b.expect(&data(text));
        b.send(text);
        a.expect(&data(text));
    }
}

#[test]
fn a_host_that_never_reads_stalls_nobody() {
    let mesh = Mesh::new();
    let air = mesh.air("nodes = ['a', 'b', 'deaf']");
    let [mut a, mut b, mut deaf] = ["a", "b", "deaf"].map(|node| Host::on_air(&air, node));
    deaf.write(&DETECT.repeat(100_000));
    a.send("still here");
    b.expect(&data("still here"));
}

#[test]
fn an_unplugged_modem_is_gone_and_comes_back_blank() {
    let mesh = Mesh::new();
    let mut air = mesh.air("nodes = ['a']");
    let mut host = Host::on_air(&air, "a");
    air.event("unplug a");
    assert!(!air.device("a").is_symlink());
    assert!(host.port.write(DETECT).is_err_and(|error| error.kind() != ErrorKind::WouldBlock));

    air.event("plug a");
    let mut host = Host::open(&air, "a");
    wait_until("the modem to boot", || {
        host.write(b"\xc0\x06\xff\xc0");
        host.port.read(&mut [0]).is_ok()
    });
    host.write(b"\xc0\x06\xff\xc0");
    host.expect(b"\xc0\x06\x00\xc0");
}

#[test]
fn a_bad_command_is_answered_and_a_signal_cleans_up() {
    let mesh = Mesh::new();
    let mut air = mesh.air("nodes = ['a', '../b']");
    assert_eq!(air.ask("cut a z")["error"], "there is no node \"z\"");
    assert!(air.device("%2E.%2Fb").is_symlink());
    run(meshgate(&["air", "scenario.toml"]).current_dir(mesh.path(""))).fails(1, "another");
    air.process.end_with(Signal::TERM).exits(0);
    assert_eq!(fs::read_dir(mesh.path("air")).unwrap().count(), 0);
}

#[test]
fn timed_events_happen_after_the_end_of_input() {
    let mesh = Mesh::new();
    let scenario = mesh.write("s.toml", "nodes = ['a']\nevent = [{at = '200ms', do = 'hang a'}]");
    let mut command = meshgate(&["air", "--for", "2s", "--dir"]);
    let text = run(command.arg(mesh.path("ports")).arg(scenario)).exits(0).text();
    assert!(text.contains("ports/a\nready") && text.ends_with("event: hang a\n"), "{text}");
}

#[test]
fn no_file_is_replaced_by_a_port_or_a_log() {
    let mesh = Mesh::new();
    mesh.write("s.toml", "nodes = ['s.toml']");
    let air =
        |more| run(meshgate(&["air", "s.toml"]).args::<[_; 2], _>(more).current_dir(mesh.path("")));
    air(["--dir", "."]).fails(1, "is in the way");
    air(["--log", "./s.toml"]).fails(2, "is the scenario");
    assert_eq!(fs::read(mesh.path("s.toml")).unwrap(), b"nodes = ['s.toml']");
}

#[test]
#[ignore = "needs MESHGATE_TEST_PYTHON, a Python with rns"]
fn reticulums_own_driver_passes_a_packet() {
    let mesh = Mesh::new();
    let air = mesh.air("nodes = ['a']\nnode = [{name = 'b', quirks = ['sx127x']}]");
    let python = std::env::var_os("MESHGATE_TEST_PYTHON").unwrap_or("python3".into());
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/interop/reticulum_peer.py");
    let peer = |node: &str, role: &str| {
        let mut command = Command::new(&python);
        command.arg(&script).arg(mesh.path(node)).arg(air.device(node)).arg(role);
        Process::spawn(&mut command)
    };
    let listener = peer("b", "listen");
    listener.wait_for_stdout("listening");
    let _sender = peer("a", "send");

    let all_bytes = hex::encode((0..=255).collect::<Vec<u8>>());
    listener.wait_for_stdout(&format!("received {all_bytes}"));
    // With Reticulum's header it is too long for one packet, so the modems split and joined it.
    assert_eq!(air.transmissions()[0]["length"], 254);
}
