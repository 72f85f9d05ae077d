//! Pieces: the parts of blocks, stored once however many snapshots have them.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use bytes::Bytes;
use tpir_core::{layout::page::PieceId, memory};

use super::{
    Content, Holding, Result, StoreError,
    blobs::{Blob, Extent},
    budget::Reservation,
};

/// What a piece takes in memory beside its bytes.
const OVERHEAD_BYTES: usize = 256;

pub struct Piece {
    pub(super) id: PieceId,
    pub(super) blob: Blob,
    /// The bytes that queries scan. A store-only server has none.
    pub(super) resident: Option<Bytes>,
    damaged: AtomicBool,
    _memory: Reservation,
}

/// A piece's place in a block. On a shard, most places stay empty.
#[derive(Clone)]
pub struct Slot {
    pub id: PieceId,
    pub(super) piece: Option<Arc<Piece>>,
}

impl Content {
    /// The slot for `id`, unless this store should hold the piece and does not.
    pub fn slot(&self, id: PieceId) -> Option<Slot> {
        if !self.holding.includes(id) {
            return Some(Slot { id, piece: None });
        }
        let piece = self.pieces.get(&id).filter(|piece| self.is_sound(piece))?;
        Some(Slot {
            id,
            piece: Some(piece),
        })
    }

    pub(super) fn is_sound(&self, piece: &Piece) -> bool {
        !piece.damaged.load(Relaxed) && !self.blobs.is_lost(&piece.blob)
    }

    /// Stores `bytes` as a piece, unless it is there already.
    pub(super) fn write_piece(&self, bytes: &[u8]) -> Result<Slot> {
        let id = PieceId::of(bytes);
        if let Some(slot) = self.slot(id) {
            return Ok(slot);
        }
        let resident = (self.holding != Holding::StoreOnly).then_some(bytes);
        let piece = self.admit(id, resident, || self.blobs.write(bytes))?;
        Ok(Slot {
            id,
            piece: Some(piece),
        })
    }

    /// Loads and verifies a piece that an earlier run stored. A store-only server leaves that to
    /// each read.
    pub(super) fn load_piece(&self, id: PieceId, extent: Extent) -> Result<Arc<Piece>> {
        let resident = self.holding != Holding::StoreOnly;
        let bytes = resident
            .then(|| self.read_verified(id, extent))
            .transpose()?;
        self.admit(id, bytes.as_deref(), || Ok(self.blobs.own(extent)))
    }

    fn admit(
        &self,
        id: PieceId,
        resident: Option<&[u8]>,
        blob: impl FnOnce() -> Result<Blob>,
    ) -> Result<Arc<Piece>> {
        let piece = Arc::new(Piece {
            _memory: self
                .budget
                .reserve(OVERHEAD_BYTES + resident.map_or(0, <[u8]>::len))?,
            id,
            blob: blob()?,
            resident: resident.map(memory::resident),
            damaged: AtomicBool::new(false),
        });
        self.pieces.insert(id, &piece);
        Ok(piece)
    }

    /// The bytes of a piece.
    pub fn read_piece(&self, slot: &Slot) -> Result<Bytes> {
        let piece = slot.piece.as_ref().ok_or_else(super::shard_refusal)?;
        if let Some(bytes) = &piece.resident {
            return Ok(bytes.clone());
        }
        let bytes = self.read_verified(slot.id, piece.blob.extent);
        if let Err(StoreError::Damaged(damage)) = &bytes {
            tracing::error!(%damage, "stored data is damaged");
            piece.damaged.store(true, Relaxed);
        }
        bytes.map(Bytes::from)
    }

    /// The bytes of the block or value that is made of `slots`.
    pub(super) fn read_pieces(&self, slots: &[Slot]) -> Result<Bytes> {
        if let [only] = slots {
            return self.read_piece(only);
        }
        let pieces: Result<Vec<Bytes>> = slots.iter().map(|slot| self.read_piece(slot)).collect();
        Ok(pieces?.concat().into())
    }

    fn read_verified(&self, id: PieceId, extent: Extent) -> Result<Vec<u8>> {
        let bytes = self.blobs.read(extent)?;
        if PieceId::of(&bytes) != id {
            let piece = id.digest.short();
            return Err(StoreError::damaged(format!(
                "piece {piece} does not match its digest"
            )));
        }
        Ok(bytes)
    }
}
