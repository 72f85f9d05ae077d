//! One call's dealings with the servers, up to a snapshot that they agree on.

use std::sync::Arc;

use tpir_core::{
    plan::{self, Setting},
    wire::{Limits, check_name},
};

use super::{
    choice::{self, Refusals},
    directory::{self, Described},
    retry::Retries,
    roster::Roster,
    survey::Survey,
};
use crate::{Error, Result, SnapshotId, Warning, client::Shared};

pub(crate) struct Session<'a> {
    pub(super) client: &'a Shared,
    pub(super) roster: Roster,
    pub(super) retries: Retries,
    collection: &'a str,
    refusals: Refusals,
}

/// A snapshot that enough distinct servers hold.
pub(crate) struct Agreed {
    pub described: Arc<Described>,
    pub(super) survey: Survey,
}

impl Agreed {
    /// The servers that may be sent a query so far.
    pub fn holders(&self) -> Vec<usize> {
        self.survey.holders(self.described.id)
    }
}

impl<'a> Session<'a> {
    pub fn new(client: &'a Shared, collection: &'a str) -> Result<Self> {
        check_name(collection)?;
        Ok(Self {
            client,
            roster: Roster::new(&client.connections),
            retries: Retries::new(client.settings.retries),
            collection,
            refusals: Refusals::default(),
        })
    }

    /// Agrees on the newest snapshot, with retries.
    pub async fn agree(&mut self) -> Result<Agreed> {
        self.agree_preferring(None).await
    }

    /// Agrees on `preferred` if enough servers still hold it, and else on the newest snapshot.
    pub(super) async fn agree_preferring(
        &mut self,
        preferred: Option<SnapshotId>,
    ) -> Result<Agreed> {
        let settings = &self.client.settings;
        loop {
            let mut survey = Survey::start(&mut self.roster, self.collection);
            let needed = self.client.needed();
            let agreement =
                survey.agree(&mut self.roster, needed, settings.snapshot, settings.grace);
            let common = match agreement.await {
                Ok(common) => common,
                Err(error) => {
                    self.retries.pause_after(error).await?;
                    continue;
                }
            };
            let id = self.refusals.choose(&common, preferred);
            match self.describe(&survey, id).await {
                Ok(described) => return Ok(Agreed { described, survey }),
                Err(error) => self.recover(id, error).await?,
            }
        }
    }

    /// Gets ready for another attempt after one on `snapshot` failed, if there is to be one.
    pub(super) async fn recover(&mut self, snapshot: SnapshotId, error: Error) -> Result<()> {
        if error.is_gone() {
            self.refusals.record(snapshot);
        }
        self.retries.pause_after(error).await
    }

    async fn describe(&mut self, survey: &Survey, id: SnapshotId) -> Result<Arc<Described>> {
        if let Some(described) = self.client.cache.get(id) {
            return Ok(described);
        }
        let (holders, path) = (survey.holders(id), self.snapshot_path(id));
        let described = Arc::new(directory::fetch(&mut self.roster, &holders, &path, id).await?);
        self.client.cache.insert(described.clone());
        Ok(described)
    }

    fn snapshot_path(&self, id: SnapshotId) -> String {
        format!("/v1/collections/{}/snapshots/{id}", self.collection)
    }

    pub fn query_path(&self, id: SnapshotId) -> String {
        self.snapshot_path(id) + "/query"
    }

    pub fn url(&self, server: usize) -> &str {
        self.roster.url(server)
    }

    /// The numbers to plan from. The limits are those that suit every holder; where those allow no
    /// lookup at all, the tightest are set aside, as many as there are spares.
    pub fn setting(&self, agreed: &Agreed, lookups: usize) -> Setting {
        let published = agreed.survey.limits(agreed.described.id);
        let settings = &self.client.settings;
        let within = |limits: Limits| Setting {
            servers: self.roster.len(),
            threshold: self.client.threshold,
            spare: settings.spare,
            shape: agreed.described.directory.manifest().shape(),
            lookups,
            limits,
            scheme: settings.scheme,
        };
        let candidates = (0..=settings.spare).filter_map(|n| choice::tightest(&published, n));
        let candidates: Vec<Setting> = candidates.map(within).collect();
        let workable = candidates
            .iter()
            .find(|setting| plan::choose(setting).is_ok());
        let chosen = workable.or(candidates.last()).copied();
        chosen.unwrap_or_else(|| within(Limits::default()))
    }

    /// What is amiss with each server, once the call is done.
    pub fn warnings(&self, agreed: &Agreed) -> Vec<Warning> {
        let (id, holders) = (agreed.described.id, agreed.holders());
        let pinned = self.client.settings.snapshot.is_some();
        let mut warnings = self.roster.warnings();
        for (server, current) in agreed.survey.currents() {
            let (url, used) = (self.url(server), id.short());
            let message = match current {
                _ if !holders.contains(&server) => {
                    format!("{url} does not hold snapshot {used}, and was left out")
                }
                Some(current) if current != id && !pinned => format!(
                    "{url} has a newer snapshot, {}, than the one that was read, {used}",
                    current.short()
                ),
                _ => continue,
            };
            warnings.push(Warning::new(url, message));
        }
        warnings
    }
}
