use super::*;

/// 868.1 MHz, 125 kHz, 14 dBm, SF7.
const SETTINGS: &str = "C0 01 33BE27A0 C0 02 0001E848 C0 03 0E C0 04 07 C0";
const ON: &str = "C0 06 01 C0";
/// Symbols of 1024 µs, 976 a second; a preamble of 24, or 25 ms; slots of 24 ms, DIFS 48 ms.
const TIMING: &str = "C0 26 04 00 03 D0 00 18 00 19 00 18 00 30 C0";

fn running(quirks: &[Quirk]) -> Rig {
    let mut rig = Rig::new(Family::Rnode, quirks);
    for node in [A, B] {
        rig.hex(node, &format!("{SETTINGS} C0 06 00 {ON}"));
        rig.wait(600).hex(node, "");
    }
    rig.hex(A, "");
    rig
}

fn data(length: usize) -> String {
    format!("C0 00 {}C0", "41 ".repeat(length))
}

fn lengths(rig: &mut Rig) -> Vec<usize> {
    rig.sent().iter().map(|sent| sent.packet.payload.len()).collect()
}

#[test]
fn a_command_runs_at_its_last_argument_byte() {
    let mut rig = Rig::new(Family::Rnode, &[]);
    for (request, reply) in [
        ("C0 08 73", "C0 08 46 C0"),
        ("C0 50 C0 08 74 C0 7E 00 C0", ""),
        ("C0 50 00", "C0 50 01 56 C0"),
        ("C0 01 36 89 CA DB DC", "C0 01 36 89 CA DB DC C0"),
        ("C0 03 1E C0 04 0D C0 05 FF", "C0 03 16 C0 C0 04 0C C0 C0 05 05 C0"),
        ("C0 0C 00 64 C0 0B 0D 05", "C0 0C 00 64 C0 C0 0B 0D 04 C0"),
        ("C0 00 41 C0 08 73 C0", ""),
    ] {
        assert_eq!(rig.hex(A, request), reply, "{request}");
    }
}

#[test]
fn radio_on_is_answered_twice_with_a_pause_between() {
    let mut rig = Rig::new(Family::Rnode, &[]);
    assert_eq!(rig.hex(A, ON), "C0 06 00 C0");
    assert_eq!(rig.wait(600).hex(A, ""), "C0 06 00 C0");
    rig.hex(A, SETTINGS);
    assert_eq!(rig.hex(A, ON), [TIMING, TIMING, TIMING, ON].join(" "));
    assert_eq!(rig.wait(599).hex(A, "C0 08 73 C0"), "");
    assert_eq!(rig.wait(1).hex(A, ON), [ON, "C0 08 46 C0", ON, ON].join(" "));
}

#[test]
fn a_running_chip_rounds_what_it_is_told() {
    let mut rig = running(&[Quirk::Sx127x]);
    assert_eq!(rig.hex(A, "C0 02 000186A0"), format!("{TIMING} C0 02 00 01 E8 48 C0"));
    assert_eq!(rig.hex(A, "C0 01 00000000 C0 03 16"), "C0 01 33 BE 27 87 C0 C0 03 11 C0");
}

#[test]
fn signal_reports_come_first_and_nothing_marks_the_end_of_sending() {
    let mut rig = running(&[]);
    rig.hex(A, "C0 00 68 DB DD C0");
    let heard = rig.wait(500).hex(B, "");
    assert!(heard.contains("C0 23 4D C0 C0 24 DB DC C0 C0 00 68 DB DD C0"), "{heard}");
    assert!(rig.hex(A, "").split("C0 C0").all(|frame| frame.replace("C0", "").starts_with(" 25")));
}

#[test]
fn long_frames_are_split_and_joined() {
    for (quirks, length, packets) in [
        (&[][..], 254, &[254][..]),
        (&[Quirk::OldFirmware], 254, &[254, 0]),
        (&[], 255, &[254, 1]),
        (&[], 508, &[254, 254, 0]),
        (&[], 509, &[]),
    ] {
        let mut rig = running(quirks);
        rig.hex(A, &data(length));
        assert_eq!(lengths(rig.wait(3000)), packets);
        assert_eq!(rig.hex(B, "").contains(&data(length)), !packets.is_empty());
    }
}

#[test]
fn at_a_slow_rate_the_whole_queue_goes_at_once_and_overflow_is_silent() {
    let mut rig = running(&[]);
    assert_eq!(rig.hex(A, &format!("{} C0 0F 00", data(1).repeat(201))), "C0 0F 00 C0");
    let sent = rig.wait(20_000).sent();
    assert_eq!(sent.len(), 200);
    assert!(sent.windows(2).all(|pair| pair[0].end == pair[1].start));
    rig.hex(A, &data(1));
    assert_eq!(lengths(rig.wait(5000)), [2]);
}

#[test]
fn the_airtime_lock_holds_the_queue_until_the_radio_is_started_afresh() {
    let mut rig = running(&[]);
    rig.hex(A, &format!("C0 0C 00 01 {}", data(250)));
    rig.wait(2000).hex(A, &data(7));
    assert_eq!(lengths(rig.wait(60_000)), [250]);
    rig.hex(A, &format!("C0 06 00 {ON}"));
    assert_eq!(lengths(rig.wait(2000)), [7]);
}

#[test]
fn in_tnc_mode_settings_are_echoed_but_wait_for_a_restart_of_the_radio() {
    let mut rig = Rig::new(Family::Rnode, &[Quirk::TncMode]);
    for (request, frequency_hz) in [(SETTINGS, 867_200_000), ("C0 06 00", 868_100_000)] {
        rig.hex(A, &format!("{request} {ON} {}", data(1)));
        assert_eq!(rig.wait(2000).sent()[0].channel.frequency_hz, frequency_hz);
    }
}

#[test]
fn a_packet_of_twenty_seconds_ends_in_a_reboot() {
    let mut rig = running(&[]);
    rig.hex(A, &format!("C0 04 0C C0 02 00001E78 {}", data(200)));
    let output = rig.wait(25_000).hex(A, "");
    assert!(output.contains("C0 90 06 C0 C0 90 02 C0") && output.ends_with("C0 55 F8 C0"));
    assert_eq!(rig.hex(A, "C0 07 00"), "C0 07 01 C0");
}
