//! What a radio link is given, once the region's rules have been checked.

use std::time::Duration;

use super::Channel;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub channel: Channel,
    pub limits: Limits,
    /// Transmissions of one frame to one neighbour, the first included. From 1 to 16.
    pub attempts: u8,
}

/// What the law allows on one channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Links of a node with the same band share a budget. Lower-case letters, digits and `-`.
    pub band: String,
    /// In any sliding hour. A whole hour where there is no duty cycle.
    pub airtime_per_hour: Duration,
    /// The longest single transmission.
    pub dwell: Option<Duration>,
}

impl Limits {
    pub fn longest_transmission(&self) -> Duration {
        // An RNode reboots if one packet takes 20 s.
        self.dwell.unwrap_or(Duration::MAX).min(Duration::from_secs(15))
    }
}

impl Settings {
    pub const DEFAULT_ATTEMPTS: u8 = 6;
    /// A link cannot work unless its frames may be this long.
    pub const LEAST_FRAME: usize = 56;
    /// An encrypted 20-byte message on its first hop.
    pub const TYPICAL_FRAME: usize = 51;

    /// The longest frame that both the modem and the dwell limit allow.
    pub fn max_frame(&self) -> usize {
        let longest = self.limits.longest_transmission();
        let fits = |&len: &usize| self.channel.time_on_air(len) <= longest;
        (1..=self.channel.family.max_frame()).rev().find(fits).unwrap_or(0)
    }
}
