//! What applications use, each a small module on the node's handle. See `docs/services.md`.

mod supervisor;
pub mod tunnel;

use std::sync::Arc;

use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

pub use self::supervisor::Services;
use crate::node::{Handle, ServiceMonitor};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Settings {
    Tunnel(tunnel::Settings),
}

/// What every service is given.
#[derive(Clone)]
struct Context {
    node: Handle,
    monitor: Arc<ServiceMonitor>,
}

/// A service that has its ports and devices, and lets go of them when it is dropped. It ends with
/// an error, or when the node has stopped.
type Running = BoxFuture<'static, Result<()>>;

impl Settings {
    /// No two services of a node have the same.
    pub fn name(&self) -> String {
        match self {
            Self::Tunnel(_) => "tun".into(),
        }
    }

    fn open(&self, context: Context) -> Result<Running> {
        Ok(match self.clone() {
            Self::Tunnel(settings) => tunnel::open(settings, context)?.boxed(),
        })
    }
}
