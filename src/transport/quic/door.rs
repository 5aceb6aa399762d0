//! Handshakes with whoever calls, capped so that strangers cannot use up the node.

use std::net::{IpAddr, SocketAddr};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use quinn::Incoming;
use tokio_util::task::AbortOnDropHandle;

use super::failure::Failure;
use super::handshake::{BootId, Greeted, greet};
use crate::loss::DropReason;
use crate::transport::Port;

pub struct Door {
    port: Port,
    boot: BootId,
    handshakes: FuturesUnordered<AbortOnDropHandle<Visit>>,
    /// One for each handshake.
    callers: Vec<IpAddr>,
}

pub type Visit = (SocketAddr, Result<Greeted, Failure>);

/// With so many under way, a caller must first show that its address is its own.
const RETRY_FROM: usize = 16;
const MOST_PER_HOST: usize = 32;
const MOST_HANDSHAKES: usize = 256;

impl Door {
    pub fn new(port: Port, boot: BootId) -> Self {
        Self { port, boot, handshakes: FuturesUnordered::new(), callers: Vec::new() }
    }

    pub fn answer(&mut self, incoming: Incoming) {
        let remote = incoming.remote_address();
        let from_host = self.callers.iter().filter(|&&caller| caller == remote.ip()).count();
        if self.callers.len() >= RETRY_FROM && !incoming.remote_address_validated() {
            // It fails only for a caller that has been through a retry, and so is validated.
            _ = incoming.retry();
        } else if self.callers.len() >= MOST_HANDSHAKES || from_host >= MOST_PER_HOST {
            self.port.switch.discard(DropReason::TableFull, None);
            incoming.refuse();
        } else {
            let (local, boot) = (self.port.orders().local, self.boot);
            let handshake = async move { greet(incoming.accept()?, local, boot).await };
            let task = tokio::spawn(async move { (remote, handshake.await) });
            self.handshakes.push(AbortOnDropHandle::new(task));
            self.callers.push(remote.ip());
        }
    }

    /// Cancel-safe. `None` while nobody is at the door, and an error if a task has panicked.
    pub async fn next_visit(&mut self) -> Option<anyhow::Result<Visit>> {
        let visit = self.handshakes.next().await?;
        if let Ok((remote, _)) = &visit
            && let Some(place) = self.callers.iter().position(|&caller| caller == remote.ip())
        {
            self.callers.swap_remove(place);
        }
        Some(visit.map_err(Into::into))
    }
}
