//! Black-box tests: real processes, real sockets, real stores.

mod admin_api;
mod support;
