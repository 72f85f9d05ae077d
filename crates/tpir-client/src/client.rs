//! The client for private lookups.

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tpir_core::{plan, wire::CollectionInfo};

use crate::{
    ClientBuilder, Connection, Entry, Lookup, Plans, Prepared, Result,
    builder::Settings,
    lookup::{Cache, Session, common_collections, off_thread},
    spool::{self, MEMORY_BYTES},
};

/// Looks up records privately on a fixed list of servers.
///
/// Clones share connections and the descriptions of recent snapshots. Every call asks the servers
/// anew what they hold, so a client can live as long as its program. No block is ever cached.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub connections: Vec<Connection>,
    pub threshold: usize,
    pub settings: Settings,
    pub cache: Cache,
    last_verified: Mutex<Vec<usize>>,
}

impl Shared {
    /// The servers whose answers last verified. Trying them first saves searching past the same
    /// liars again. It never affects what is sent.
    pub fn last_verified(&self) -> MutexGuard<'_, Vec<usize>> {
        self.last_verified
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// How many servers must agree and answer.
    pub fn needed(&self) -> usize {
        self.connections.len() - self.settings.spare
    }
}

impl Client {
    /// Starts to set one up.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    pub(crate) fn new(connections: Vec<Connection>, threshold: usize, settings: Settings) -> Self {
        Self(Arc::new(Shared {
            connections,
            threshold,
            settings,
            cache: Cache::default(),
            last_verified: Mutex::default(),
        }))
    }

    /// The URLs of its servers, in order.
    pub fn servers(&self) -> impl ExactSizeIterator<Item = &str> {
        self.0.connections.iter().map(Connection::url)
    }

    /// How many servers may collude and still learn nothing.
    pub fn threshold(&self) -> usize {
        self.0.threshold
    }

    /// How many servers may be dead, slow or lying.
    pub fn spare(&self) -> usize {
        self.0.settings.spare
    }

    /// The value of `key`, in memory, or `None` if the collection provably has no such record.
    pub async fn get(&self, collection: &str, key: &str) -> Result<Option<Vec<u8>>> {
        let mut lookup = self.get_many(collection, &[key]).await?;
        let Some(value) = lookup.values.pop().flatten() else {
            return Ok(None);
        };
        let bytes = match lookup.plan.answer_bytes {
            ..=MEMORY_BYTES => value.to_vec(),
            _ => off_thread(move || value.to_vec()).await,
        };
        bytes.map(Some).map_err(spool::failed)
    }

    /// The values of `keys`, all from one snapshot, in as few requests as the servers allow.
    ///
    /// The servers learn how many keys there are, and nothing else about them. Large answers and
    /// values are kept in the system's temporary folder, so memory does not grow with them.
    pub async fn get_many(&self, collection: &str, keys: &[impl AsRef<str>]) -> Result<Lookup> {
        let keys = owned(keys);
        Session::new(&self.0, collection)?
            .look_up(keys, false)
            .await
    }

    /// [`get_many`](Self::get_many), which also keeps [what each server saw](Lookup::queries).
    pub async fn get_many_traced(
        &self,
        collection: &str,
        keys: &[impl AsRef<str>],
    ) -> Result<Lookup> {
        let keys = owned(keys);
        Session::new(&self.0, collection)?.look_up(keys, true).await
    }

    /// Makes the queries for `keys` without sending them, for another transport to carry.
    ///
    /// It asks the servers only for what is public. The keys must fit one request to each server.
    pub async fn prepare(&self, collection: &str, keys: &[impl AsRef<str>]) -> Result<Prepared> {
        let keys = owned(keys);
        Prepared::new(Session::new(&self.0, collection)?, keys).await
    }

    /// The collections that enough servers have for a lookup, by name. Their figures are those
    /// that most servers give, and are not verified.
    pub async fn collections(&self) -> Result<Vec<CollectionInfo>> {
        common_collections(&self.0).await
    }

    /// Every key of `collection` with the length of its value, in order of keys. `None` for the
    /// hashed layout, which has no catalogue.
    ///
    /// A key can be any text: pass it through [`printable`](crate::printable) for a terminal.
    pub async fn keys(&self, collection: &str) -> Result<Option<Vec<Entry>>> {
        let agreed = Session::new(&self.0, collection)?.agree().await?;
        let sorted = move || {
            let mut entries: Vec<Entry> = agreed.described.directory.entries()?.cloned().collect();
            entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
            Some(entries)
        };
        Ok(off_thread(sorted).await)
    }

    /// What one lookup in `collection` would cost under each scheme.
    pub async fn plans(&self, collection: &str) -> Result<Plans> {
        let mut session = Session::new(&self.0, collection)?;
        let agreed = session.agree().await?;
        let setting = session.setting(&agreed, 1);
        let described = &agreed.described;
        Ok(Plans {
            collection: described
                .directory
                .manifest()
                .info(collection, described.id),
            setting,
            chosen: plan::choose(&setting),
            all: plan::compare(&setting).into(),
        })
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("servers", &self.0.connections)
            .field("threshold", &self.threshold())
            .field("spare", &self.spare())
            .finish_non_exhaustive()
    }
}

fn owned(keys: &[impl AsRef<str>]) -> Vec<String> {
    keys.iter().map(|key| key.as_ref().to_owned()).collect()
}
