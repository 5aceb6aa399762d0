//! Back-pressure for local senders: only so much may be on its way to each destination.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::wire::{Address, Metric};

#[derive(Debug, Default)]
pub struct Windows(Mutex<HashMap<Address, Weak<Semaphore>>>);

/// In short messages or in KiB, which stays within what a link's queue holds.
const WINDOW: u32 = 512;
/// A radio's queue is short, and what waits in it goes stale.
const ON_RADIO: u32 = 4;

impl Windows {
    /// Waits, in turn, for room for a message of this length.
    pub async fn reserve(
        &self,
        to: Address,
        path: Option<Metric>,
        len: usize,
    ) -> Option<OwnedSemaphorePermit> {
        let weight = match path {
            Some(path) if !path.is_narrow() => 1 + len / 1024,
            _ => (WINDOW / ON_RADIO) as usize * (1 + len / 512),
        };
        self.window(to).acquire_many_owned(weight.min(WINDOW as usize) as u32).await.ok()
    }

    fn window(&self, to: Address) -> Arc<Semaphore> {
        let mut windows = self.0.lock();
        windows.get(&to).and_then(Weak::upgrade).unwrap_or_else(|| {
            windows.retain(|_, window| window.strong_count() > 0);
            let window = Arc::new(Semaphore::new(WINDOW as usize));
            windows.insert(to, Arc::downgrade(&window));
            window
        })
    }
}
