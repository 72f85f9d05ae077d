//! What a client knows of a snapshot: enough to map a key to a block and to verify that block.

use std::{collections::HashMap, fmt, sync::Arc};

use super::{Catalogue, Entry, FormatError, Key, KeyError, Layout, Manifest, Verifier, hashed};

/// A verified manifest with its catalogue, if it has one.
pub struct Directory {
    manifest: Manifest,
    catalogue: Option<Arc<Catalogue>>,
    most_pieces: usize,
    listed_blocks: HashMap<String, usize>,
}

impl Directory {
    /// Checks `catalogue` against `manifest`. The listed layout needs one.
    pub fn new(manifest: Manifest, catalogue: Option<&[u8]>) -> Result<Self, FormatError> {
        let verify = |_| Catalogue::verify(catalogue.unwrap_or_default(), &manifest);
        let catalogue = manifest.catalogue().map(verify).transpose()?;
        let blocks = catalogue.iter().flat_map(Catalogue::blocks).enumerate();
        let listed_blocks = blocks
            .flat_map(|(block, entries)| entries.iter().map(move |e| (e.key.clone(), block)))
            .collect();
        let pieces = |entries: &Vec<Entry>| entries.iter().map(|e| e.pieces().len()).sum();
        let blocks = catalogue.iter().flat_map(Catalogue::blocks);
        Ok(Self {
            manifest,
            most_pieces: blocks.map(pieces).max().unwrap_or(0),
            catalogue: catalogue.map(Arc::new),
            listed_blocks,
        })
    }

    /// The snapshot's manifest.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Normalises `text` as this snapshot's keys are.
    pub fn key(&self, text: &str) -> Result<Key, KeyError> {
        Key::new(text, self.manifest.case_insensitive())
    }

    /// The block to retrieve for `key`. An absent key has one too, so that a miss looks like a hit.
    pub fn locate(&self, key: &Key) -> usize {
        match self.manifest.layout() {
            Layout::Listed { .. } => self.listed_blocks.get(key.as_str()).copied().unwrap_or(0),
            Layout::Hashed { salt } => {
                let hash = hashed::key_hash(key.as_str().as_bytes(), salt);
                hashed::block_of(hash, self.manifest.shape().blocks)
            }
        }
    }

    /// Every record in the catalogue, or `None` for the hashed layout.
    pub fn entries(&self) -> Option<impl Iterator<Item = &Entry>> {
        Some(self.catalogue.as_ref()?.blocks().iter().flatten())
    }

    /// Starts to verify `block`, which must be below the number of blocks.
    pub fn verifier(&self, block: usize) -> Verifier<'_> {
        Verifier::new(
            &self.manifest,
            block,
            self.catalogue.as_ref(),
            self.most_pieces,
        )
    }
}

impl fmt::Debug for Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Directory")
            .field("manifest", &self.manifest)
            .finish_non_exhaustive()
    }
}
