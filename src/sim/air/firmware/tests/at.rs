//! The modems that take text commands.

use super::*;

fn receiving_raks(quirks: &[Quirk]) -> Rig {
    let mut rig = Rig::new(Family::Rak3172, quirks);
    for node in [A, B, C] {
        rig.line(node, "AT+NWM=0");
        rig.wait(500).line(node, "AT+PRECV=65533");
    }
    rig
}

#[track_caller]
fn converse(rig: &mut Rig, exchanges: &[(&str, &str)]) {
    for (command, reply) in exchanges {
        assert_eq!(rig.line(A, command), format!("{reply}\r\n"), "{command}");
    }
}

#[test]
fn a_rak_starts_in_lorawan_mode_and_reboots_to_leave_it() {
    for (quirks, reply) in [(&[][..], "OK"), (&[Quirk::SilentModeChange], "")] {
        let mut rig = Rig::new(Family::Rak3172, quirks);
        converse(&mut rig, &[("AT+NWM=?", "AT+NWM=1\r\nOK"), ("AT+PRECV=0", "AT_MODE_NO_SUPPORT")]);
        assert_eq!(rig.line(A, "AT+NWM=0"), reply);
        assert_eq!(rig.wait(499).line(A, "AT"), "");
        assert!(rig.wait(1).text(A).ends_with("Current Work Mode: LoRa P2P.\r\n"));
    }
}

#[test]
fn a_rak_takes_settings_only_while_it_is_not_receiving() {
    let mut rig = receiving_raks(&[]);
    converse(
        &mut rig,
        &[
            ("AT+PSF=9", "P2P_RX_ON already.\r\nAT_BUSY_ERROR"),
            ("AT+PRECV=0", "OK"),
            ("AT+PSF=9", "OK"),
            ("AT+P2P=868100000:7:250:0:12:23", "AT_PARAM_ERROR"),
            ("AT+P2P=868100000:7:250:0:12:14:1", "OK"),
            ("AT+P2P=?", "AT+P2P=868100000:7:1:0:12:14\r\nOK"),
            ("AT+PRECV=65534", "OK"),
            ("AT+PSEND=41", "AT_BUSY_ERROR"),
            ("AT+WHAT", "AT_COMMAND_NOT_FOUND"),
        ],
    );
    rig.line(A, "ATZ");
    rig.wait(500).text(A);
    converse(&mut rig, &[("AT+P2P=?", "AT+P2P=868000000:9:0:0:8:14\r\nOK")]);
}

#[test]
fn a_raks_second_packet_cuts_the_first_short() {
    let mut rig = receiving_raks(&[]);
    let too_long = format!("AT+PSEND={}", "00".repeat(240));
    converse(&mut rig, &[(&too_long, "AT_PARAM_ERROR"), ("AT+PSEND=41", "OK")]);
    converse(rig.wait(10), &[("AT+PSEND=c0ffee", "OK")]);
    assert_eq!(rig.wait(100).text(A), "+EVT:TXP2P DONE\r\n");
    assert_eq!(rig.text(B), "+EVT:RXP2P:-80:-16:C0FFEE\r\n");
}

#[test]
fn an_old_rak_takes_65533_for_a_window() {
    let mut rig = receiving_raks(&[Quirk::OldFirmware]);
    converse(&mut rig, &[("AT+PSEND=41", "AT_BUSY_ERROR"), ("AT+PBW=?", "AT+PBW=125\r\nOK")]);
    assert_eq!(rig.wait(65_533).text(A), "+EVT:RXP2P RECEIVE TIMEOUT\r\n");
    converse(&mut rig, &[("AT+P2P=868100000:7:125:0:12:14:1", "AT_PARAM_ERROR")]);
}

#[test]
fn a_collision_is_reported_as_damage() {
    for (mut rig, send, report) in [
        (receiving_raks(&[]), "AT+PSEND=41", "+EVT:RXP2P RECEIVE ERROR\r\n"),
        (Rig::new(Family::Rylr998, &[]), "AT+SEND=0,1,A", "+ERR=12\r\n"),
    ] {
        rig.line(A, send);
        rig.line(C, send);
        assert_eq!(rig.wait(1000).text(B), report.repeat(2));
    }
}

#[test]
fn a_rylr_checks_what_it_is_told() {
    let too_long = format!("AT+SEND=0,241,{}", "x".repeat(241));
    converse(
        &mut Rig::new(Family::Rylr998, &[]),
        &[
            ("AT+PARAMETER?", "+PARAMETER=9,7,1,12"),
            ("hello", "+ERR=2"),
            ("AT+WHAT=1", "+ERR=4"),
            ("AT+PARAMETER=10,7,1,12", "+ERR=15"),
            ("AT+PARAMETER=11,9,4,8", "+OK"),
            ("AT+NETWORKID=6", "+OK"),
            ("AT+PARAMETER=7,7,1,8", "+ERR=18"),
            ("AT+SEND=0,2,x", "+ERR=5"),
            (&too_long, "+ERR=13"),
            ("AT+SEND=0,1,x", "+OK"),
            ("AT+SEND=0,1,x", "+ERR=17"),
        ],
    );
}

#[test]
fn a_rylr_delivers_by_network_and_address() {
    let mut rig = Rig::new(Family::Rylr998, &[]);
    rig.line(A, "AT+ADDRESS=7");
    for (setting, send, heard) in [
        ("AT+ADDRESS=2", "AT+SEND=0,3,a,b", "+RCV=7,3,a,b,-80,-16\r\n"),
        ("AT", "AT+SEND=2,1,x", "+RCV=7,1,x,-80,-16\r\n"),
        ("AT", "AT+SEND=3,1,x", ""),
        ("AT+NETWORKID=5", "AT+SEND=0,1,x", ""),
    ] {
        rig.line(B, setting);
        rig.line(A, send);
        assert_eq!(rig.wait(1000).text(B), heard, "{send}");
    }
}

#[test]
fn a_rylr_may_be_the_other_way_on_each_open_question() {
    use Quirk::*;
    let quirks = [LateOk, BinarySafe, ShortHeader, GuideSpelling, DeafAfterPower];
    let mut rig = Rig::new(Family::Rylr998, &quirks);
    rig.line(C, "AT+CRFOP=14");
    assert_eq!(rig.line(B, "AT+SEND=0,3,\r\n\0"), "");
    assert_eq!(rig.wait(1000).line(B, "AT+NETWORKID?"), "+OK\r\n+NETWORK=18\r\n");
    assert_eq!([A, C].map(|node| rig.text(node)), ["+RCV=0, 3, \r\n\0, -80, -16\r\n", ""]);
    assert_eq!(rig.sent()[0].packet.header.len(), 5);
}
