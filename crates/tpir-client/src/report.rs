//! What a lookup returns, and tells on its way.

use std::fmt;

use serde::Serialize;
use tpir_core::{
    plan::{PlanError, Setting},
    wire::CollectionInfo,
};

use crate::{Plan, Query, Scheme, SnapshotId, Value};

/// The outcome of [`Client::get_many`](crate::Client::get_many).
#[non_exhaustive]
pub struct Lookup {
    /// For each key in turn, its value, or `None` if the snapshot provably has no such record.
    pub values: Vec<Option<Value>>,
    /// The plan that was followed.
    pub plan: Plan,
    /// What it cost.
    pub stats: Stats,
    /// What was amiss with single servers.
    pub warnings: Vec<Warning>,
    /// What each server was sent, by round and then by server. Only
    /// [`Client::get_many_traced`](crate::Client::get_many_traced) fills this in.
    pub queries: Vec<SentQuery>,
}

/// Leaves out which keys were found.
impl fmt::Debug for Lookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lookup")
            .field("stats", &self.stats)
            .field("warnings", &self.warnings)
            .finish_non_exhaustive()
    }
}

/// The costs of a lookup. None of them depends on the keys. As JSON, this is `tpir get --stats`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The scheme used.
    pub scheme: Scheme,
    /// The number of servers, N.
    pub servers: usize,
    /// How many of them may collude, T.
    pub threshold: usize,
    /// How many of them may be faulty, S.
    pub spare: usize,
    /// The order of the coefficients' field.
    pub field: usize,
    /// The number of blocks, M.
    pub blocks: usize,
    /// The length of the longest block.
    pub block_bytes: u64,
    /// The number of parts into which every block was cut.
    pub segments: usize,
    /// The number of keys.
    pub lookups: usize,
    /// The snapshot that the values are from.
    pub snapshot: SnapshotId,
    /// All request bodies, those of failed attempts included.
    pub uploaded_bytes: u64,
    /// All response bodies, counted as they arrived.
    pub downloaded_bytes: u64,
    /// The part of `downloaded_bytes` that is answers to queries.
    pub answer_bytes: u64,
    /// The URLs of the servers that were down or provably lied. One that is only slow, busy or
    /// behind gets a [`Warning`] and is not named here.
    pub faulty_servers: Vec<String>,
}

/// Something amiss with one server that did not stop the call. It displays as one sentence.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Warning {
    /// The server's URL.
    pub server: String,
    /// The sentence, which names the server and has no control codes.
    pub message: String,
}

impl Warning {
    pub(crate) fn new(server: &str, message: String) -> Self {
        Self {
            server: server.to_owned(),
            message,
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// What one server saw. More than T of these together reveal the key, so keep them out of logs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SentQuery {
    /// The server's URL.
    pub server: String,
    /// The query.
    pub query: Query,
    /// The length of the request's body.
    pub query_bytes: u64,
    /// The length of the answer that it asks for.
    pub answer_bytes: u64,
}

/// How far a lookup has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes of answers that have arrived.
    pub received_bytes: u64,
    /// The bytes of all answers, those of spare servers included.
    pub answer_bytes: u64,
    /// The bytes of blocks that have been decoded.
    pub decoded_bytes: u64,
    /// The bytes of all blocks that are to be decoded.
    pub block_bytes: u64,
}

/// What each scheme would cost for one collection.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plans {
    /// The snapshot that a lookup would read.
    pub collection: CollectionInfo,
    /// The public numbers that the plans follow from.
    #[doc(hidden)]
    pub setting: Setting,
    /// The plan that a lookup would follow, or why there is none.
    pub chosen: Result<Plan, PlanError>,
    /// Each scheme's plan, or why it has none.
    pub all: Vec<(Scheme, Result<Plan, PlanError>)>,
}
