//! The tokio runtimes. Each command starts its own, so that a lookup starts no idle threads.

use anyhow::Context;
use tokio::runtime::Builder;

/// Runs a client's work on the calling thread.
pub fn on_this_thread<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    block_on(Builder::new_current_thread(), work)
}

/// Runs a service, with a thread for each core that the process may use.
pub fn on_all_cores<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    block_on(Builder::new_multi_thread(), work)
}

fn block_on<T>(
    mut builder: Builder,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let runtime = builder.enable_all().build();
    let runtime = runtime.context("cannot start the async runtime")?;
    let outcome = runtime.block_on(work);
    // A thread that is stuck on standard input or a name lookup must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
