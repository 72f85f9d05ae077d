//! A page: the blocks under one of the manifest's nodes, as lists of pieces.
//!
//! Followers copy a snapshot by fetching the pages, and then the pieces, that they lack. For each
//! of its blocks a page holds the number of pieces, then each piece's length and digest. Numbers
//! are 4 bytes, little-endian.

use std::ops::Range;

use super::{FormatError, Manifest, PIECE_BYTES};
use crate::{
    digest::Digest,
    merkle::{self, Subtree},
    query::Shape,
};

/// The longest page.
pub const MAX_PAGE_BYTES: usize = 64 << 20;

/// Names a piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PieceId {
    /// The digest of its bytes.
    pub digest: Digest,
    /// Its length, 1 to [`PIECE_BYTES`].
    pub bytes: u32,
}

impl PieceId {
    /// The name of `piece`.
    pub fn of(piece: &[u8]) -> Self {
        Self {
            digest: Digest::of(piece),
            bytes: piece.len() as u32,
        }
    }
}

fn depth(blocks: usize) -> usize {
    Shape {
        blocks,
        block_bytes: 0,
    }
    .path_depth()
}

/// The number of pages in a snapshot of `blocks`.
pub fn count(blocks: usize) -> usize {
    blocks.div_ceil(1 << depth(blocks))
}

/// The page that holds `block` in a snapshot of `blocks`.
pub fn of_block(block: usize, blocks: usize) -> usize {
    block >> depth(blocks)
}

/// The blocks that `page` holds in a snapshot of `blocks`.
pub fn span(page: usize, blocks: usize) -> Range<usize> {
    page << depth(blocks)..blocks.min((page + 1) << depth(blocks))
}

/// The length of a block made of `pieces`.
pub fn block_bytes(pieces: &[PieceId]) -> u64 {
    pieces.iter().map(|piece| u64::from(piece.bytes)).sum()
}

/// The tree over the `contents` of `page` in a snapshot of `blocks`.
pub fn tree(contents: &[Vec<PieceId>], page: usize, blocks: usize) -> Subtree {
    let leaves = span(page, blocks).zip(contents).map(|(index, pieces)| {
        merkle::leaf(
            index,
            block_bytes(pieces),
            pieces.iter().map(|piece| piece.digest),
        )
    });
    Subtree::new(leaves.collect(), depth(blocks))
}

/// The bytes of a page with these `contents`.
pub fn encode(contents: &[Vec<PieceId>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for pieces in contents {
        bytes.extend((pieces.len() as u32).to_le_bytes());
        for piece in pieces {
            bytes.extend(piece.bytes.to_le_bytes());
            bytes.extend(piece.digest.0);
        }
    }
    bytes
}

/// Reads the contents of `page` that `manifest` commits to, refusing any others.
pub fn verify(
    bytes: &[u8],
    page: usize,
    manifest: &Manifest,
) -> Result<Vec<Vec<PieceId>>, FormatError> {
    let shape = manifest.shape();
    let mismatch = || FormatError::new("page", "does not match the manifest");
    let node = manifest.nodes().get(page).ok_or_else(mismatch)?;
    let contents = decode(bytes, span(page, shape.blocks).len())
        .ok_or_else(|| FormatError::new("page", "is malformed"))?;
    let fits = contents
        .iter()
        .all(|pieces| block_bytes(pieces) <= shape.block_bytes);
    if !fits || tree(&contents, page, shape.blocks).root() != *node {
        return Err(mismatch());
    }
    Ok(contents)
}

fn decode(mut rest: &[u8], blocks: usize) -> Option<Vec<Vec<PieceId>>> {
    fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
        rest.split_off(..N)?.try_into().ok()
    }
    fn piece(rest: &mut &[u8]) -> Option<PieceId> {
        let bytes = u32::from_le_bytes(take(rest)?);
        let digest = Digest(take(rest)?);
        (1..=PIECE_BYTES)
            .contains(&(bytes as usize))
            .then_some(PieceId { digest, bytes })
    }
    let contents = (0..blocks)
        .map(|_| {
            (0..u32::from_le_bytes(take(&mut rest)?))
                .map(|_| piece(&mut rest))
                .collect()
        })
        .collect::<Option<_>>()?;
    rest.is_empty().then_some(contents)
}
