//! LoRa in the field: four families of modem, poor links, faulty modems, and the law.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;

use crate::gateway::{exchange, link_status};
use crate::support::{
    Air, Mesh, Node, Process, free_port, meshgate, quic_dialler, quic_listener, run,
};
use crate::support::{wait_until, wait_within};

/// SF7 at 500 kHz with no duty cycle, as Reticulum was measured.
fn wide_link(air: &Air, node: &str) -> String {
    format!("[[lora]]\ndevice = {:?}\nregion = 'US915'\nfrequency = '915 MHz'\n", air.device(node))
}

pub fn airtime_ms(frames: &[Value], sender: Option<&str>) -> f64 {
    let frames =
        frames.iter().filter(|frame| sender.is_none_or(|sender| frame["sender"] == sender));
    frames.map(|frame| frame["airtime_ms"].as_f64().unwrap()).sum()
}

/// Sends numbered 20-byte messages at a steady pace, and gives the numbers that arrive, once each.
fn stream(from: &Node, to: &Node, count: usize, pace: Duration) -> BTreeSet<usize> {
    let listener = to.listen(&["--port", "1"]);
    let mut sender = Process::spawn(&mut from.command(&[
        "send",
        &to.name,
        "--port",
        "1",
        "--lines",
        "--timeout",
        "90s",
    ]));
    for number in 0..count {
        sender.write_line(&format!("{number:020}"));
        sleep(pace);
    }
    sender.finish();
    // A confirmed message behind them all shows that the path has drained.
    exchange(from, to, b"");
    let numbers: Vec<usize> = listener.stdout().lines().map(|line| line.parse().unwrap()).collect();
    let distinct: BTreeSet<_> = numbers.iter().copied().collect();
    assert_eq!(distinct.len(), numbers.len(), "a message came twice");
    distinct
}

#[test]
fn each_family_of_modem_carries_a_long_message() {
    std::thread::scope(|scope| {
        for family in ["rnode", "meshcore", "rak3172", "rylr998"] {
            scope.spawn(move || {
                let mesh = Mesh::new();
                let node = |name| format!("[[node]]\nname = '{name}'\nmodem = '{family}'\n");
                let air = mesh.air(&(node("a") + &node("b")));
                let [a, b] = ["a", "b"].map(|name| {
                    mesh.node(name, &air.link(name).replace("'rnode'", &format!("'{family}'")))
                });
                exchange(&a, &b, &(0..=255).collect::<Vec<u8>>());
                assert!(a.json(&["neighbors"])[0]["rssi_dbm"].is_number(), "{family}");
            });
        }
    });
}

#[test]
fn a_modem_may_be_absent_appear_go_hang_and_reboot_while_quic_carries_on() {
    let (mesh, port) = (Mesh::new(), free_port());
    let mut air = mesh.air_between("sensor", "gateway");
    air.event("unplug gateway");
    let server = mesh.node("server", &quic_listener(port));
    let gateway = mesh.node("gateway", &(air.link("gateway") + &quic_dialler(&[port])));
    let sensor = mesh.node("sensor", &air.link("sensor"));
    let radio_is_up =
        |up: bool| wait_until("the radio", || link_status(&gateway, "lora")["up"] == up);

    for (repair, fault) in [("plug", "unplug"), ("plug", "hang"), ("resume", "unplug")] {
        radio_is_up(false);
        assert!(link_status(&gateway, "lora")["error"].is_string());
        exchange(&gateway, &server, b"by wire");
        air.event(&format!("{repair} gateway"));
        radio_is_up(true);
        exchange(&sensor, &server, b"by radio");
        air.event(&format!("{fault} gateway"));
    }
    air.event("plug gateway");
    exchange(&sensor, &server, b"plugged");
    air.event("reboot gateway");
    exchange(&sensor, &server, b"rebooted");
    assert!(link_status(&gateway, "lora")["failures"].as_u64().unwrap() >= 3);
}

/// 3.6 s an hour.
pub fn scarce_link(air: &Air, node: &str, megahertz: &str) -> String {
    format!(
        "[[lora]]\ndevice = {:?}\nregion = 'EU868'\nfrequency = '{megahertz} MHz'\n",
        air.device(node)
    )
}

fn use_up_airtime(from: &Node, to: &str) {
    wait_until("a refusal", || {
        let outcome = from.run(&["send", to, "--port", "1", "--timeout", "5s", &"x".repeat(60)]);
        outcome.status == Some(3) && outcome.stderr.contains("airtime")
    });
}

fn remaining(link: &Value) -> f64 {
    link["airtime"]["remaining_seconds"].as_f64().unwrap()
}

#[test]
fn the_hours_limit_holds_through_overload_and_power_cuts_and_shows_in_status() {
    let mesh = Mesh::new();
    let air = mesh.air_between("a", "b");
    let [mut a, _b] = ["a", "b"].map(|name| mesh.node(name, &scarce_link(&air, name, "864.1")));
    use_up_airtime(&a, "b");
    let spent = link_status(&a, "lora");
    assert_eq!(spent["airtime"]["limit_seconds"], 3.6);
    assert!(remaining(&spent) < 1.5 && a.dropped("airtime") > 0, "{spent}");

    for _ in 0..3 {
        a.restart();
        assert!(remaining(&link_status(&a, "lora")) <= remaining(&spent));
        a.run(&["send", "b", "--port", "1", "--timeout", "4s", "more"]);
    }
    assert!(link_status(&a, "lora")["airtime"]["wait_seconds"].as_f64().unwrap() > 3000.0);
    assert!(airtime_ms(&air.transmissions(), Some("a")) <= 3600.0);
}

#[test]
fn two_radios_in_one_sub_band_share_its_budget() {
    let mesh = Mesh::new();
    let air = mesh.air("nodes = ['a1', 'a2', 'b']\n");
    let a = mesh.node("a", &(scarce_link(&air, "a1", "864.1") + &scarce_link(&air, "a2", "864.5")));
    let _b = mesh.node("b", &scarce_link(&air, "b", "864.1"));
    use_up_airtime(&a, "b");
    let links = a.json(&["status"])["links"].clone();
    assert!(remaining(&links[0]) < 1.5 && remaining(&links[1]) < 1.5, "{links}");
    let frames = air.transmissions();
    assert!(airtime_ms(&frames, Some("a1")) + airtime_ms(&frames, Some("a2")) <= 3600.0);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_clock_that_starts_in_1970_and_jumps_changes_nothing() {
    let (mesh, port) = (Mesh::new(), free_port());
    let air = mesh.air_between("sensor", "gateway");
    let server = mesh.node("server", &quic_listener(port));
    let sensor = mesh.node("sensor", &air.link("sensor"));
    let mut gateway = mesh.node("gateway", &(air.link("gateway") + &quic_dialler(&[port])));
    let library =
        run(std::process::Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
    let clock = mesh.write("clock", "@1970-01-02 00:00:00");
    let mut daemon = meshgate(&["run", "--config"]);
    daemon
        .arg(&gateway.config)
        .env("LD_PRELOAD", library.exits(0).text().trim())
        .env("FAKETIME_TIMESTAMP_FILE", &clock);
    daemon.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    gateway.daemon.end_with(rustix::process::Signal::TERM);
    gateway.daemon = Process::spawn(&mut daemon);
    gateway.daemon.wait_for_stderr("1970-01-02");

    let mut left = f64::MAX;
    for time in ["@1970-01-02 00:00:00", "@2036-06-01 00:00:00", "@1999-01-01 00:00:00"] {
        mesh.write("clock", time);
        exchange(&sensor, &server, time.as_bytes());
        exchange(&gateway, &sensor, time.as_bytes());
        let now_left = remaining(&link_status(&gateway, "lora"));
        assert!(now_left < std::mem::replace(&mut left, now_left));
    }
}

#[test]
#[ignore = "takes minutes of real time"]
fn a_direct_link_at_30_percent_is_left_for_two_perfect_hops() {
    let mesh = Mesh::new();
    let mut air = mesh.air("nodes = ['a', 'b', 'c']\n");
    let [a, _b, c] = ["a", "b", "c"].map(|name| mesh.node(name, &wide_link(&air, name)));
    exchange(&a, &c, b"direct");
    air.event("loss a c 70%");
    wait_within(Duration::from_secs(240), "the detour", || {
        a.run(&["send", "c", "--port", "2", "evidence"]);
        c.run(&["send", "a", "--port", "2", "evidence"]);
        (a.json(&["route", "c"])["hops"] == 2).then_some(())
    });
    let arrived = stream(&a, &c, 50, Duration::from_secs(1)).len();
    println!("{arrived} of 50 arrived");
    assert!(arrived >= 49);
    assert_eq!(a.json(&["route", "c"])["hops"], 2);
}

#[test]
#[ignore = "takes minutes of real time"]
fn three_hops_at_70_percent_deliver_more_than_reticulum_for_less_airtime() {
    let mesh = Mesh::new();
    let mut air =
        mesh.air("nodes = ['a', 'b', 'c', 'd']\n[[link]]\nbetween = ['a', 'b', 'c', 'd']\n");
    let [a, _b, _c, d] = ["a", "b", "c", "d"].map(|name| mesh.node(name, &wide_link(&air, name)));
    exchange(&a, &d, b"keys");
    ["a b", "b c", "c d"].iter().for_each(|link| air.event(&format!("loss {link} 30%")));

    let before = air.transmissions().len();
    let arrived = stream(&a, &d, 60, Duration::from_secs(2)).len();
    let each = airtime_ms(&air.transmissions()[before..], None) / arrived as f64;
    println!("{arrived} of 60 arrived, for {each:.0} ms of airtime each");
    assert!(arrived >= 57 && each <= 490.0);

    // With `--confirm`, each one arrives or its sender is told.
    let listener = d.listen(&["--port", "3"]);
    let numbers = ["0", "1", "2", "3"];
    let statuses = numbers
        .map(|it| a.run(&["send", "d", "--port", "3", "--confirm", "--timeout", "8s", it]).status);
    for (number, status) in numbers.into_iter().zip(statuses) {
        match status {
            Some(0) => listener.wait_for_stdout(number),
            _ => assert_eq!(status, Some(3)),
        }
        assert!(listener.stdout().matches(number).count() <= 1);
    }
}
