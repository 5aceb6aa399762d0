//! KISS framing, as a modem sees it.

pub const FEND: u8 = 0xc0;
const FESC: u8 = 0xdb;
const TFEND: u8 = 0xdc;
const TFESC: u8 = 0xdd;

pub fn frame(command: u8, arguments: &[u8]) -> Vec<u8> {
    let mut frame = vec![FEND, command];
    for &byte in arguments {
        match byte {
            FEND => frame.extend([FESC, TFEND]),
            FESC => frame.extend([FESC, TFESC]),
            _ => frame.push(byte),
        }
    }
    frame.push(FEND);
    frame
}

#[derive(Default)]
pub struct Unescaper {
    is_escaped: bool,
}

impl Unescaper {
    pub fn feed(&mut self, byte: u8) -> Option<u8> {
        match (std::mem::replace(&mut self.is_escaped, byte == FESC), byte) {
            (_, FESC) => None,
            (true, TFEND) => Some(FEND),
            (true, TFESC) => Some(FESC),
            _ => Some(byte),
        }
    }
}
