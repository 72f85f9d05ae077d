//! The public API of one server.

use std::fmt;

use tpir_core::wire::{CollectionList, MAX_RETAINED, SnapshotList, check_name};

use crate::{ConnectOptions, Result, Server, text::excerpt, transport::Link};

pub(crate) const MAX_LIST_BYTES: u64 = 16 << 20;
const MAX_SNAPSHOT_LIST_BYTES: u64 = 128 * MAX_RETAINED as u64;

/// Asks one server what it holds. What it says is its own word, and is not verified.
#[derive(Clone)]
pub struct Connection {
    pub(crate) link: Link,
}

impl Connection {
    /// Prepares to talk to `server`. Nothing is sent yet.
    pub fn new(server: &Server, options: ConnectOptions) -> Result<Self> {
        Link::public(server, options).map(|link| Self { link })
    }

    /// The server's URL.
    pub fn url(&self) -> &str {
        self.link.url()
    }

    /// Its collections, with its identity, role and limits.
    pub async fn collections(&self) -> Result<CollectionList> {
        let reply = self.link.get("/v1/collections").await?;
        let mut list: CollectionList = reply.json(MAX_LIST_BYTES).await?;
        list.server.identity = excerpt(&list.server.identity);
        if list
            .collections
            .iter()
            .any(|c| check_name(&c.name).is_err())
        {
            return Err(self.link.unavailable("listed an impossible collection"));
        }
        Ok(list)
    }

    /// The snapshots of `collection` that it can answer from, newest first.
    pub async fn snapshots(&self, collection: &str) -> Result<SnapshotList> {
        check_name(collection)?;
        let path = format!("/v1/collections/{collection}/snapshots");
        let reply = self.link.get(&path).await?;
        let mut list: SnapshotList = reply.json(MAX_SNAPSHOT_LIST_BYTES).await?;
        list.server.identity = excerpt(&list.server.identity);
        Ok(list)
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.url()).finish()
    }
}
