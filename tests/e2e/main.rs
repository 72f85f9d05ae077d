//! Black-box tests: real processes, real sockets, real stores.

mod admin_api;
mod command_line;
mod durability;
mod importing;
mod relayed_copy;
mod replication;
mod shards;
mod support;
mod writing;
