//! `tpir sync`.

use futures_util::future::join_all;
use tpir_client::{Admin, ConnectOptions, Connection, Server};
use tpir_core::wire::{ReplicationState, Role};

use super::{
    failure::{self, Exit},
    output,
    progress::Progress,
    runtime,
    servers::ServerArgs,
    writing::require_token,
};

/// Make the listed followers copy from their primaries now
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tpir sync --server https://b.example
  tpir sync --server https://b.example --force")]
pub struct Args {
    /// Accept a primary that came back empty or older; the follower gives up what it holds
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    servers: ServerArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let servers = args.servers.resolve_with_admin_tokens()?;
    let progress = Progress::waiting("copying");
    let each = servers
        .list
        .iter()
        .map(|server| sync(server, servers.options, args.force));
    let outcomes = runtime::on_this_thread(async { Ok(join_all(each).await) })?;
    drop(progress);
    if outcomes.iter().all(|outcome| matches!(outcome, Ok(None))) {
        return Err(Exit::Usage.because("none of the listed servers is a follower"));
    }
    let mut errors = Vec::new();
    for (server, outcome) in servers.list.iter().zip(outcomes) {
        match outcome {
            Ok(Some(state)) => output::line(format!(
                "{}: in step with {}, {}",
                server.url(),
                state.primary.as_deref().unwrap_or("its primary"),
                output::count(state.collections.len() as u64, "collection"),
            ))?,
            Ok(None) => {}
            Err(error) => errors.push(error),
        }
    }
    failure::report_all(errors)
}

/// `None` for a primary, which has nothing to copy.
async fn sync(
    server: &Server,
    options: ConnectOptions,
    force: bool,
) -> anyhow::Result<Option<ReplicationState>> {
    let listing = Connection::new(server, options)?.collections().await;
    if listing.is_ok_and(|listing| listing.server.role == Role::Primary) {
        return Ok(None);
    }
    require_token(server)?;
    let state = Admin::new(server, options)?.sync(force).await?;
    match &state.last_error {
        Some(error) => Err(anyhow::anyhow!("{}: {error}", server.url())),
        None => Ok(Some(state)),
    }
}
