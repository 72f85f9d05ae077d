//! Black-box tests: real processes, real sockets, real stores.

mod admin_api;
mod client_crate;
mod command_line;
mod durability;
mod health;
mod importing;
mod lookups;
mod relayed_copy;
mod replication;
mod rolling_restart;
mod shards;
mod support;
mod writing;
