//! Black-box tests: real processes, real sockets, real stores.

mod admin_api;
mod command_line;
mod importing;
mod support;
mod writing;
