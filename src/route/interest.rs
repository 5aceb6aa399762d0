//! Which nodes of the wider mesh somebody on a radio wants to hear about.

use std::collections::BTreeMap;

use crate::time::Time;
use crate::wire::{About, Address, NodeId, Target};

#[derive(Debug, Default)]
pub struct Interests {
    by_target: BTreeMap<Target, Interest>,
    /// No interest lapses before then.
    next_lapse: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Interest {
    until: Time,
    /// Not if only this node itself has any use for it.
    is_shared: bool,
    /// Packets have gone to it lately, so its route is worth looking for if it is lost.
    used_until: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A neighbour asked for it, or will need it for a reply.
    Asked,
    /// We passed on a packet for it.
    Relayed,
    /// We sent it a packet of our own.
    Sent,
}

/// More than a radio could ever advertise.
const MOST_INTERESTS: usize = 1024;

impl Interests {
    /// True if that calls for another look at the target's routes.
    pub fn renew(&mut self, target: &Target, until: Time, cause: Cause) -> bool {
        let is_new = !self.by_target.contains_key(target);
        if is_new && self.by_target.len() >= MOST_INTERESTS {
            return false;
        }
        let interest = self.by_target.entry(target.clone()).or_default();
        interest.until = until;
        if cause != Cause::Asked {
            interest.used_until = until;
        }
        let was_shared = interest.is_shared;
        interest.is_shared |= cause != Cause::Sent;
        let is_news = is_new || interest.is_shared != was_shared;
        self.next_lapse = Some(self.deadline().min(until));
        is_news
    }

    pub fn covers(&self, address: Address, about: &About) -> bool {
        self.matching(address, about).any(|interest| interest.is_shared)
    }

    pub fn is_used(&self, now: Time, address: Address, about: &About) -> bool {
        self.matching(address, about).any(|interest| now < interest.used_until)
    }

    pub fn take_lapsed(&mut self, now: Time) -> Vec<Target> {
        if now < self.deadline() {
            return Vec::new();
        }
        let lapsed = self.by_target.extract_if(.., |_, interest| interest.until <= now);
        let lapsed = lapsed.map(|(target, _)| target).collect();
        self.next_lapse = self.by_target.values().map(|interest| interest.until).min();
        lapsed
    }

    pub fn deadline(&self) -> Time {
        self.next_lapse.unwrap_or(Time::NEVER)
    }

    fn matching(&self, address: Address, about: &About) -> impl Iterator<Item = &Interest> {
        targets_of(address, about).filter_map(|target| self.by_target.get(&target))
    }
}

/// Every way in which a node can be asked for.
pub fn targets_of(address: Address, about: &About) -> impl Iterator<Item = Target> {
    let ids = [true, false].map(|in_full| Target::Id(NodeId::new(address, in_full)));
    ids.into_iter().chain(std::iter::once_with(|| about.name.clone().map(Target::Name)).flatten())
}
