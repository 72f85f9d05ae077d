//! Asks all servers at once which snapshots they hold, and who they are.

use std::time::Duration;

use tokio::{
    task::JoinSet,
    time::{Instant, timeout_at},
};
use tpir_core::wire::{Limits, SnapshotList};

use super::{choice, joined, roster::Roster};
use crate::{Error, ErrorKind, Result, SnapshotId};

/// The listings of one attempt. Those of slow servers go on arriving until it is dropped.
pub(crate) struct Survey {
    pending: JoinSet<(usize, Result<SnapshotList>)>,
    /// In the order of their arrival.
    listings: Vec<(usize, SnapshotList)>,
    failures: Vec<Error>,
    collection: String,
}

impl Survey {
    pub fn start(roster: &mut Roster, collection: &str) -> Self {
        let mut pending = JoinSet::new();
        for server in 0..roster.len() {
            let connection = roster.connection(server).clone();
            let collection = collection.to_owned();
            pending.spawn(async move { (server, connection.snapshots(&collection).await) });
            roster.asked(server);
        }
        Self {
            pending,
            listings: Vec::new(),
            failures: Vec::new(),
            collection: collection.to_owned(),
        }
    }

    /// Waits until `needed` servers hold one snapshot, then up to `grace` for the others. Returns
    /// all such snapshots, newest first; `pinned` is the only one that counts, if given.
    pub async fn agree(
        &mut self,
        roster: &mut Roster,
        needed: usize,
        pinned: Option<SnapshotId>,
        grace: Duration,
    ) -> Result<Vec<SnapshotId>> {
        let spare = roster.len() - needed;
        while self.pending() > 0
            && self.common(needed, pinned).is_empty()
            && !self.is_hopeless(needed, spare)
        {
            self.next(roster).await?;
        }
        let deadline = Instant::now() + grace;
        while self.pending() > 0 && roster.deserves_grace() {
            match timeout_at(deadline, self.next(roster)).await {
                Ok(arrived) => drop(arrived?),
                Err(_) => roster.end_grace(),
            }
        }
        match self.common(needed, pinned) {
            common if common.is_empty() => Err(self.disagreement(roster, needed, pinned)),
            common => Ok(common),
        }
    }

    /// How many listings may still arrive.
    pub fn pending(&self) -> usize {
        self.pending.len()
    }

    /// Takes in one more listing, and returns whose it is unless that server failed. Only servers
    /// that came through here are ever sent a query. Safe to cancel.
    pub async fn next(&mut self, roster: &mut Roster) -> Result<Option<usize>> {
        let Some(arrival) = self.pending.join_next().await else {
            return Ok(None);
        };
        match joined(arrival).await {
            (server, Ok(listing)) => {
                self.check_identity(roster, server, &listing)?;
                roster.answered(server);
                self.listings.push((server, listing));
                Ok(Some(server))
            }
            (server, Err(error)) => {
                roster.failed(server, &error);
                self.failures.push(error);
                Ok(None)
            }
        }
    }

    fn check_identity(&self, roster: &Roster, server: usize, listing: &SnapshotList) -> Result<()> {
        let identity = &listing.server.identity;
        if listing.server.shard.is_some() {
            return Err(Error::usage(format!(
                "{} is one shard of a server: list that server's front instead",
                roster.url(server)
            )));
        }
        let mut earlier = self.listings.iter();
        match earlier.find(|(_, other)| other.server.identity == *identity) {
            None => Ok(()),
            Some(&(twin, _)) => Err(Error::usage(format!(
                "{} and {} are the same server (both say they are \"{identity}\"), which would \
                 see two queries and could learn the key: list it once",
                roster.url(twin.min(server)),
                roster.url(twin.max(server)),
            ))),
        }
    }

    /// The servers that hold `snapshot`, quickest first.
    pub fn holders(&self, snapshot: SnapshotId) -> Vec<usize> {
        self.holding(snapshot).map(|&(server, _)| server).collect()
    }

    /// The limits of the servers that hold `snapshot`.
    pub fn limits(&self, snapshot: SnapshotId) -> Vec<Limits> {
        let listings = self.holding(snapshot);
        listings.map(|(_, listing)| listing.server.limits).collect()
    }

    /// Each server that listed anything, with its current snapshot.
    pub fn currents(&self) -> impl Iterator<Item = (usize, Option<SnapshotId>)> {
        let listings = self.listings.iter();
        listings.map(|(server, listing)| (*server, listing.snapshots.first().copied()))
    }

    /// Why the servers that listed nothing did not.
    pub fn failures(&self) -> &[Error] {
        &self.failures
    }

    fn holding(&self, snapshot: SnapshotId) -> impl Iterator<Item = &(usize, SnapshotList)> {
        let listings = self.listings.iter();
        listings.filter(move |(_, listing)| listing.snapshots.contains(&snapshot))
    }

    fn common(&self, needed: usize, pinned: Option<SnapshotId>) -> Vec<SnapshotId> {
        if self.listings.len() < needed {
            return Vec::new();
        }
        // Ties go to the server that is listed first, and not to the quickest.
        let mut listings: Vec<_> = self.listings.iter().collect();
        listings.sort_by_key(|(server, _)| server);
        let lists: Vec<_> = listings.iter().map(|(_, l)| &l.snapshots[..]).collect();
        match pinned {
            Some(id) => Vec::from_iter((self.holding(id).count() >= needed).then_some(id)),
            None => choice::common_snapshots(&lists, needed),
        }
    }

    fn without_collection(&self) -> usize {
        let unknown = |error: &&Error| error.kind() == ErrorKind::UnknownCollection;
        self.failures.iter().filter(unknown).count()
    }

    /// Whether no further listing can change either the outcome or its class.
    fn is_hopeless(&self, needed: usize, spare: usize) -> bool {
        let unknown = self.without_collection();
        unknown >= needed.max(spare + 1) || self.failures.len() - unknown > spare
    }

    fn disagreement(&self, roster: &Roster, needed: usize, pinned: Option<SnapshotId>) -> Error {
        let collection = &self.collection;
        if self.without_collection() >= needed {
            let message = format!("the servers have no collection named \"{collection}\"");
            return Error::new(ErrorKind::UnknownCollection, message);
        }
        if self.listings.len() < needed {
            return Error::too_few(needed, roster.len(), &self.failures);
        }
        let message = match pinned {
            Some(id) => format!(
                "snapshot {} of \"{collection}\" is held by {} of the servers, and {needed} are \
                 needed",
                id.short(),
                self.holding(id).count(),
            ),
            None => format!(
                "the servers hold different data: no {needed} of them have a snapshot of \
                 \"{collection}\" in common ({})",
                self.describe(roster),
            ),
        };
        Error::new(ErrorKind::TooFewServers, message).transient(true)
    }

    fn describe(&self, roster: &Roster) -> String {
        let mut currents: Vec<_> = self.currents().collect();
        currents.sort_unstable();
        let held = currents.into_iter().map(|(server, current)| {
            let id = current.map_or("none".to_owned(), |id| id.short());
            format!("{} has {id}", roster.url(server))
        });
        let failed = self.failures.iter().map(Error::to_string);
        held.chain(failed).collect::<Vec<_>>().join("; ")
    }
}
