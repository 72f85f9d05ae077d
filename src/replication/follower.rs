//! The follower's loop: wait for the primary to change, copy, and tell how that went.

use std::{
    collections::HashMap,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot, watch},
    time::sleep,
};
use tpir_client::transport::Link;

use super::{
    copy::{Diverged, Progress, copy_collection},
    messages::Feed,
    primary::Primary,
};
use crate::store::{History, Position, Store, StoreError};

/// Short enough to notice within a second what a restarted primary publishes.
const RETRY: Duration = Duration::from_millis(250);
/// Where copying itself keeps failing, attempts thin out to this.
const SLOWEST_RETRY: Duration = Duration::from_secs(30);

pub struct Follower {
    primary: Primary,
    status: watch::Sender<Status>,
    requests: Mutex<Vec<SyncRequest>>,
    requested: Notify,
}

struct SyncRequest {
    force: bool,
    /// Dropped when the attempt has ended.
    _done: oneshot::Sender<()>,
}

#[derive(Clone, Default)]
pub struct Status {
    pub last_error: Option<String>,
    pub fetched_bytes: u64,
    /// The primary's sequence number of each collection, as last seen.
    pub sequences: HashMap<String, u64>,
    behind_since: Option<Instant>,
    attempted: bool,
    /// Whether it has been in step, or has at least something to serve.
    copied: bool,
}

impl Status {
    pub fn lag(&self) -> Duration {
        self.behind_since
            .map_or(Duration::ZERO, |since| since.elapsed())
    }
}

/// What to wait for before the next attempt.
enum Next {
    /// A change of the primary's feed.
    Change(Position),
    /// The primary's return.
    Contact,
    /// A change, or a growing pause.
    Retry(Position),
}

impl Follower {
    pub fn new(primary: Link) -> Arc<Self> {
        let status = Status {
            behind_since: Some(Instant::now()),
            ..Default::default()
        };
        Arc::new(Self {
            primary: Primary::new(primary),
            status: watch::Sender::new(status),
            requests: Mutex::default(),
            requested: Notify::new(),
        })
    }

    /// Follows on a thread of its own, where waiting for the disk holds up no request.
    pub fn start(self: &Arc<Self>, store: Arc<Store>) {
        let (follower, runtime) = (
            self.clone(),
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build(),
        );
        match runtime {
            Ok(runtime) => drop(thread::spawn(move || {
                runtime.block_on(follower.follow(&store))
            })),
            Err(error) => self.report(vec![format!("cannot start to follow: {error}")], false),
        }
    }

    pub fn primary_url(&self) -> &str {
        self.primary.url()
    }

    pub fn status(&self) -> Status {
        Status {
            fetched_bytes: self.primary.fetched_bytes(),
            ..self.status.borrow().clone()
        }
    }

    pub async fn first_attempt(&self) {
        let _ = self
            .status
            .subscribe()
            .wait_for(|status| status.attempted)
            .await;
    }

    pub async fn first_copy(&self) {
        let _ = self
            .status
            .subscribe()
            .wait_for(|status| status.copied)
            .await;
    }

    /// Makes an attempt that starts after this call, and waits for its end.
    pub async fn sync(&self, force: bool) {
        let (_done, ended) = oneshot::channel();
        self.requests.lock().push(SyncRequest { force, _done });
        self.requested.notify_one();
        let _ = ended.await;
    }

    async fn follow(&self, store: &Store) {
        let mut progress = HashMap::new();
        let (mut next, mut pause) = (None, RETRY);
        loop {
            let feed = tokio::select! {
                feed = self.next_feed(next, pause) => Some(feed),
                () = self.requested.notified() => None,
            };
            // A feed from before a request could miss what its sender has just written.
            let requests = std::mem::take(&mut *self.requests.lock());
            let feed = match feed {
                Some(feed) if requests.is_empty() => feed,
                _ => self.primary.feed(None).await,
            };
            let force = requests.iter().any(|request| request.force);
            next = Some(match feed {
                Ok(feed) => self.catch_up(store, &feed, force, &mut progress).await,
                Err(error) => {
                    self.report(vec![format!("{error:#}")], false);
                    Next::Contact
                }
            });
            pause = match next {
                Some(Next::Retry(_)) => (pause * 2).min(SLOWEST_RETRY),
                _ => RETRY / 2,
            };
        }
    }

    async fn next_feed(&self, next: Option<Next>, pause: Duration) -> anyhow::Result<Feed> {
        match next {
            None => {}
            Some(Next::Contact) => sleep(RETRY).await,
            Some(Next::Change(seen)) => return self.primary.feed(Some(seen)).await,
            Some(Next::Retry(seen)) => {
                if let Ok(feed) = tokio::time::timeout(pause, self.primary.feed(Some(seen))).await {
                    return feed;
                }
            }
        }
        self.primary.feed(None).await
    }

    /// Copies every collection that differs. One that fails does not hold up the others.
    async fn catch_up(
        &self,
        store: &Store,
        feed: &Feed,
        force: bool,
        progress: &mut HashMap<String, Progress>,
    ) -> Next {
        let sequences: HashMap<_, _> = feed
            .collections
            .iter()
            .map(|entry| (entry.name.clone(), entry.position.sequence))
            .collect();
        progress.retain(|name, _| sequences.contains_key(name));
        self.status
            .send_modify(|status| status.sequences.clone_from(&sequences));

        let mut failures = Vec::new();
        for entry in &feed.collections {
            let local = store.collection(&entry.name);
            if local.history.position() == entry.position && !store.has_damage(&local) {
                continue;
            }
            drop(local);
            self.status
                .send_modify(|status| _ = status.behind_since.get_or_insert_with(Instant::now));
            let mut resumed = progress.remove(&entry.name).unwrap_or_default();
            if let Err(error) =
                copy_collection(&self.primary, store, &entry.name, force, &mut resumed).await
            {
                // What will not fit must not keep the memory from other collections.
                match error.downcast_ref() {
                    Some(StoreError::OutOfMemory(_)) => abandon(store, &entry.name),
                    _ => drop(progress.insert(entry.name.clone(), resumed)),
                }
                failures.push((entry.name.clone(), error));
            }
        }
        for (name, collection) in store.collections() {
            if !sequences.contains_key(&name) {
                abandon(store, &name);
                let outcome = collection.exists().then(|| give_up(store, &name, force));
                failures.extend(outcome.and_then(Result::err).map(|error| (name, error)));
            }
        }

        let worth_retrying = failures.iter().any(|(_, error)| !error.is::<Diverged>());
        let messages = failures
            .iter()
            .map(|(name, error)| format!("collection {name:?}: {error:#}"));
        self.report(
            messages.collect(),
            store.collections().values().any(|c| c.exists()),
        );
        if worth_retrying {
            Next::Retry(feed.position)
        } else {
            Next::Change(feed.position)
        }
    }

    fn report(&self, failures: Vec<String>, has_data: bool) {
        let error = (!failures.is_empty()).then(|| failures.join("; "));
        self.status.send_modify(|status| {
            match &error {
                Some(error) if status.last_error.as_ref() != Some(error) => {
                    tracing::warn!(error, "cannot follow the primary");
                }
                None if status.last_error.is_some() => {
                    tracing::info!("following the primary again")
                }
                _ => {}
            }
            status.attempted = true;
            status.copied |= error.is_none() || has_data;
            status.behind_since = error
                .as_ref()
                .map(|_| status.behind_since.unwrap_or_else(Instant::now));
            status.last_error = error;
        });
    }
}

fn abandon(store: &Store, name: &str) {
    if let Err(error) = store.abandon_copy(name) {
        tracing::warn!(%error, "cannot drop an unfinished copy");
    }
}

/// Deals with a collection of which the primary has not even a tombstone.
fn give_up(store: &Store, name: &str, force: bool) -> anyhow::Result<()> {
    if !force {
        return Err(Diverged("does not know it, as if it had lost its data").into());
    }
    Ok(store
        .writer()?
        .adopt(name, History::default(), Vec::new())?)
}
