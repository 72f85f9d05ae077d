//! sled, which no other module names: ordered keys and values, and a sync that can be trusted.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use parking_lot::RwLock;

use super::{Result, StoreError};

/// sled's file lock can outlive the database for a moment.
const LOCK_PATIENCE: Duration = Duration::from_secs(5);

/// A tree of its own, whose one entry means nothing. See [`Database::compact`].
const COMPACTION_TREE: &str = "compaction";
/// sled writes a page anew after this many changes to it.
const CHANGES_PER_REWRITE: u8 = 10;

pub struct Database {
    path: PathBuf,
    cache_bytes: u64,
    /// `None` after a failed attempt to reopen.
    open: RwLock<Option<Open>>,
    failed: AtomicBool,
}

struct Open {
    tree: sled::Db,
    log: File,
}

impl Database {
    pub fn open(path: PathBuf, cache_bytes: u64) -> Result<Self> {
        let database = Self {
            path,
            cache_bytes,
            open: RwLock::new(None),
            failed: AtomicBool::new(false),
        };
        database.reopen()?;
        Ok(database)
    }

    /// Whether a write has failed. sled then refuses all writes until it is reopened.
    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    /// Closes and opens the database. What was not synced may be gone afterwards.
    pub fn reopen(&self) -> Result<()> {
        let mut open = self.open.write();
        *open = None;
        let config = sled::Config::new()
            .path(&self.path)
            .cache_capacity(self.cache_bytes)
            .use_compression(false);
        let deadline = Instant::now() + LOCK_PATIENCE;
        let tree = loop {
            match config.open() {
                Err(error) if is_lock_error(&error) && Instant::now() < deadline => {
                    thread::sleep(Duration::from_millis(20));
                }
                opened => break opened?,
            }
        };
        // sled syncs neither its new files nor the folders that name them.
        for entry in fs::read_dir(&self.path)? {
            File::open(entry?.path())?.sync_all()?;
        }
        for folder in self.path.canonicalize()?.ancestors().take(2) {
            File::open(folder)?.sync_all()?;
        }
        *open = Some(Open {
            tree,
            log: File::open(self.path.join("db"))?,
        });
        self.failed.store(false, SeqCst);
        Ok(())
    }

    fn read<T>(&self, action: impl FnOnce(&Open) -> Result<T>) -> Result<T> {
        let closed = || io::Error::other("the database is closed since a write failed");
        action(self.open.read().as_ref().ok_or_else(closed)?)
    }

    fn write<T>(&self, action: impl FnOnce(&Open) -> Result<T>) -> Result<T> {
        self.read(action)
            .inspect_err(|_| self.failed.store(true, SeqCst))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<impl AsRef<[u8]> + use<>>> {
        self.read(|open| Ok(open.tree.get(key)?))
    }

    /// Keep values to a few KiB: sled moves large leaves to files that it never syncs.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(|open| Ok(open.tree.insert(key, value).map(drop)?))
    }

    pub fn remove(&self, key: &[u8]) -> Result<()> {
        self.write(|open| Ok(open.tree.remove(key).map(drop)?))
    }

    /// Lets sled move up to `pages` pages out of the mostly dead segments of its log.
    ///
    /// sled has no call for this. It frees two segments a second, and otherwise moves one page
    /// whenever it writes another anew. Removals leave it more than that to do, so under steady
    /// updates the file would grow without end. Here a tiny page is changed until it is rewritten.
    pub fn compact(&self, pages: u64) -> Result<()> {
        self.write(|open| {
            let tree = open.tree.open_tree(COMPACTION_TREE)?;
            for change in (0..pages).flat_map(|_| 0..CHANGES_PER_REWRITE) {
                tree.insert([], &[change])?;
            }
            Ok(())
        })
    }

    /// Up to `most` keys of `range`, ascending.
    pub fn keys(&self, range: Range<&[u8]>, most: usize) -> Result<Vec<Vec<u8>>> {
        self.read(|open| {
            open.tree
                .range(range)
                .keys()
                .take(most)
                .map(|k| Ok(k?.to_vec()))
                .collect()
        })
    }

    /// The greatest key below `end`.
    pub fn key_before(&self, end: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(|open| Ok(open.tree.get_lt(end)?.map(|(key, _)| key.to_vec())))
    }

    /// Makes every earlier write survive a loss of power, which sled's flush alone does not.
    pub fn sync(&self) -> Result<()> {
        self.write(|open| {
            open.tree.flush()?;
            Ok(open.log.sync_data()?)
        })
    }
}

fn is_lock_error(error: &sled::Error) -> bool {
    error.to_string().contains("could not acquire lock")
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Io(error) => error.into(),
            other => Self::damaged(format!("the database is damaged ({other})")),
        }
    }
}
