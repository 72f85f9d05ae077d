//! The few values that belong to a store as a whole.

use tpir_core::problem::ProblemKind;

use super::{Holding, Result, StoreError, database::Database};

const IDENTITY: &[u8] = b"m/identity";
const HOLDING: &[u8] = b"m/holding";

/// The store's random name.
pub fn identity(database: &Database) -> Result<String> {
    set_once(
        database,
        IDENTITY,
        &format!("{:032x}", rand::random::<u128>()),
    )
}

/// Refuses to take one shard's data for another's, or for the whole.
pub fn pin_holding(database: &Database, holding: Holding) -> Result<()> {
    let wanted = holding.to_string();
    match set_once(database, HOLDING, &wanted)? {
        held if held == wanted => Ok(()),
        held => Err(StoreError::Refused(
            ProblemKind::WrongRole,
            format!("it holds {held}, not {wanted}: correct --shard, or use an empty folder"),
        )),
    }
}

fn set_once(database: &Database, key: &[u8], initial: &str) -> Result<String> {
    if let Some(value) = database.get(key)? {
        return Ok(String::from_utf8_lossy(value.as_ref()).into());
    }
    database.put(key, initial.as_bytes())?;
    database.sync()?;
    Ok(initial.to_owned())
}
