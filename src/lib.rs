//! The tpir service and its command line.
//!
//! This library is the inside of the `tpir` binary, open only to its benchmarks and fuzz targets.
//! It is not a stable interface: programs use `tpir-client`.

#![doc(hidden)]

pub mod cli;
pub mod gateway;
pub mod http;
pub mod import;
pub mod scan;
