//! Reads and verifies everything that an earlier run stored.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use tpir_core::{
    digest::Digest,
    layout::{Manifest, page::PieceId},
};

use super::{
    Collection, Content, Page, Parts, Result, Snapshot, StoreError, Version,
    blobs::{Blob, Extent, Sealed},
    collection::{Entry, Head, Unfinished},
    piece::Piece,
    pointer::Pointer,
    snapshot::Description,
};

#[derive(Default)]
pub struct Loaded {
    pub collections: BTreeMap<String, Arc<Collection>>,
    pub heads: HashMap<String, Blob>,
    pub last_commit: u64,
    /// Keeps what is intact of damaged snapshots, so that a repair need not fetch it again.
    pub salvage: Shared,
}

/// What has been loaded so far. Each extent is loaded once, and so gets one owner.
#[derive(Default)]
pub struct Shared {
    pieces: HashMap<Extent, Arc<Piece>>,
    pages: HashMap<Extent, Arc<Page>>,
}

/// Only a `follower` has use for unfinished copies.
pub fn load(content: &Content, follower: bool) -> Result<Loaded> {
    let mut loaded = Loaded::default();
    for name in Pointer::names(&content.blobs.database)? {
        let collection = load_collection(content, &name, follower, &mut loaded);
        let collection = note_damage(collection, format!("the collection {name:?}"))?
            .unwrap_or_else(|damage| Collection {
                damage: Some(damage),
                ..Default::default()
            });
        loaded.collections.insert(name, Arc::new(collection));
    }
    // With damage it is unknown what is live, so nothing is swept until a start without any.
    if !loaded
        .collections
        .values()
        .any(|collection| collection.has_damage())
    {
        content.blobs.sweep(loaded.extents())?;
    }
    // What intact snapshots hold must be free to go with them.
    let Shared { pages, pieces } = &mut loaded.salvage;
    pages.retain(|_, page| Arc::strong_count(page) == 1);
    pieces.retain(|_, piece| Arc::strong_count(piece) == 1);
    Ok(loaded)
}

impl Loaded {
    fn extents(&self) -> impl Iterator<Item = Extent> {
        let versions = self
            .collections
            .values()
            .flat_map(|collection| &collection.versions);
        let snapshots = versions.flat_map(|version| &version.loaded);
        let blobs = snapshots
            .flat_map(|snapshot| &snapshot.blobs)
            .chain(self.heads.values());
        let shared = self.salvage.pieces.keys().chain(self.salvage.pages.keys());
        blobs.map(|blob| blob.extent).chain(shared.copied())
    }
}

/// Turns damage into a logged value, and lets any other failure stop the start.
fn note_damage<T>(outcome: Result<T>, subject: String) -> Result<Result<T, String>> {
    match outcome {
        Err(StoreError::Damaged(cause)) => {
            let damage = format!("{subject} is damaged: {cause}");
            tracing::error!("{damage}");
            Ok(Err(damage))
        }
        other => other.map(Ok),
    }
}

fn load_collection(
    content: &Content,
    name: &str,
    follower: bool,
    loaded: &mut Loaded,
) -> Result<Collection> {
    let pointer = Pointer::read(&content.blobs.database, name)?;
    loaded.last_commit = loaded.last_commit.max(pointer.commit);
    let head: Head = content.blobs.read_document(pointer.head)?;
    loaded
        .heads
        .insert(name.to_owned(), content.blobs.own(pointer.head.extent));
    let versions = head.versions.into_iter().map(|entry| {
        let subject = format!("snapshot {} of the collection {name:?}", entry.id.short());
        let snapshot = loaded.salvage.load_snapshot(content, entry);
        Ok(Version {
            entry,
            loaded: note_damage(snapshot, subject)?,
        })
    });
    let versions = versions.collect::<Result<_>>()?;
    // What does not load of an unfinished copy is simply fetched again.
    let unfinished = head
        .unfinished
        .filter(|_| follower)
        .and_then(|copy| loaded.salvage.load_unfinished(content, copy));
    Ok(Collection {
        history: head.history,
        versions,
        damage: None,
        unfinished,
    })
}

impl Shared {
    fn load_snapshot(&mut self, content: &Content, entry: Entry) -> Result<Arc<Snapshot>> {
        let Description {
            manifest: json,
            catalogue,
            pages,
            tally,
        } = content.blobs.read_document(entry.description)?;
        let manifest = Manifest::verify(json.as_bytes(), entry.id).map_err(StoreError::damaged)?;
        // Every page is tried, so that a repair need fetch only the damaged ones.
        let pages: Vec<_> = (pages.into_iter().enumerate())
            .map(|(index, sealed)| self.load_page(content, sealed, index, &manifest))
            .collect();
        let parts = Parts {
            manifest_json: json.into_bytes(),
            catalogue_json: catalogue
                .map(|extent| content.blobs.read(extent))
                .transpose()?,
            pages: pages.into_iter().collect::<Result<_>>()?,
        };
        let extents = catalogue.into_iter().chain([entry.description.extent]);
        let blobs = || extents.map(|extent| content.blobs.own(extent)).collect();
        content.assemble(parts, tally, entry.description, blobs)
    }

    fn load_unfinished(
        &mut self,
        content: &Content,
        copy: Unfinished<Sealed>,
    ) -> Option<Unfinished> {
        let json = copy.manifest.as_bytes();
        let manifest = Manifest::verify(json, Digest::of(json)).ok()?;
        let pages = (copy.pages.into_iter().enumerate())
            .map_while(|(index, sealed)| self.load_page(content, sealed, index, &manifest).ok());
        Some(Unfinished {
            pages: pages.collect(),
            manifest: copy.manifest,
        })
    }

    fn load_page(
        &mut self,
        content: &Content,
        sealed: Sealed,
        index: usize,
        manifest: &Manifest,
    ) -> Result<Arc<Page>> {
        if let Some(page) = self.pages.get(&sealed.extent) {
            return Ok(page.clone());
        }
        let page = content.load_page(sealed, index, manifest, |id, at| {
            self.load_piece(content, id, at)
        })?;
        self.pages.insert(sealed.extent, page.clone());
        Ok(page)
    }

    fn load_piece(&mut self, content: &Content, id: PieceId, extent: Extent) -> Result<Arc<Piece>> {
        match self.pieces.get(&extent) {
            Some(piece) if piece.id == id => Ok(piece.clone()),
            Some(_) => Err(StoreError::damaged("two pieces claim the same place")),
            None => {
                let piece = content.load_piece(id, extent)?;
                self.pieces.insert(extent, piece.clone());
                Ok(piece)
            }
        }
    }
}
