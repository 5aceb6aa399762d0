//! Messages that the broker has not yet acknowledged.
//!
//! rumqttc keeps such a list too, but discards it when a restarted broker has lost the session.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::loss::DropReason;
use crate::node::ServiceMonitor;

#[derive(Clone)]
pub struct Uplink {
    pub topic: String,
    pub payload: Vec<u8>,
}

pub struct Backlog {
    queues: Mutex<Queues>,
    most_messages: usize,
    grown: Notify,
    monitor: Arc<ServiceMonitor>,
}

#[derive(Default)]
struct Queues {
    in_flight: VecDeque<Uplink>,
    waiting: VecDeque<Uplink>,
    bytes: usize,
}

const MOST_BYTES: usize = 16 << 20;

impl Backlog {
    pub fn new(most_messages: usize, monitor: Arc<ServiceMonitor>) -> Self {
        Self { queues: Mutex::default(), most_messages, grown: Notify::new(), monitor }
    }

    /// When it is full the oldest go, since the latest reading is worth the most.
    pub fn push(&self, uplink: Uplink) {
        self.change(|queues| {
            queues.bytes += uplink.payload.len();
            queues.waiting.push_back(uplink);
            while (queues.waiting.len() > self.most_messages || queues.bytes > MOST_BYTES)
                && let Some(oldest) = queues.waiting.pop_front()
            {
                queues.bytes -= oldest.payload.len();
                self.monitor.dropped(DropReason::BrokerAway);
            }
        });
        self.grown.notify_one();
    }

    /// The next to publish. It is kept until it is acknowledged.
    pub async fn next(&self) -> Uplink {
        loop {
            let next = self.change(|queues| {
                let next = queues.waiting.pop_front();
                next.inspect(|next| queues.in_flight.push_back(next.clone()))
            });
            match next {
                Some(next) => return next,
                None => self.grown.notified().await,
            }
        }
    }

    /// The broker has the oldest of those in flight.
    pub fn acknowledge(&self) {
        self.change(|it| it.bytes -= it.in_flight.pop_front().map_or(0, |it| it.payload.len()));
    }

    /// The connection is lost, so what was in flight must go again.
    pub fn rewind(&self) {
        self.change(|it| it.in_flight.drain(..).rev().for_each(|sent| it.waiting.push_front(sent)));
    }

    fn change<T>(&self, change: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.queues.lock();
        let outcome = change(&mut queues);
        self.monitor.set_held(queues.in_flight.len() + queues.waiting.len());
        outcome
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        self.queues
            .get_mut()
            .waiting
            .iter()
            .for_each(|_| self.monitor.dropped(DropReason::BrokerAway));
    }
}
