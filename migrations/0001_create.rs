//! Format 1: chunks under `c`, a pointer for each collection under `h/`, settings under `m/`.

use super::{Database, Result, StoreError};

/// A new store needs nothing written, but another program's database must not become one.
pub fn run(database: &Database) -> Result<()> {
    match database.keys(&[][..]..&[u8::MAX; 64][..], 1)?.is_empty() {
        true => Ok(()),
        false => Err(StoreError::damaged(
            "its database has content, but no tpir format version",
        )),
    }
}
