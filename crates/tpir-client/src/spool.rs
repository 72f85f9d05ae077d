//! Room for answers and decoded blocks: memory when they are small, else a private temporary file.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom, Write},
    ops::Range,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::{Error, ErrorKind};

/// The most that all answers of a round, or all blocks of a batch, take in memory.
pub(crate) const MEMORY_BYTES: u64 = 24 << 20;

trait Storage: Read + Write + Seek + Send {}
impl Storage for File {}
impl Storage for io::Cursor<Vec<u8>> {}

/// Bytes that are written and read by position. Clones share them.
#[derive(Clone)]
pub(crate) struct Spool(Arc<Mutex<dyn Storage>>);

impl Spool {
    pub fn in_memory(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(io::Cursor::new(bytes))))
    }

    /// The file has no name, so no other user can open it and no crash leaves it behind.
    pub fn on_disk() -> io::Result<Self> {
        Ok(Self(Arc::new(Mutex::new(tempfile::tempfile()?))))
    }

    /// Room for `bytes`, wherever they fit.
    pub fn with_room(bytes: u64) -> io::Result<Self> {
        if bytes <= MEMORY_BYTES {
            Ok(Self::in_memory(Vec::with_capacity(bytes as usize)))
        } else {
            Self::on_disk()
        }
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.seek(offset)?.write_all(bytes)
    }

    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.seek(offset)?.read_exact(bytes)
    }

    /// A reader of `range` alone, whose positions count from its start.
    pub fn window(&self, range: Range<u64>) -> Window {
        Window {
            spool: self.clone(),
            range,
            position: 0,
        }
    }

    fn seek(&self, offset: u64) -> io::Result<MutexGuard<'_, dyn Storage + 'static>> {
        let mut storage = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        storage.seek(SeekFrom::Start(offset))?;
        Ok(storage)
    }
}

/// One temporary file for many answers, since a long batch has more than a process may open.
#[derive(Clone)]
pub(crate) struct Shelf {
    spool: Spool,
    end: Arc<AtomicU64>,
}

impl Shelf {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            spool: Spool::on_disk()?,
            end: Arc::default(),
        })
    }

    pub fn spool(&self) -> Spool {
        self.spool.clone()
    }

    /// The start of `bytes` that nobody else is given.
    pub fn reserve(&self, bytes: u64) -> u64 {
        self.end.fetch_add(bytes, Relaxed)
    }
}

/// Reads a part of a spool.
#[derive(Clone)]
pub(crate) struct Window {
    spool: Spool,
    range: Range<u64>,
    position: u64,
}

impl Window {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}

impl Read for Window {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.len().saturating_sub(self.position);
        let count = left.min(buffer.len() as u64) as usize;
        if count > 0 {
            let offset = self.range.start + self.position;
            self.spool.read_at(offset, &mut buffer[..count])?;
            self.position += count as u64;
        }
        Ok(count)
    }
}

impl Seek for Window {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.len().checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// A spool failed, which is this machine's fault and no server's.
pub(crate) fn failed(error: io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::new(
        ErrorKind::Other,
        format!(
            "cannot use a temporary file in {} ({error}): set TMPDIR to a folder with room",
            folder.display()
        ),
    )
}
