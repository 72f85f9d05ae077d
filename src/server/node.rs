//! What the request handlers of one server share.

use std::sync::{Arc, OnceLock};

use tpir_core::{
    problem::ProblemKind,
    wire::{Limits, Role, ServerInfo},
};

use super::QueryMemory;
use crate::{
    http::{ApiError, Lifecycle},
    replication::Follower,
    scan::Pool,
    store::Store,
};

pub struct Node {
    identity: Option<String>,
    pub limits: Limits,
    pub pool: Pool,
    pub query_memory: QueryMemory,
    pub follower: Option<Arc<Follower>>,
    pub lifecycle: Lifecycle,
    store: OnceLock<Arc<Store>>,
}

impl Node {
    pub(super) fn new(
        identity: Option<String>,
        limits: Limits,
        pool: Pool,
        query_memory: QueryMemory,
        follower: Option<Arc<Follower>>,
        lifecycle: Lifecycle,
    ) -> Self {
        Self {
            identity,
            limits,
            pool,
            query_memory,
            follower,
            lifecycle,
            store: OnceLock::new(),
        }
    }

    pub(super) fn install(&self, store: Store) -> Arc<Store> {
        self.store.get_or_init(|| Arc::new(store)).clone()
    }

    /// The store, once it is loaded.
    pub fn store(&self) -> Result<&Arc<Store>, ApiError> {
        let loading = || ApiError::new(ProblemKind::NotReady, "the server is loading its data");
        self.store.get().ok_or_else(loading)
    }

    /// The store, if this server takes writes.
    pub fn writable_store(&self) -> Result<Arc<Store>, ApiError> {
        if let Some(follower) = &self.follower {
            let primary = follower.primary_url();
            let reason = format!("this server is a follower: write to its primary, {primary}");
            return Err(ApiError::new(ProblemKind::WrongRole, reason));
        }
        self.store().cloned()
    }

    pub fn role(&self) -> Role {
        if self.follower.is_some() {
            Role::Follower
        } else {
            Role::Primary
        }
    }

    pub fn info(&self, store: &Store) -> ServerInfo {
        ServerInfo::new(
            self.identity
                .as_deref()
                .unwrap_or(store.identity())
                .to_owned(),
            self.role(),
            self.limits,
            store.holding().shard(),
        )
    }
}
