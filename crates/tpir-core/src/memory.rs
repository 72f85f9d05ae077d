//! Where the data that is scanned lives.

use bytes::Bytes;

/// Copies a piece of a snapshot into memory that is fast to scan.
pub fn resident(piece: &[u8]) -> Bytes {
    Bytes::copy_from_slice(piece)
}
