//! The list of fuzz harnesses, which `fuzz/run` explores. See `docs/testing.md`.

mod input;

pub(crate) use self::input::Input;
use crate::{node, radio, route, service, session, transport, wire};

/// Feeds bytes to a parser or a state machine, and panics if one of its promises is broken.
#[derive(Clone, Copy, Debug)]
pub struct Harness {
    /// Also the name of its corpus.
    pub name: &'static str,
    /// Tries one input.
    pub run: fn(&[u8]),
    /// Inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every harness.
pub const HARNESSES: &[Harness] = &[
    wire::tests::fuzz::FRAMES,
    wire::tests::fuzz::BEACONS,
    wire::tests::fuzz::UPDATES,
    wire::tests::fuzz::PACKETS,
    session::tests::fuzz::SESSIONS,
    radio::tests::fuzz::FRAGMENTS,
    route::tests::fuzz::ENGINE,
    transport::fuzz::RNODE,
    transport::fuzz::MESHCORE,
    transport::fuzz::RAK3172,
    transport::fuzz::RYLR998,
    #[cfg(feature = "ble")]
    transport::fuzz::BLE,
    service::fuzz::SOCKS,
    service::fuzz::TUNNEL,
    node::fuzz::STATE_FILES,
];

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const DAMAGED_COPIES: usize = 12;

    fn damaged(seed: &[u8], rng: &mut Xoshiro256PlusPlus) -> Vec<u8> {
        let mut bytes = seed.to_vec();
        for _ in 0..rng.random_range(1..4) {
            let start = rng.random_range(0..=bytes.len());
            let end = rng.random_range(start..=bytes.len().min(start + 2));
            bytes.splice(start..end, Input::noise(rng.random(), rng.random_range(0..3)));
        }
        bytes.truncate(rng.random_range(0..=4 * bytes.len()));
        bytes
    }

    #[test]
    fn every_harness_passes_its_seeds_and_damaged_copies_of_them() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        for Harness { name, run, seeds } in HARNESSES {
            let seeds = seeds();
            assert!(!seeds.is_empty(), "{name} has no seeds");
            for seed in seeds {
                let copies = [(); DAMAGED_COPIES].map(|()| damaged(&seed, &mut rng));
                for input in [seed].into_iter().chain(copies) {
                    let outcome = std::panic::catch_unwind(|| run(&input));
                    assert!(outcome.is_ok(), "{name} fails on {}", hex::encode(&input));
                }
            }
        }
    }
}
