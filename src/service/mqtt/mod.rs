//! The MQTT bridge: messages from the mesh are published, and publications are sent into it.

mod backlog;
mod options;
mod topic;

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use parking_lot::Mutex;
use rumqttc::{
    AsyncClient, Event, EventLoop, MqttOptions, Packet, Publish, QoS, SubscribeReasonCode,
};
use tracing::warn;

use self::backlog::{Backlog, Uplink};
pub use self::options::{Broker, Login, Settings, TlsFiles};
use self::topic::Topics;
use super::Context;
use super::courier::{self, Courier, Errand};
use super::recent::Recent;
use super::supervisor::Backoff;
use crate::loss::DropReason;
use crate::node::Subscription;

struct Bridge {
    settings: Settings,
    context: Context,
    topics: Topics,
    backlog: Backlog,
    /// One for each node, so that a radio or a missing node delays no other's downlinks.
    couriers: Mutex<Recent<String, Courier>>,
}

const MOST_COURIERS: usize = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) fn open(
    settings: Settings,
    context: Context,
) -> Result<impl Future<Output = Result<()>>> {
    let ports = settings.ports.iter().map(|&port| context.node.subscribe(port));
    let ports = ports.collect::<Result<Vec<_>, _>>()?;
    let bridge = Bridge {
        topics: Topics::new(&settings.prefix, &settings.node),
        backlog: Backlog::new(settings.buffer, context.monitor.clone()),
        couriers: Recent::new(MOST_COURIERS).into(),
        settings,
        context,
    };
    Ok(async move {
        let uplinks = join_all(ports.into_iter().map(|port| bridge.collect_uplinks(port)));
        tokio::select! {
            _ = uplinks, if !bridge.settings.ports.is_empty() => Ok(()),
            never = bridge.stay_connected() => match never {},
        }
    })
}

impl Bridge {
    async fn collect_uplinks(&self, mut port: Subscription) {
        while let Some(message) = port.recv().await {
            let name = message.name.filter(|_| !self.settings.by_address);
            let node = name.map_or_else(|| message.from.to_string(), |name| name.to_string());
            self.context.monitor.received(message.data.len());
            // A copy, since the message may be a small part of a link's large buffer.
            let payload = message.data.to_vec();
            self.backlog.push(Uplink { topic: self.topics.up(&node, message.port), payload });
        }
    }

    /// Here and not in the supervisor, because the backlog must outlast the connections.
    async fn stay_connected(&self) -> Infallible {
        let mut backoff = Backoff::new();
        loop {
            let Err(error) = self.connect().await;
            self.backlog.rewind();
            self.context.monitor.set_down(format!("{}: {error}", self.settings.broker));
            backoff.pause().await;
        }
    }

    async fn connect(&self) -> Result<Infallible> {
        let options = self.settings.options(self.context.node.address(), self.topics.status())?;
        let (client, mut events) = Self::client(options);
        // The first event is the broker's acceptance.
        events.poll().await?;
        tokio::select! {
            ended = self.publish(&client) => ended,
            ended = self.listen(&mut events) => ended,
        }
    }

    fn client(options: MqttOptions) -> (AsyncClient, EventLoop) {
        let (client, mut events) = AsyncClient::new(options, 1);
        events.network_options.set_tcp_nodelay(true);
        events.network_options.set_connection_timeout(CONNECT_TIMEOUT.as_secs());
        (client, events)
    }

    async fn publish(&self, client: &AsyncClient) -> Result<Infallible> {
        client.subscribe(self.topics.downlinks(), QoS::AtLeastOnce).await?;
        client.publish(self.topics.status(), QoS::AtLeastOnce, true, "online").await?;
        loop {
            let Uplink { topic, payload } = self.backlog.next().await;
            client.publish(topic, QoS::AtLeastOnce, false, payload).await?;
        }
    }

    async fn listen(&self, events: &mut EventLoop) -> Result<Infallible> {
        let mut is_online = false;
        loop {
            let Event::Incoming(packet) = events.poll().await? else { continue };
            match packet {
                // Acknowledgements come in order (MQTT 3.1.1, 4.6), so the first is for the status.
                Packet::PubAck(_) if !is_online => {
                    is_online = true;
                    self.context.monitor.set_up(&self.settings.broker);
                }
                Packet::PubAck(_) => self.backlog.acknowledge(),
                Packet::SubAck(it) if it.return_codes.contains(&SubscribeReasonCode::Failure) => {
                    warn!(topic = self.topics.downlinks(), "the broker refuses the downlinks");
                }
                Packet::Publish(publication) => self.send_downlink(publication),
                Packet::Disconnect => bail!("the broker has closed the connection"),
                _ => {}
            }
        }
    }

    fn send_downlink(&self, Publish { topic, payload, qos, retain, .. }: Publish) {
        // The broker flags what it replays for a new subscription. An empty payload clears that.
        if retain || payload.is_empty() {
            return;
        }
        let Some((node, port)) = self.topics.downlink(&topic) else {
            warn!(?topic, "a downlink's topic must end in a node and a port from 0 to 65535");
            return self.context.monitor.dropped(DropReason::Malformed);
        };
        let mut couriers = self.couriers.lock();
        if couriers.get(&node).is_none() {
            couriers.forget_unused_for(3 * courier::PATIENCE);
            if couriers.len() == MOST_COURIERS {
                return self.context.monitor.dropped(DropReason::TableFull);
            }
            couriers.insert(node.clone(), Courier::new(node.clone(), self.context.clone()));
        }
        if let Some(courier) = couriers.get(&node) {
            let confirm = qos != QoS::AtMostOnce;
            courier.send(Errand { port, flow: None, data: payload, confirm });
        }
    }
}
