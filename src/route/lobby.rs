//! Where messages wait while the mesh is asked for their route.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Time;

#[derive(Debug)]
pub struct Lobby<T>(VecDeque<(Time, T)>);

/// At most 8 MiB, were they all of the largest size.
const CAPACITY: usize = 128;

impl<T> Lobby<T> {
    /// Long enough to ask four times on a radio.
    pub const PATIENCE: Duration = Duration::from_secs(60);

    pub const fn new() -> Self {
        Self(VecDeque::new())
    }

    /// When full, gives back the one that has waited longest.
    pub fn hold(&mut self, now: Time, item: T) -> Option<T> {
        self.0.push_back((now + Self::PATIENCE, item));
        if self.0.len() > CAPACITY { self.0.pop_front().map(|(_, item)| item) } else { None }
    }

    pub fn release(&mut self, has_route: impl Fn(&T) -> bool) -> Vec<T> {
        let (ready, waiting): (VecDeque<_>, _) = self.0.drain(..).partition(|it| has_route(&it.1));
        self.0 = waiting;
        ready.into_iter().map(|(_, item)| item).collect()
    }

    pub fn pop_expired(&mut self, now: Time) -> Option<T> {
        if self.deadline() <= now { self.0.pop_front().map(|(_, item)| item) } else { None }
    }

    pub fn deadline(&self) -> Time {
        self.0.front().map_or(Time::NEVER, |&(expires, _)| expires)
    }
}
