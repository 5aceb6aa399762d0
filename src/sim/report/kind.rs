//! What airtime is spent on.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Beacon,
    Routing,
    Data,
    Retry,
    Ack,
    Probe,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::Beacon, Self::Routing, Self::Data, Self::Retry, Self::Ack, Self::Probe];

    pub const fn label(self) -> &'static str {
        match self {
            Self::Beacon => "beacon",
            Self::Routing => "routing",
            Self::Data => "data",
            Self::Retry => "retry",
            Self::Ack => "ack",
            Self::Probe => "probe",
        }
    }
}
