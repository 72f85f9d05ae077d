//! A lookup from start to end: agree on a snapshot, describe it, query in rounds, decode, verify.
//!
//! What is sent, and when, follows from public numbers and from how servers behave on the wire.
//! It never follows from a key, from what a block holds, or from whether a block failed
//! verification.

mod batch;
mod choice;
mod collections;
mod decoding;
mod directory;
mod exchange;
mod retry;
mod roster;
mod round;
mod session;
mod survey;
mod tracker;

use tokio::task::JoinError;

pub(crate) use self::{
    batch::{Targets, check_keys},
    collections::common_collections,
    decoding::{Blocks, Decoding, verification_failed},
    directory::{Cache, Described},
    exchange::Queries,
    session::Session,
};

/// Runs computation or file work where it holds up no other task.
pub(crate) async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await).await
}

/// The output of a task. Its panic is passed on.
async fn joined<T>(outcome: Result<T, JoinError>) -> T {
    match outcome.map_err(JoinError::try_into_panic) {
        Ok(output) => output,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that shuts down cancels these tasks, and it drops the caller next.
        Err(Err(_)) => std::future::pending().await,
    }
}
