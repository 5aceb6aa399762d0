//! Who listens on each port. One that is slow loses its own messages and holds up nobody.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::Error;
use crate::loss::DropReason;
use crate::session::Message;
use crate::transport::queue::{self, TrySendError};
use crate::wire::{Address, Flow, Name, Service};

#[derive(Clone, Debug)]
pub struct Incoming {
    pub from: Address,
    pub name: Option<Name>,
    pub port: u16,
    pub flow: Option<Flow>,
    pub data: Bytes,
    /// Messages that this subscriber has lost, by being slow, since it last received one.
    pub missed: u64,
}

/// Dropping it unsubscribes.
#[derive(Debug)]
pub struct Subscription {
    messages: queue::Receiver<Message>,
    missed: Arc<AtomicU64>,
}

/// A service's datagrams, each with the node that sent it.
pub type Datagrams = queue::Receiver<(Address, Bytes)>;

#[derive(Debug, Default)]
pub struct Subscribers {
    ports: BTreeMap<u16, Vec<Subscriber>>,
    services: BTreeMap<Service, queue::Sender<(Address, Bytes)>>,
}

#[derive(Debug)]
struct Subscriber {
    messages: queue::Sender<Message>,
    missed: Arc<AtomicU64>,
    wants: fn(&Message) -> bool,
}

const MOST_SUBSCRIBERS: usize = 256;
const QUEUE_MESSAGES: usize = 16_384;
const QUEUE_BYTES: usize = 4 << 20;

impl Subscription {
    /// `None` once the node has stopped.
    pub async fn recv(&mut self) -> Option<Incoming> {
        let Message { from, name, port, flow, data, .. } = self.messages.recv().await?;
        Some(Incoming {
            from,
            name,
            port,
            flow,
            data,
            missed: self.missed.swap(0, Ordering::Relaxed),
        })
    }
}

impl Subscribers {
    pub fn subscribe(
        &mut self,
        port: u16,
        wants: fn(&Message) -> bool,
    ) -> Result<Subscription, Error> {
        self.ports.retain(|_, subscribers| {
            subscribers.retain(|subscriber| !subscriber.messages.is_closed());
            !subscribers.is_empty()
        });
        if self.ports.values().map(Vec::len).sum::<usize>() >= MOST_SUBSCRIBERS {
            return Err(Error::TooManySubscribers);
        }
        let (sender, messages) = queue::channel(QUEUE_MESSAGES, QUEUE_BYTES);
        let missed = Arc::<AtomicU64>::default();
        self.ports.entry(port).or_default().push(Subscriber {
            messages: sender,
            missed: missed.clone(),
            wants,
        });
        Ok(Subscription { messages, missed })
    }

    /// Takes the place of whoever served it before.
    pub fn serve(&mut self, service: Service) -> Datagrams {
        let (sender, datagrams) = queue::channel(QUEUE_MESSAGES, QUEUE_BYTES);
        self.services.insert(service, sender);
        datagrams
    }

    /// Succeeds if any subscriber has it.
    pub fn deliver(&self, message: &Message) -> Result<(), DropReason> {
        let (mut is_delivered, mut full) = (false, Vec::new());
        let subscribers = self.ports.get(&message.port).into_iter().flatten();
        for subscriber in subscribers.filter(|subscriber| (subscriber.wants)(message)) {
            match subscriber.messages.try_send(message.clone(), message.data.len()) {
                Ok(()) => is_delivered = true,
                Err(TrySendError::Full(_)) => full.push(subscriber),
                Err(TrySendError::Closed(_)) => {}
            }
        }
        // A confirmed message that nobody took will come again.
        for subscriber in full.iter().filter(|_| is_delivered || !message.confirmed) {
            subscriber.missed.fetch_add(1, Ordering::Relaxed);
        }
        match (is_delivered, full.is_empty()) {
            (true, _) => Ok(()),
            (false, true) => Err(DropReason::NoListener),
            (false, false) => Err(DropReason::SlowSubscriber),
        }
    }

    pub fn deliver_datagram(
        &self,
        from: Address,
        service: Service,
        data: Bytes,
    ) -> Result<(), DropReason> {
        let len = data.len();
        let sender = self.services.get(&service).ok_or(DropReason::NoListener)?;
        sender.try_send((from, data), len).map_err(|error| match error {
            TrySendError::Full(_) => DropReason::SlowSubscriber,
            TrySendError::Closed(_) => DropReason::NoListener,
        })
    }
}
