//! Ten daemons carry confirmed messages while one fault follows another.
//!
//! ```text
//! meter ~ relay ~ north ─── hub ─── desk
//!           ~       ~   \    │       │
//!         pump  ~ south ── server ─ backup
//!           ~
//!         valve                        ~ LoRa, ─ QUIC
//! ```

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rustix::process::Signal;

use super::post::{Load, Post, Station};
use super::usage::Usage;
use super::{quick_radio, seeded, setting};
use crate::support::{Air, Mesh, Nat, free_port, wait_within};

type Name = &'static str;

const NODES: [Name; 10] =
    ["server", "backup", "hub", "desk", "north", "south", "relay", "pump", "meter", "valve"];
/// One with wires, one with a radio and one with both are never ended, so that a leak would show.
const STEADY: [Name; 3] = ["server", "north", "pump"];
const LEAF: Name = "valve";
const RADIOS: [Name; 6] = ["north", "south", "relay", "pump", "meter", "valve"];
const RADIO_LINKS: [[Name; 2]; 6] = [
    ["meter", "relay"],
    ["relay", "north"],
    ["relay", "pump"],
    ["north", "south"],
    ["pump", "south"],
    ["pump", "valve"],
];
/// The first dials the second.
const WIRES: [[Name; 2]; 7] = [
    ["north", "hub"],
    ["north", "server"],
    ["south", "server"],
    ["hub", "server"],
    ["desk", "hub"],
    ["desk", "backup"],
    ["server", "backup"],
];

/// The longest take several frames, or a QUIC stream.
const RADIO: Load = Load { batch: 1..2, filling: 0..300, pause_ms: 1000..10_000, timeout: "25s" };
const WIRE: Load = Load { batch: 1..40, filling: 0..3000, pause_ms: 100..2000, timeout: "10s" };
/// Messages go both ways.
const TRAFFIC: [([Name; 2], Load); 6] = [
    (["meter", "server"], RADIO),
    (["valve", "backup"], RADIO),
    (["pump", "desk"], RADIO),
    (["north", "backup"], WIRE),
    (["south", "hub"], WIRE),
    (["desk", "server"], WIRE),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Kill(Name),
    Stop(Name),
    CutWire([Name; 2]),
    CutRadio([Name; 2]),
    Unplug(Name),
    /// With a change that restarts its links.
    Reload(Name),
}

/// Until so long the allocator and the tables are still filling.
const WARM_UP: Duration = Duration::from_secs(600);
/// A burst may still set a new high-water mark. A leak of ten bytes a message would be more.
const LATE_GROWTH_KIB: u64 = 512;
/// A radio that has lost its route asks again with back-off.
const RECOVERY: Duration = Duration::from_secs(90);

struct Field {
    stations: BTreeMap<Name, Station>,
    air: Air,
    ports: BTreeMap<Name, u16>,
    wires: BTreeMap<[Name; 2], Nat>,
    reloads: u32,
    mesh: Mesh,
}

#[test]
#[ignore = "takes a minute of real time"]
fn ten_daemons_keep_their_promises_through_faults() {
    let length = *setting::<humantime::Duration>("MESHGATE_TEST_SOAK", "20s");
    let (mut field, mut post, mut rng) = (Field::start(), Post::default(), seeded());
    let mut usages = STEADY.map(|name| Usage::of(field.stations[name].node.daemon.id()));
    let at_rest = usages.each_ref().map(Usage::open_descriptors);
    for ([from, to], load) in flows() {
        post.keep_sending(&field.stations[from], &field.stations[to], &load, &mut rng);
    }

    let faults = plan(length, &mut rng);
    field.suffer(&faults, length, &mut usages);
    let repaired = Instant::now();
    let stuck = post.close(RECOVERY);

    let mut counts = BTreeMap::<&str, u32>::new();
    faults.iter().for_each(|(_, fault)| *counts.entry(fault.label()).or_default() += 1);
    println!("{} faults in {length:?}: {counts:?}", faults.len());
    println!("{} flows were stuck {:.0?} after the last repair", stuck.len(), repaired.elapsed());
    for ([from, to], _) in flows() {
        let confirmed = post.confirmed_between(&field.stations[from], &field.stations[to]);
        println!("{from:>8} to {to:<8} {confirmed:6} confirmed");
    }
    let audit = post.audit(field.stations.values());
    println!("{audit}");
    for (name, usage) in STEADY.into_iter().zip(&usages) {
        println!("{name:>8} KiB         {:5?}", usage.memory.tenths());
        println!("{name:>8} descriptors {:5?}", usage.descriptors.tenths());
    }

    audit.assert_sound();
    assert!(stuck.is_empty(), "these flows have not recovered: {stuck:?}");
    for ((name, usage), at_rest) in STEADY.into_iter().zip(&usages).zip(at_rest) {
        wait_within(RECOVERY, &format!("{name} to be back at {at_rest} descriptors"), || {
            (usage.open_descriptors() <= at_rest).then_some(())
        });
        if length < WARM_UP {
            println!("too short a run to judge the memory of {name}");
        } else {
            assert!(usage.memory.late_growth() <= LATE_GROWTH_KIB, "{name} keeps growing");
        }
    }
}

fn flows() -> impl Iterator<Item = ([Name; 2], Load)> {
    TRAFFIC.into_iter().flat_map(|([a, b], load)| [([a, b], load.clone()), ([b, a], load)])
}

/// When each fault begins and is repaired. They overlap, and the kinds take turns.
fn plan(length: Duration, rng: &mut StdRng) -> Vec<([Duration; 2], Fault)> {
    let mortal: Vec<_> = NODES.into_iter().filter(|name| !STEADY.contains(name)).collect();
    let (mut plan, mut deck) = (Vec::<([Duration; 2], Fault)>::new(), Vec::new());
    let mut at = Duration::ZERO;
    loop {
        if deck.is_empty() {
            deck = vec![
                Fault::Kill(mortal.choose(rng).unwrap()),
                Fault::Stop(mortal.choose(rng).unwrap()),
                Fault::CutWire(*WIRES.choose(rng).unwrap()),
                Fault::CutRadio(*RADIO_LINKS.choose(rng).unwrap()),
                Fault::Unplug(RADIOS.choose(rng).unwrap()),
                Fault::Reload(NODES.choose(rng).unwrap()),
            ];
            deck.shuffle(rng);
        }
        at += Duration::from_secs(8).min(length / 6).mul_f64(rng.random());
        if at >= length {
            return plan;
        }
        let fault = deck.pop().unwrap();
        // From too short for anybody to notice, to long enough for a connection to be given up.
        let repair = at + Duration::from_millis(100).mul_f64(200_f64.powf(rng.random()));
        if !plan.iter().any(|&([_, until], other)| until >= at && other.clashes_with(fault)) {
            plan.push(([at, repair.min(length)], fault));
        }
    }
}

impl Fault {
    const fn label(self) -> &'static str {
        match self {
            Self::Kill(_) => "kills",
            Self::Stop(_) => "clean stops",
            Self::CutWire(_) => "cut wires",
            Self::CutRadio(_) => "cut radio links",
            Self::Unplug(_) => "unplugged modems",
            Self::Reload(_) => "reloads",
        }
    }

    fn clashes_with(self, other: Self) -> bool {
        let daemon = |fault| match fault {
            Self::Kill(name) | Self::Stop(name) | Self::Reload(name) => Some(name),
            _ => None,
        };
        self == other || daemon(self).is_some_and(|name| daemon(other) == Some(name))
    }
}

impl Field {
    /// Returns once every modem is open and every wire is connected.
    fn start() -> Self {
        let mesh = Mesh::new();
        let links = RADIO_LINKS.map(|ends| format!("[[link]]\nbetween = {ends:?}\nloss = '5 %'\n"));
        let air = mesh.air(&format!("nodes = {RADIOS:?}\n{}", links.concat()));
        let ports = BTreeMap::from(NODES.map(|name| (name, free_port())));
        let wires = WIRES.map(|ends| (ends, Nat::to(ports[ends[1]]))).into();
        let mut field = Self { stations: BTreeMap::new(), air, ports, wires, reloads: 0, mesh };
        for name in NODES {
            let node = field.mesh.node(name, &field.settings(name));
            field.stations.insert(name, Station::new(node));
        }
        for [from, to] in WIRES {
            field.stations[from].node.wait_for_route(&field.stations[to].node);
        }
        RADIOS
            .iter()
            .for_each(|name| field.stations[name].node.daemon.wait_for_stderr("link=lora detail"));
        field
    }

    fn settings(&self, name: Name) -> String {
        let mut settings = String::from(if name == LEAF { "role = 'leaf'\n" } else { "" });
        if RADIOS.contains(&name) {
            settings += &quick_radio(&self.air, name, 435, 50.0);
            settings +=
                &format!("beacon_interval = '10s'\nlatency_ms = {}\n", 500 + self.reloads % 100);
        }
        if WIRES.as_flattened().contains(&name) {
            let dialled = self.wires.iter().filter(|([from, _], _)| *from == name);
            let peers: Vec<_> = dialled.map(|(_, nat)| format!("127.0.0.1:{}", nat.port)).collect();
            let (port, latency) = (self.ports[name], 20 + self.reloads % 100);
            settings += &format!(
                "[[quic]]\nlisten = '127.0.0.1:{port}'\npeers = {peers:?}\nlatency_ms = {latency}\n"
            );
        }
        settings
    }

    fn suffer(&mut self, plan: &[([Duration; 2], Fault)], length: Duration, usages: &mut [Usage]) {
        enum Step {
            Begin(Fault),
            Repair(Fault),
            Sample,
        }
        let faults = plan.iter().flat_map(|&([start, end], fault)| {
            [(start, Step::Begin(fault)), (end, Step::Repair(fault))]
        });
        let samples = (1..=200).map(|count| (length * count / 200, Step::Sample));
        let mut steps: Vec<_> = faults.chain(samples).collect();
        steps.sort_by_key(|(at, _)| *at);

        let began = Instant::now();
        for (at, step) in steps {
            sleep(at.saturating_sub(began.elapsed()));
            match step {
                Step::Begin(fault) => self.begin(fault),
                Step::Repair(fault) => self.repair(fault),
                Step::Sample => usages.iter_mut().for_each(Usage::sample),
            }
        }
    }

    fn begin(&mut self, fault: Fault) {
        match fault {
            Fault::Kill(name) => self.end(name, Signal::KILL),
            Fault::Stop(name) => self.end(name, Signal::TERM),
            Fault::CutWire(ends) => self.wires[&ends].set_cut(true),
            Fault::CutRadio([a, b]) => self.air.event(&format!("cut {a} {b}")),
            Fault::Unplug(name) => self.air.event(&format!("unplug {name}")),
            Fault::Reload(name) => {
                self.reloads += 1;
                let node = &self.stations[name].node;
                node.configure(&self.settings(name));
                assert!(node.run(&["reload"]).exits(0).text().contains("restarted"));
            }
        }
    }

    fn repair(&mut self, fault: Fault) {
        match fault {
            Fault::Kill(name) | Fault::Stop(name) => self.stations.get_mut(name).unwrap().start(),
            Fault::CutWire(ends) => self.wires[&ends].set_cut(false),
            Fault::CutRadio([a, b]) => self.air.event(&format!("restore {a} {b}")),
            Fault::Unplug(name) => self.air.event(&format!("plug {name}")),
            Fault::Reload(_) => {}
        }
    }

    fn end(&mut self, name: Name, signal: Signal) {
        self.stations.get_mut(name).unwrap().end_with(signal);
    }
}
