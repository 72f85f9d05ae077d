//! The hashed layout: the key's hash names the block, and the block describes itself.
//!
//! A block is its own length in 8 bytes, little-endian, then its records in the order of their
//! keys' bytes. A record is the key's length and the value's in LEB128, the key, and the value.
//! A block without records has no bytes at all.

use std::{
    io::{self, Read, Seek},
    ops::Range,
};

use sha2::{Digest as _, Sha256};

use super::{FormatError, MAX_KEY_BYTES};
use crate::digest::Digest;

/// The length of a block's header.
pub const HEADER_BYTES: usize = 8;

/// Salts below this are tried. Each fails on honest keys less than once in fifty times.
pub const SALTS: u32 = 16;

/// The hash of a normalised key. Sorting by it sorts by block, for any number of blocks.
pub fn key_hash(key: &[u8], salt: u32) -> u64 {
    Digest::from(Sha256::new_with_prefix(salt.to_le_bytes()).chain_update(key)).prefix()
}

/// The block, of a power of two `blocks`, that the top bits of `hash` name.
pub fn block_of(hash: u64, blocks: usize) -> usize {
    hash.checked_shr(u64::BITS - blocks.ilog2()).unwrap_or(0) as usize
}

/// The bytes that a record takes in a block.
pub fn record_bytes(key_bytes: usize, value_bytes: u64) -> u64 {
    let with_length = |bytes: u64| u64::from((bytes | 1).ilog2() / 7 + 1) + bytes;
    with_length(key_bytes as u64) + with_length(value_bytes)
}

/// Builds a block from records that come in the order of their keys.
#[derive(Default)]
pub struct BlockWriter {
    bytes: Vec<u8>,
}

impl BlockWriter {
    /// A writer with room for records that take `record_bytes` together.
    pub fn with_room(record_bytes: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(HEADER_BYTES + record_bytes),
        }
    }

    /// Starts a record, and returns the buffer to which exactly its value must be appended.
    pub fn record(&mut self, key: &[u8], value_bytes: u64) -> &mut Vec<u8> {
        if self.bytes.is_empty() {
            self.bytes.resize(HEADER_BYTES, 0);
        }
        for mut length in [key.len() as u64, value_bytes] {
            while length >= 0x80 {
                self.bytes.push(length as u8 | 0x80);
                length >>= 7;
            }
            self.bytes.push(length as u8);
        }
        self.bytes.extend_from_slice(key);
        &mut self.bytes
    }

    /// The block.
    pub fn finish(mut self) -> Vec<u8> {
        let length = self.bytes.len() as u64;
        if let Some(header) = self.bytes.first_chunk_mut() {
            *header = length.to_le_bytes();
        }
        self.bytes
    }
}

/// A key and its value.
pub type Record<'a> = (&'a [u8], &'a [u8]);

/// Each record of `block`, which must have no padding.
pub fn records(block: &[u8]) -> Result<Vec<Record<'_>>, FormatError> {
    let mut records = Vec::new();
    let mut rest = block.get(HEADER_BYTES..).unwrap_or_default();
    while !rest.is_empty() {
        let record = read_lengths(&mut rest)
            .ok()
            .and_then(|(key_bytes, value_bytes)| {
                let key = rest.split_off(..key_bytes)?;
                Some((key, rest.split_off(..usize::try_from(value_bytes).ok()?)?))
            });
        records.push(record.ok_or_else(malformed)?);
    }
    Ok(records)
}

/// Where the value of `key` lies in a block of `length` bytes, reading no value on the way.
pub(super) fn find(
    key: &[u8],
    mut block: impl Read + Seek,
    length: u64,
) -> io::Result<Option<Range<u64>>> {
    let mut found = None;
    let mut buffer = [0; MAX_KEY_BYTES];
    let mut position = HEADER_BYTES as u64;
    while position < length {
        block.seek(io::SeekFrom::Start(position))?;
        let (key_bytes, value_bytes) = read_lengths(&mut block)?;
        block.read_exact(&mut buffer[..key_bytes])?;
        let start = block.stream_position()?;
        position = start
            .checked_add(value_bytes)
            .filter(|&end| end <= length)
            .ok_or_else(invalid)?;
        if buffer[..key_bytes] == *key {
            found = Some(start..position);
        }
    }
    Ok(found)
}

fn read_lengths(mut reader: impl Read) -> io::Result<(usize, u64)> {
    let key_bytes = read_length(&mut reader)?;
    if !(1..=MAX_KEY_BYTES as u64).contains(&key_bytes) {
        return Err(invalid());
    }
    Ok((key_bytes as usize, read_length(&mut reader)?))
}

fn read_length(mut reader: impl Read) -> io::Result<u64> {
    let mut length = 0;
    for shift in (0..56).step_by(7) {
        let mut byte = [0];
        reader.read_exact(&mut byte)?;
        length |= u64::from(byte[0] & 0x7F) << shift;
        if byte[0] < 0x80 {
            return Ok(length);
        }
    }
    Err(invalid())
}

fn malformed() -> FormatError {
    FormatError::new("block", "has a malformed record")
}

fn invalid() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, malformed())
}
