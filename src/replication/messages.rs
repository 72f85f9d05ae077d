//! The JSON that a follower and its primary exchange under `/replication/v1`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tpir_core::digest::{Digest, SnapshotId};

use crate::store::{History, Position};

/// How long a primary holds a request for its feed while nothing changes.
pub const FEED_WAIT: Duration = Duration::from_secs(15);
/// The most pieces in one request.
pub const MAX_PIECES: usize = 4096;
/// The most bytes of pieces in one request.
pub const MAX_PIECE_BYTES: u64 = 8 << 20;

/// Where each collection stands, deleted ones included.
#[derive(Serialize, Deserialize)]
pub struct Feed {
    /// Given back as URL parameters, this makes the primary wait for a change.
    pub position: Position,
    pub collections: Vec<FeedEntry>,
}

#[derive(Serialize, Deserialize)]
pub struct FeedEntry {
    pub name: String,
    pub position: Position,
}

/// One collection's history and snapshots, newest first. A deleted collection has no snapshots.
#[derive(Serialize, Deserialize)]
pub struct Offer {
    pub history: History,
    pub snapshots: Vec<OfferedSnapshot>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct OfferedSnapshot {
    pub id: SnapshotId,
    pub sequence: u64,
}

/// Asks for pieces by digest and length. The answer is their bytes, back to back.
#[derive(Serialize, Deserialize)]
pub struct WantedPieces {
    pub pieces: Vec<(Digest, u32)>,
}
