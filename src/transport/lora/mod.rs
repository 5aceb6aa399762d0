//! A link over a LoRa modem on a serial port.

mod modem;
