//! The state directory: the identity, the seqno and each band's airtime.

mod file;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use tracing::{info, warn};

use crate::radio::{Budget, Spending};
use crate::session::Identity;
use crate::time::Time;
use crate::transport::{Journal, Ledger};
use crate::wire::Seqno;

/// It stays locked for as long as this lives.
#[derive(Debug)]
pub struct StateDir {
    path: PathBuf,
    _lock: File,
}

#[derive(Debug)]
struct AirtimeFile(PathBuf);

impl StateDir {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display();
        (DirBuilder::new().recursive(true).mode(0o700).create(path))
            .with_context(|| format!("cannot make the state directory {shown}"))?;
        // The folder itself is locked, which works on a read-only disk too.
        let lock =
            File::open(path).with_context(|| format!("cannot open the state directory {shown}"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), _lock: lock }),
            Err(TryLockError::WouldBlock) => bail!(
                "another meshgate is running with the state directory {shown}; stop it, or give this node a `state_dir` of its own"
            ),
            Err(error) => Err(error).context(format!("cannot lock the state directory {shown}")),
        }
    }

    /// Makes one if there is none. One that cannot be read is never replaced.
    pub fn identity(&self) -> anyhow::Result<Identity> {
        let path = self.path.join("identity");
        let parse = |text: &str| hex::decode(text.trim()).ok()?.try_into().ok();
        match file::read(&path, "identity", parse) {
            Ok(Some(seed)) => {
                if path.metadata().is_ok_and(|metadata| metadata.mode() & 0o077 != 0) {
                    warn!("{0} is open to other users; run: chmod 600 {0}", path.display());
                }
                Ok(Identity::from_seed(seed))
            }
            Ok(None) => {
                let identity = Identity::from_seed(rand::random());
                file::write(&path, "identity", &format!("{}\n", hex::encode(identity.seed())))
                    .with_context(|| {
                        format!("cannot store a new identity in {}", path.display())
                    })?;
                info!(address = %identity.address(), "made a new identity");
                Ok(identity)
            }
            Err(error) => bail!(
                "the identity in {} {error}; restore it from a backup, or move it away to start with a new address",
                path.display()
            ),
        }
    }

    /// One that has not been used yet, unless the file is lost: then the mesh tells us ours.
    pub fn seqno(&self) -> Seqno {
        let path = self.path.join("seqno");
        let stored = file::read(&path, "seqno", |text| text.trim().parse().ok());
        let stored = stored
            .inspect_err(|error| warn!("{} {error}; the seqno starts afresh", path.display()));
        Seqno(stored.ok().flatten().unwrap_or(0))
    }

    pub fn store_seqno(&self, seqno: Seqno) {
        let path = self.path.join("seqno");
        if let Err(error) = file::write(&path, "seqno", &format!("{}\n", seqno.0)) {
            warn!(
                "cannot write {}: {error}; routes to this node may be slow to return after a restart",
                path.display()
            );
        }
    }

    /// If the history cannot be read, the whole hour counts as spent.
    pub fn ledger(&self, now: Time, band: &str, limit: Duration) -> Ledger {
        let path = self.path.join(format!("airtime-{band}"));
        let history = file::read(&path, "airtime", parse_history).unwrap_or_else(|error| {
            warn!("{} {error}; to stay legal, the radio is silent for an hour", path.display());
            Some(vec![Spending { airtime: limit, expires: Budget::expiry(Time::ZERO) }])
        });
        Ledger::new(now, limit, history.unwrap_or_default(), Arc::new(AirtimeFile(path)))
    }
}

impl Journal for AirtimeFile {
    /// A line for each minute: the seconds until it leaves the hour, and its microseconds on air.
    fn write(&self, history: &[Spending]) -> io::Result<()> {
        let line = |it: &Spending| {
            let seconds = (it.expires - Time::ZERO).as_micros().div_ceil(1_000_000);
            format!("{seconds} {}\n", it.airtime.as_micros())
        };
        file::write(&self.0, "airtime", &history.iter().map(line).collect::<String>())
    }
}

fn parse_history(text: &str) -> Option<Vec<Spending>> {
    let spending = |line: &str| {
        let (seconds, micros) = line.split_once(' ')?;
        let expires = Time::ZERO + Duration::from_secs(seconds.parse::<u16>().ok()?.into());
        Some(Spending {
            airtime: Duration::from_micros(micros.parse::<u32>().ok()?.into()),
            expires,
        })
    };
    text.lines().map(spending).collect()
}
