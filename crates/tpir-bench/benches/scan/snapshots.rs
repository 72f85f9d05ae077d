//! Snapshots of random data, laid out and held in memory as a server's are.

use std::sync::Arc;

use bytes::Bytes;
use rand::{RngExt as _, SeedableRng as _, rngs::SmallRng};
use tpir_core::{
    answer::{Run, Table},
    layout::{
        self, PIECE_BYTES,
        page::{self, PieceId},
    },
    memory::resident,
    query::Shape,
};

use crate::DATA_BYTES;

pub fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(rand::random()).fill(&mut bytes[..]);
    bytes
}

/// The same kind of memory with no structure, for the read and for ISA-L.
pub fn plain() -> Vec<Bytes> {
    let part = random_bytes(128 << 20);
    (0..DATA_BYTES / part.len())
        .map(|_| resident(&part))
        .collect()
}

/// Blocks of one length, each made of values of `value_bytes`.
pub fn even(block_bytes: usize, value_bytes: usize) -> Table {
    let shape = Shape {
        blocks: DATA_BYTES / block_bytes,
        block_bytes: block_bytes as u64,
    };
    let (mut pages, mut trees) = (Vec::new(), Vec::new());
    for at in 0..page::count(shape.blocks) {
        let span = page::span(at, shape.blocks);
        let data = random_bytes(span.len() * block_bytes);
        let (mut runs, mut contents) = (Vec::new(), Vec::new());
        for (block, bytes) in span.zip(data.chunks(block_bytes)) {
            let pieces = bytes
                .chunks(value_bytes)
                .flat_map(|value| value.chunks(PIECE_BYTES));
            contents.push(pieces.clone().map(PieceId::of).collect());
            let mut offset = 0;
            for piece in pieces {
                let (block, bytes) = (block as u32, resident(piece));
                runs.push(Run {
                    block,
                    offset,
                    bytes,
                });
                offset += piece.len() as u64;
            }
        }
        pages.push(Arc::from(runs));
        trees.push(Arc::new(page::tree(&contents, at, shape.blocks)));
    }
    Table::new(shape, pages, trees)
}

/// Records of 1 KiB in the hashed layout, whose blocks are ragged.
pub fn hashed() -> Table {
    let records = (0..DATA_BYTES / 1024).map(|index| (index.to_string(), random_bytes(1024)));
    let packed = layout::pack(records, false).expect("numbers are valid keys");
    Table::from_blocks(&packed.blocks, packed.trees)
}
