//! Gets a snapshot's manifest and catalogue, which are public and the same for every key.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::{task::JoinSet, time::timeout};
use tpir_core::{
    digest::Digest,
    layout::{Directory, FormatError, MAX_MANIFEST_BYTES, Manifest},
};

use super::{joined, off_thread, roster::Roster};
use crate::{Error, ErrorKind, Result, SnapshotId, text::excerpt};

const CACHED_SNAPSHOTS: usize = 16;
const CACHED_CATALOGUE_BYTES: u64 = 32 << 20;
/// A second server is asked when the first takes this long, plus a microsecond for each byte.
const HEDGE_AFTER: Duration = Duration::from_millis(300);

/// A snapshot's verified description, with the bytes that it was read from.
pub(crate) struct Described {
    pub id: SnapshotId,
    pub directory: Directory,
    pub catalogue: Option<Vec<u8>>,
    pub manifest: Vec<u8>,
}

impl Described {
    pub fn new(id: SnapshotId, manifest: Vec<u8>, catalogue: Option<Vec<u8>>) -> Result<Self> {
        let directory = Manifest::verify(&manifest, id)
            .and_then(|manifest| Directory::new(manifest, catalogue.as_deref()))
            .map_err(|error| unreadable(id, &error))?;
        Ok(Self {
            id,
            directory,
            catalogue,
            manifest,
        })
    }
}

/// The snapshots last used, latest first. An id names its content, so no entry can go stale.
#[derive(Default)]
pub(crate) struct Cache(Mutex<VecDeque<Arc<Described>>>);

impl Cache {
    pub fn get(&self, id: SnapshotId) -> Option<Arc<Described>> {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let at = entries.iter().position(|entry| entry.id == id)?;
        let entry = entries.remove(at)?;
        entries.push_front(entry.clone());
        Some(entry)
    }

    pub fn insert(&self, described: Arc<Described>) {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.retain(|entry| entry.id != described.id);
        entries.truncate(CACHED_SNAPSHOTS - 1);
        let mut bytes = 0;
        entries.retain(|entry| {
            bytes += entry.catalogue.as_ref().map_or(0, Vec::len) as u64;
            bytes <= CACHED_CATALOGUE_BYTES
        });
        entries.push_front(described);
    }
}

/// Fetches the description of `id`, which lies under `path`, from one of `holders`.
pub(crate) async fn fetch(
    roster: &mut Roster,
    holders: &[usize],
    path: &str,
    id: SnapshotId,
) -> Result<Described> {
    let part = |name, digest, limit| Part {
        name,
        path: format!("{path}/{name}"),
        digest,
        limit,
    };
    let manifest = part("manifest", id, MAX_MANIFEST_BYTES as u64);
    let manifest = manifest.fetch(roster, holders).await?;
    let parsed = Manifest::verify(&manifest, id).map_err(|error| unreadable(id, &error))?;
    let Some((digest, length)) = parsed.catalogue() else {
        return Described::new(id, manifest, None);
    };
    let catalogue = part("catalogue", digest, length);
    let catalogue = catalogue.fetch(roster, holders).await?;
    off_thread(move || Described::new(id, manifest, Some(catalogue))).await
}

/// The bytes are the ones that the id names, so no one server is to blame.
fn unreadable(id: SnapshotId, error: &FormatError) -> Error {
    let cause = excerpt(&error.to_string());
    let message = format!("snapshot {} cannot be read: {cause}", id.short());
    Error::new(ErrorKind::Other, message)
}

/// A document that is known by its digest, so that any server may supply it.
struct Part {
    name: &'static str,
    path: String,
    digest: Digest,
    limit: u64,
}

impl Part {
    async fn fetch(&self, roster: &mut Roster, holders: &[usize]) -> Result<Vec<u8>> {
        let hedge_after = HEDGE_AFTER + Duration::from_micros(self.limit);
        let mut holders = holders.iter();
        let mut running = JoinSet::new();
        let mut failures = Vec::new();
        loop {
            if let Some(&server) = holders.next() {
                let (link, path, limit) =
                    (roster.link(server).clone(), self.path.clone(), self.limit);
                let body = async move { link.get(&path).await?.at_most(limit).await };
                running.spawn(async move { (server, body.await) });
            }
            let (server, body) = match timeout(hedge_after, running.join_next()).await {
                Ok(Some(arrival)) => joined(arrival).await,
                Ok(None) => return Err(self.unavailable(&failures)),
                Err(_) => continue,
            };
            let error = match body {
                Ok(Some(bytes)) if Digest::of(&bytes) == self.digest => return Ok(bytes),
                Ok(_) => roster
                    .link(server)
                    .lied(&format!("sent a forged {}", self.name)),
                Err(error) => error,
            };
            roster.failed(server, &error);
            failures.push(error);
        }
    }

    fn unavailable(&self, failures: &[Error]) -> Error {
        Error::summary(&format!("no server supplied the {}", self.name), failures)
    }
}
