//! The daemon's one source of time. It is monotonic: the wall clock may say 1970, or jump.

use std::time::Duration;

use tokio::time::Instant;

use crate::time::Time;

#[derive(Clone, Copy, Debug)]
pub struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Time {
        Time::ZERO + self.0.elapsed()
    }

    /// For a timer. A far deadline is brought within a day, where waking early does no harm.
    pub fn instant(self, time: Time) -> Instant {
        self.0 + (time.min(self.now() + Duration::from_secs(86_400)) - Time::ZERO)
    }

    pub async fn sleep_until(self, time: Time) {
        tokio::time::sleep_until(self.instant(time)).await;
    }
}
