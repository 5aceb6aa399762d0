//! What one audience has been told, what it still needs, and the messages that tell it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::destination::{Destination, MEMORY, Told};
use super::interest::Interests;
use super::version_set::VersionSet;
use super::{Profile, Settings};
use crate::neighbor::{Audience, NeighborId, Room};
use crate::time::Time;
use crate::wire::{About, Address, Advert, Class, Control, Flags, Metric, Request, Target};
use crate::wire::{Update, Urgency, Versions, radio};

pub type Table = BTreeMap<Address, Destination>;
pub type Advertisers = BTreeMap<Audience, Advertiser>;

#[derive(Debug)]
pub struct Advertiser {
    pub audience: Audience,
    /// The link's profile, if it is a radio.
    pub radio: Option<Profile>,
    pub interests: Interests,
    /// Set while the link can take a message.
    pub room: Option<Room>,
    /// Whether anybody is there to hear it.
    pub has_listeners: bool,
    table_id: u32,
    forgotten: u32,
    /// Destinations to look at again, by urgency. Changes to one destination merge here.
    pending: [BTreeSet<Address>; 3],
    requests: BTreeMap<Ask, (Request, Urgency)>,
    replays: VersionSet,
    /// Until then only what is urgent goes out.
    calm_until: Time,
}

/// Identifies a queued request, so that a repeat replaces it and an answer cancels it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ask {
    Route(Target),
    CatchUp(NeighborId, usize),
    RelayedSeqno(Address, Class),
    OwnSeqno(Address, Class),
}

/// The bytes that are left in the message being built.
struct Space {
    left: usize,
    is_radio: bool,
}

impl Advertiser {
    pub fn new(audience: Audience, radio: Option<Profile>) -> Self {
        Self {
            audience,
            radio,
            interests: Interests::default(),
            room: None,
            has_listeners: false,
            table_id: 0,
            forgotten: 0,
            pending: Default::default(),
            requests: BTreeMap::new(),
            replays: VersionSet::default(),
            calm_until: Time::ZERO,
        }
    }

    /// Queues the destination if what the audience knows of it is no longer good enough.
    pub fn consider(&mut self, now: Time, address: Address, it: &Destination, settings: &Settings) {
        if let Some(urgency) = self.need(now, address, it, settings) {
            self.pending[urgency as usize].insert(address);
        } else if !it.told(self.audience).is_some_and(|told| told.owed) {
            self.pending.iter_mut().for_each(|pending| _ = pending.remove(&address));
        }
    }

    /// Queues the destination whether or not it has changed.
    pub fn repeat(&mut self, address: Address, destination: &mut Destination, urgency: Urgency) {
        destination.told_mut(self.audience).owed = true;
        self.pending[urgency as usize].insert(address);
    }

    pub fn ask(&mut self, key: Ask, request: Request, urgency: Urgency) {
        self.requests.insert(key, (request, urgency));
    }

    pub fn cancel(&mut self, key: &Ask) {
        self.requests.remove(key);
    }

    pub fn replay(&mut self, missed: Versions) {
        self.replays.insert(Versions { through: missed.through.min(self.table_id), ..missed });
    }

    pub fn forget(&mut self, address: Address, retraction: &Told) {
        self.forgotten = self.forgotten.max(retraction.version);
        self.pending.iter_mut().for_each(|pending| _ = pending.remove(&address));
    }

    /// When [`Self::compose`] will have something to say.
    pub fn deadline(&self) -> Time {
        match (self.room.filter(|_| self.has_listeners), self.most_pressing()) {
            (Some(_), Some(Urgency::Urgent)) => Time::ZERO,
            (Some(room), Some(urgency)) if urgency >= room.least => self.calm_until,
            _ => Time::NEVER,
        }
    }

    /// The next message. The caller must look again at every destination that it names.
    pub fn compose(
        &mut self,
        now: Time,
        table: &mut Table,
        settings: &Settings,
        jitter: f64,
    ) -> Option<Control> {
        let room = self.room?;
        let least = if now < self.calm_until { Urgency::Urgent } else { room.least };
        let mut space = Space { left: room.bytes, is_radio: self.radio.is_some() };
        let requests = self.take_requests(least, &mut space);
        space.left = space.left.saturating_sub(radio::UPDATE_OVERHEAD);
        let is_alone = requests.is_empty();
        let mut update = None;
        if least <= Urgency::Routine && self.pending[Urgency::Urgent as usize].is_empty() {
            update = self.take_replay(now, table, settings, &mut space, is_alone);
        }
        if update.is_none() {
            update = self.take_news(now, table, settings, least, &mut space, is_alone);
        }
        let control = Control { update, requests };
        if control == Control::default() {
            return None;
        }
        self.room = None;
        if least < Urgency::Urgent && self.most_pressing().is_none_or(|it| it == Urgency::Idle) {
            self.calm_until = now + self.debounce(settings).mul_f64(1.0 - jitter / 4.0);
        }
        Some(control)
    }

    pub fn debounce(&self, settings: &Settings) -> Duration {
        if self.radio.is_some() { settings.lora_debounce } else { settings.debounce }
    }

    fn most_pressing(&self) -> Option<Urgency> {
        let adverts = Urgency::ALL.into_iter().filter(|&it| !self.pending[it as usize].is_empty());
        let replays = (!self.replays.is_empty()).then_some(Urgency::Routine);
        adverts.chain(replays).chain(self.requests.values().map(|&(_, urgency)| urgency)).max()
    }

    /// The routes that this audience may have.
    fn offer(&self, address: Address, destination: &Destination) -> [Option<Metric>; 3] {
        let Some(profile) = self.radio else {
            // Split horizon: a peer has no use for a route that goes through itself.
            return destination.slots.each_ref().map(|slot| {
                let leads_back =
                    slot.hop.is_some_and(|hop| Audience::peer(hop.neighbor) == self.audience);
                slot.route.filter(|_| !leads_back)
            });
        };
        let belongs_on_air = |metric: &Metric| {
            metric.transport_flags.intersects(Flags::CONSTRAINED)
                || self.interests.covers(address, &destination.about)
        };
        let route = destination.slots[Class::Mesh].route.filter(belongs_on_air).map(|metric| {
            // Figures that the hop across this radio will hide anyway are not sent.
            let is_hidden = metric.min_bandwidth_kbps >= profile.bandwidth_kbps
                && metric.max_latency_ms <= profile.latency_ms;
            if is_hidden {
                Metric { min_bandwidth_kbps: u32::MAX, max_latency_ms: 0, ..metric }
            } else {
                metric
            }
        });
        [route, None, None]
    }

    fn need(
        &self,
        now: Time,
        address: Address,
        it: &Destination,
        settings: &Settings,
    ) -> Option<Urgency> {
        let costs = costs_of(&self.offer(address, it));
        let told = it.told(self.audience);
        let told_costs = told.map_or([Told::NO_ROUTE; 3], |told| told.costs);
        let is_missing = |cost| cost == Told::NO_ROUTE;
        if costs.map(is_missing) != told_costs.map(is_missing) {
            let is_awaited = match self.radio {
                Some(_) => self.interests.covers(address, &it.about),
                None => costs.into_iter().all(is_missing),
            };
            return Some(if is_awaited { Urgency::Urgent } else { Urgency::Routine });
        }
        let told = told.filter(|_| costs != [Told::NO_ROUTE; 3])?;
        let share =
            if self.radio.is_some() { settings.lora_cost_change } else { settings.cost_change };
        let has_moved = costs.into_iter().zip(told_costs).any(|(new, old)| {
            new != old && f64::from(new.max(old)) >= f64::from(new.min(old)) * (1.0 + share)
        });
        if self.radio.is_none() {
            (has_moved || told.revision != it.revision).then_some(Urgency::Routine)
        } else if told.revision.identity != it.revision.identity {
            Some(Urgency::Routine)
        } else {
            let is_used = || self.interests.is_used(now, address, &it.about);
            has_moved.then(|| if is_used() { Urgency::Routine } else { Urgency::Idle })
        }
    }

    fn take_requests(&mut self, least: Urgency, space: &mut Space) -> Vec<Request> {
        let mut requests = Vec::new();
        for level in Urgency::ALL.into_iter().rev().filter(|&level| level >= least) {
            while let Some(key) =
                self.requests.iter().find(|it| it.1.1 == level).map(|it| it.0.clone())
            {
                let Some((request, _)) = self.requests.remove(&key) else { break };
                if space.take(radio::request_len(&request)) {
                    requests.push(request);
                } else if !requests.is_empty() {
                    self.requests.insert(key, (request, level));
                    return requests;
                }
            }
        }
        requests
    }

    /// What has changed, as the table's next version.
    fn take_news(
        &mut self,
        now: Time,
        table: &mut Table,
        settings: &Settings,
        least: Urgency,
        space: &mut Space,
        is_alone: bool,
    ) -> Option<Update> {
        let version = self.table_id.saturating_add(1);
        let mut adverts = Vec::new();
        'full: for level in Urgency::ALL.into_iter().rev().filter(|&level| level >= least) {
            while let Some(address) = self.pending[level as usize].pop_first() {
                let Some(destination) = table.get_mut(&address) else { continue };
                let is_owed = destination.told(self.audience).is_some_and(|told| told.owed);
                if !is_owed && self.need(now, address, destination, settings).is_none() {
                    continue;
                }
                let advert = self.advert(address, destination);
                let Some(advert) = space.fit(advert, is_alone && adverts.is_empty()) else {
                    self.pending[level as usize].insert(address);
                    break 'full;
                };
                destination.note_advertised(&advert.routes);
                if advert.is_retraction() {
                    destination.remember_until = now + MEMORY;
                }
                let (audience, costs) = (self.audience, costs_of(&advert.routes));
                *destination.told_mut(audience) =
                    Told { audience, version, costs, revision: destination.revision, owed: false };
                adverts.push(advert);
            }
        }
        let covers = Versions { after: self.table_id, through: version };
        (!adverts.is_empty()).then(|| {
            self.table_id = version;
            self.update(covers, adverts, settings)
        })
    }

    /// As many whole versions as fit, of those that somebody missed.
    fn take_replay(
        &mut self,
        now: Time,
        table: &mut Table,
        settings: &Settings,
        space: &mut Space,
        is_alone: bool,
    ) -> Option<Update> {
        let missed = self.replays.pop_first()?;
        let version_of = |it: &Destination| it.told(self.audience).map(|told| told.version);
        let entries = table.iter().filter_map(|(&address, it)| Some((version_of(it)?, address)));
        let mut entries: Vec<_> =
            entries.filter(|&(version, _)| missed.contains(version)).collect();
        entries.sort_unstable();

        let (mut covers, mut adverts) = (missed, Vec::<Advert>::new());
        for version in entries.chunk_by(|a, b| a.0 == b.0) {
            let must_fit = is_alone && adverts.is_empty();
            let mut fitted = Vec::new();
            for &(_, address) in version {
                let advert = self.advert(address, table.get(&address)?);
                fitted.extend(space.fit(advert, must_fit && fitted.is_empty()));
            }
            if fitted.len() < version.len() && !must_fit {
                covers.through = version[0].0 - 1;
                self.replays.insert(Versions { after: covers.through, ..missed });
                break;
            }
            for &(_, address) in version {
                let destination = table.get_mut(&address)?;
                // What outgrew its frame, or is no longer what others were told, moves on.
                let is_left_out = !fitted.iter().any(|advert| advert.destination == address);
                let need = self.need(now, address, destination, settings);
                if let Some(urgency) = if is_left_out { Some(Urgency::Routine) } else { need } {
                    self.repeat(address, destination, urgency);
                }
                destination.note_advertised(&self.offer(address, destination));
            }
            adverts.append(&mut fitted);
        }
        let is_complete = covers == missed;
        (is_complete || !adverts.is_empty()).then(|| self.update(covers, adverts, settings))
    }

    fn advert(&self, address: Address, destination: &Destination) -> Advert {
        let routes = self.offer(address, destination);
        let about = if routes == [None; 3] { Arc::default() } else { destination.about.clone() };
        Advert { destination: address, routes, ambiguous: destination.ambiguous, about }
    }

    fn update(&self, covers: Versions, adverts: Vec<Advert>, settings: &Settings) -> Update {
        let (table_id, forgotten) = (self.table_id, self.forgotten);
        Update { policy: settings.policy as u8, table_id, covers, forgotten, adverts }
    }
}

impl Space {
    fn take(&mut self, len: usize) -> bool {
        self.left.checked_sub(len).map(|left| self.left = left).is_some()
    }

    /// The advert if there is room. One that `must_fit` goes without its name if need be.
    fn fit(&mut self, advert: Advert, must_fit: bool) -> Option<Advert> {
        let len = match self.is_radio {
            true => radio::advert_len(&advert),
            false => 64 + 44 * advert.about.prefixes.len(),
        };
        if self.take(len) {
            return Some(advert);
        }
        must_fit.then(|| {
            self.left = 0;
            Advert {
                about: Arc::new(About { name: None, ..About::clone(&advert.about) }),
                ..advert
            }
        })
    }
}

fn costs_of(routes: &[Option<Metric>; 3]) -> [u32; 3] {
    routes.map(|route| route.map_or(Told::NO_ROUTE, |metric| metric.path_cost))
}
