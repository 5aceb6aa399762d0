use super::*;

/// 868.1 MHz, 125 kHz, SF7, 4/5.
const RADIO: &str = "A0 27 BE 33 48 E8 01 00 07 05";

#[test]
fn settings_are_repeated_unchecked_and_forgotten_at_a_reboot() {
    let mut rig = Rig::new(Family::Meshcore, &[]);
    let (zeros, ones) = (["00"; 10].join(" "), ["FF"; 10].join(" "));
    assert_eq!(rig.hex(A, "C0 06 17 C0 06 11 C0"), "C0 06 97 C0 C0 06 91 01 00 C0");
    assert_eq!(rig.hex(A, "06 09 01 C0 06 7F C0"), "C0 06 F1 01 C0 C0 06 F1 05 C0");
    assert_eq!(rig.hex(A, &format!("06 09 {ones} C0")), "C0 06 F0 C0");
    assert_eq!(rig.hex(A, "06 0B C0"), format!("C0 06 8B {ones} C0"));
    assert_eq!(rig.hex(A, "06 18 C0"), "C0 06 F0 C0");
    assert_eq!(rig.wait(300).hex(A, "C0 06 0B C0"), format!("C0 06 8B {zeros} C0"));
}

#[test]
fn one_packet_is_pending_at_a_time_and_its_signal_report_follows_it() {
    let mut rig = Rig::new(Family::Meshcore, &[]);
    for node in [A, B] {
        rig.hex(node, &format!("C0 06 09 {RADIO} C0 01 02 C0 02 FF C0"));
    }
    assert_eq!(rig.hex(A, "00 41 C0 00 42 C0"), "C0 06 F1 07 C0");
    // A delay of 20 ms, then 50.4 ms on air.
    assert_eq!(rig.wait(70).hex(A, ""), "");
    assert_eq!(rig.wait(1).hex(A, ""), "C0 06 F8 01 C0");
    assert_eq!(rig.hex(B, ""), "C0 00 41 C0 C0 06 F9 DB DC B0 C0");
    assert_eq!(rig.hex(C, ""), "");
}

#[test]
fn empty_and_overlong_data_is_dropped_without_a_word() {
    let mut rig = Rig::new(Family::Meshcore, &[]);
    rig.hex(A, &format!("C0 00 C0 00 {} C0", "41".repeat(256)));
    assert_eq!(rig.wait(60_000).hex(A, ""), "");
    assert_eq!(rig.sent(), []);
}
