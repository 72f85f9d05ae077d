//! Any number of keys, in rounds that all servers take together and that are split by count alone.

use std::{
    io, mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use tpir_core::{layout::Key, plan, scheme::Retrieval};

use super::{
    decoding::{Blocks, Decoding, Retrieved, verification_failed},
    directory::Described,
    off_thread,
    retry::Retries,
    round::{Outcome, Round},
    session::{Agreed, Session},
    tracker::Tracker,
};
use crate::{
    Error, ErrorKind, Lookup, Plan, Result, SentQuery, Stats, Value,
    spool::{self, MEMORY_BYTES, Shelf},
};

/// Refuses what cannot be a key before any server hears of the lookup.
pub(crate) fn check_keys(keys: &[String]) -> Result<()> {
    if keys.is_empty() {
        return Err(Error::usage("a lookup needs at least one key"));
    }
    Ok(keys
        .iter()
        .try_for_each(|key| Key::new(key, false).map(drop))?)
}

/// Keys as one snapshot spells them, and the block of each. Repeats and absent keys stay in.
pub(crate) struct Targets {
    keys: Vec<Key>,
    pub blocks: Vec<usize>,
}

impl Targets {
    pub fn new(described: &Described, keys: &[String]) -> Result<Self> {
        let directory = &described.directory;
        let keys = keys.iter().map(|key| directory.key(key));
        let keys: Vec<Key> = keys.collect::<Result<_, _>>()?;
        let blocks = keys.iter().map(|key| directory.locate(key)).collect();
        Ok(Self { keys, blocks })
    }

    /// Looks inside the blocks, which is done only once nothing more will be sent.
    pub fn values(&self, blocks: &Blocks, retrieved: &[Retrieved]) -> Result<Vec<Option<Value>>> {
        let lookups = self.keys.iter().zip(retrieved);
        let values = lookups.map(|(key, block)| {
            blocks.find(key, block).map_err(|error| match error.kind() {
                // No retry may follow from this, since it depends on the block.
                io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => Error::new(
                    ErrorKind::Verification,
                    "the snapshot itself is malformed: its publisher is faulty or lying",
                ),
                _ => spool::failed(error),
            })
        });
        values.collect()
    }
}

/// The state of a lookup on one snapshot.
pub(super) struct Batch {
    pub plan: Plan,
    pub tracker: Arc<Tracker>,
    pub trace: Option<Vec<SentQuery>>,
    /// Where answers wait that are decoded only after the last round, if they are too many for memory.
    pub shelf: Option<Shelf>,
    described: Arc<Described>,
    targets: Targets,
    blocks: Blocks,
    /// The number of keys whose round is over.
    done: usize,
    rounds: Vec<Outcome>,
}

impl Batch {
    pub fn next_blocks(&self) -> &[usize] {
        let left = &self.targets.blocks[self.done..];
        &left[..left.len().min(self.plan.lookups_per_request)]
    }

    pub fn decoding(&self, retrieval: Retrieval) -> Decoding {
        let (described, blocks) = (self.described.clone(), self.blocks.clone());
        Decoding::new(
            described,
            retrieval,
            blocks,
            self.done,
            self.tracker.clone(),
        )
    }
}

impl Session<'_> {
    pub async fn look_up(mut self, keys: Vec<String>, trace: bool) -> Result<Lookup> {
        check_keys(&keys)?;
        let keys = Arc::new(keys);
        let mut agreed = self.agree().await?;
        let mut batch = self.start(&agreed, &keys, trace).await?;
        let mut furthest = 0;
        while batch.done < keys.len() {
            let id = batch.described.id;
            match Round::run(&mut self, &mut agreed, &mut batch).await {
                // Liars can make a failed verification depend on the keys, so it ends nothing.
                Ok(outcome) => {
                    batch.done += batch.next_blocks().len();
                    batch.rounds.push(outcome);
                }
                Err(error) => {
                    self.recover(id, error).await?;
                    agreed = self
                        .agree_preferring((batch.done > 0).then_some(id))
                        .await?;
                    if batch.done == 0 || agreed.described.id != id {
                        batch = self.start(&agreed, &keys, trace).await?;
                    }
                }
            }
            // A long batch may meet many mishaps, but not without end at one place.
            if batch.done > furthest {
                furthest = batch.done;
                self.retries = Retries::new(self.client.settings.retries);
            }
        }
        self.finish(&agreed, batch).await
    }

    async fn start(&self, agreed: &Agreed, keys: &Arc<Vec<String>>, trace: bool) -> Result<Batch> {
        let plan = plan::choose(&self.setting(agreed, keys.len()))?;
        let tracker = Tracker::new(
            self.client.settings.progress.clone(),
            self.roster.meter.clone(),
            plan.answer_bytes,
            Blocks::total_bytes(&plan),
        );
        let (described, keys) = (agreed.described.clone(), keys.clone());
        let shelved = plan.spare == 0
            && plan.lookups > plan.lookups_per_request
            && plan.answer_bytes > MEMORY_BYTES;
        off_thread(move || {
            Ok(Batch {
                plan,
                tracker: Arc::new(tracker),
                trace: trace.then(Vec::new),
                targets: Targets::new(&described, &keys)?,
                described,
                blocks: Blocks::new(&plan).map_err(spool::failed)?,
                done: 0,
                rounds: Vec::new(),
                shelf: shelved
                    .then(Shelf::new)
                    .transpose()
                    .map_err(spool::failed)?,
            })
        })
        .await
    }

    async fn finish(self, agreed: &Agreed, mut batch: Batch) -> Result<Lookup> {
        let plan = batch.plan;
        let mut retrieved = Vec::new();
        for round in mem::take(&mut batch.rounds) {
            retrieved.extend(
                round
                    .blocks()
                    .await?
                    .ok_or_else(|| verification_failed(&plan))?,
            );
        }
        let queries = batch.trace.take().unwrap_or_default();
        let values = off_thread(move || batch.targets.values(&batch.blocks, &retrieved));
        let meter = &self.roster.meter;
        Ok(Lookup {
            values: values.await?,
            plan,
            stats: Stats {
                scheme: plan.scheme,
                servers: plan.servers,
                threshold: plan.threshold,
                spare: plan.spare,
                field: plan.field.order(),
                blocks: plan.blocks,
                block_bytes: plan.block_bytes,
                segments: plan.segments,
                lookups: plan.lookups,
                snapshot: agreed.described.id,
                uploaded_bytes: meter.uploaded.load(Relaxed),
                downloaded_bytes: meter.downloaded.load(Relaxed),
                answer_bytes: meter.answers.load(Relaxed),
                faulty_servers: self.roster.faulty(),
            },
            warnings: self.warnings(agreed),
            queries,
        })
    }
}
