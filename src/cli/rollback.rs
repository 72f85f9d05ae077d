//! `tpir rollback`.

use tpir_client::{Admin, SnapshotId};

use super::{
    runtime, values,
    writing::{WriteArgs, Writer},
};

/// Make an earlier snapshot of a collection current again
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tpir list maps --snapshots
  tpir rollback maps 6f1c0b3a9d27e4558c3e1f7a20b94d6e8a5c7310f2e9b4d8c6a1357e90b2d4f8")]
pub struct Args {
    /// The collection
    #[arg(value_parser = values::collection)]
    collection: String,

    /// The id of a snapshot that the servers still retain
    snapshot: SnapshotId,

    #[command(flatten)]
    write: WriteArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let roll_back = async |admin: &Admin| {
        admin
            .rollback(&args.collection, args.snapshot)
            .await
            .map(Some)
    };
    runtime::on_this_thread(async {
        let writer = Writer::connect(&args.write, &args.collection).await?;
        writer.call(roll_back).await
    })
}
