//! Client for tpir.

#![warn(missing_docs)]

mod admin;
mod connection;
mod error;
mod server;
mod text;
mod tls;
#[doc(hidden)]
pub mod transport;

pub use admin::Admin;
pub use connection::Connection;
pub use error::{Error, ErrorKind, Result};
pub use server::Server;
pub use text::printable;
pub use tpir_core::{
    digest::SnapshotId,
    problem::{Problem, ProblemKind},
    wire,
};
pub use transport::ConnectOptions;
