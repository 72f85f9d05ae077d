//! From whole answers to verified blocks. Everything here blocks, and nothing here sends.

use std::{
    collections::BTreeMap,
    io::{self, BufReader},
    sync::Arc,
    time::{Duration, Instant},
};

use tpir_core::{
    kernel::Kernel,
    layout::{Key, VerifiedBlock},
    scheme::{DecodeError, Faults, Retrieval},
};

use super::{directory::Described, tracker::Tracker};
use crate::{
    Error, ErrorKind, Plan, Scheme, Value,
    spool::{Spool, Window},
};

/// This many sets of servers are tried however long they take: all of them at N = 16, S = 4.
const SURE_TRIALS: usize = 2048;

/// The decoded blocks of a batch, side by side.
#[derive(Clone)]
pub(crate) struct Blocks {
    spool: Spool,
    block_bytes: u64,
}

impl Blocks {
    /// The length of all blocks that `plan` decodes.
    pub fn total_bytes(plan: &Plan) -> u64 {
        let count = match plan.scheme {
            Scheme::All => plan.blocks,
            _ => plan.lookups,
        };
        plan.block_bytes.saturating_mul(count as u64)
    }

    pub fn new(plan: &Plan) -> io::Result<Self> {
        Ok(Self {
            spool: Spool::with_room(Self::total_bytes(plan))?,
            block_bytes: plan.block_bytes,
        })
    }

    /// Writes part of the block in `slot`, less the padding that would spill into the next.
    fn write(&self, slot: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let room = self.block_bytes.saturating_sub(offset);
        match &bytes[..room.min(bytes.len() as u64) as usize] {
            [] => Ok(()),
            kept => self.spool.write_at(self.start(slot) + offset, kept),
        }
    }

    fn start(&self, slot: usize) -> u64 {
        slot as u64 * self.block_bytes
    }

    /// The value of `key`, from the block that it was located in.
    pub fn find(&self, key: &Key, block: &Retrieved) -> io::Result<Option<Value>> {
        let start = self.start(block.slot);
        let bytes = BufReader::new(self.spool.window(start..start + self.block_bytes));
        let found = block.proof.find(key, bytes)?;
        Ok(found.map(|at| Value(self.spool.window(start + at.start..start + at.end))))
    }
}

/// The verified block of one lookup.
pub(crate) struct Retrieved {
    slot: usize,
    proof: Arc<VerifiedBlock>,
}

/// A round that passed verification.
pub(crate) struct Verified {
    /// One for each lookup.
    pub blocks: Vec<Retrieved>,
    /// The servers whose answers were used.
    pub servers: Vec<usize>,
    pub liars: Vec<usize>,
}

/// The answers of one round, as they come in.
pub(crate) struct Decoding {
    described: Arc<Described>,
    retrieval: Retrieval,
    faults: Faults,
    answers: BTreeMap<usize, Window>,
    blocks: Blocks,
    first_slot: usize,
    tracker: Arc<Tracker>,
}

impl Decoding {
    /// Decodes into `blocks` from `first_slot` on.
    pub fn new(
        described: Arc<Described>,
        retrieval: Retrieval,
        blocks: Blocks,
        first_slot: usize,
        tracker: Arc<Tracker>,
    ) -> Self {
        Self {
            described,
            faults: Faults::new(&retrieval, Kernel::detect()),
            retrieval,
            answers: BTreeMap::new(),
            blocks,
            first_slot,
            tracker,
        }
    }

    /// Takes an answer of the right length.
    pub fn add(&mut self, server: usize, answer: Window) -> io::Result<()> {
        self.faults.add(server, answer.clone())?;
        self.answers.insert(server, answer);
        Ok(())
    }

    /// Looks for a set of answers that verifies, first at `hint`, for as long as `patience` lasts
    /// and `is_wanted` holds. `down` servers are known to have failed.
    pub fn search(
        &mut self,
        hint: &[usize],
        down: usize,
        patience: Duration,
        is_wanted: impl Fn() -> bool,
    ) -> io::Result<Option<Verified>> {
        let start = Instant::now();
        let hint_is_here = hint.len() == self.retrieval.plan().answers_needed()
            && hint.iter().all(|j| self.answers.contains_key(j));
        let hint = hint_is_here.then(|| hint.to_vec());
        let others = self
            .faults
            .candidates()
            .filter(|set| Some(set) != hint.as_ref());
        for (trial, servers) in hint.clone().into_iter().chain(others).enumerate() {
            if !is_wanted() || (trial >= SURE_TRIALS && start.elapsed() > patience) {
                break;
            }
            let Some(blocks) = self.verify(&servers)? else {
                self.faults.reject(&servers);
                continue;
            };
            return Ok(Some(Verified {
                blocks,
                liars: self.faults.liars(&servers, down),
                servers,
            }));
        }
        Ok(None)
    }

    /// Decodes and hashes every block to its end, even once one has failed.
    fn verify(&self, servers: &[usize]) -> io::Result<Option<Vec<Retrieved>>> {
        let outputs = self.retrieval.outputs();
        let directory = &self.described.directory;
        let mut verifiers: Vec<_> = outputs.iter().map(|&at| directory.verifier(at)).collect();
        let mut offsets = vec![0; outputs.len()];
        let mut answers: Vec<Window> = servers.iter().map(|j| self.answers[j].clone()).collect();
        let sink = |output: usize, bytes: &[u8]| {
            verifiers[output].update(bytes);
            self.blocks
                .write(self.first_slot + output, offsets[output], bytes)?;
            offsets[output] += bytes.len() as u64;
            self.tracker.decoded(bytes.len());
            Ok(())
        };
        let decoder = self.retrieval.decoder(Kernel::detect(), servers);
        let paths = match decoder.and_then(|mut decoder| decoder.decode(&mut answers, sink)) {
            Ok(paths) => paths,
            Err(DecodeError::Io(error)) => return Err(error),
            Err(_) => return Ok(None),
        };
        let checks = verifiers.into_iter().zip(&paths);
        let proofs: Vec<_> = checks
            .map(|(verifier, path)| verifier.finish(path).ok().map(Arc::new))
            .collect();
        let Some(proofs) = proofs.into_iter().collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let lookups = 0..self.retrieval.wanted().len();
        let retrieved = |output: usize| Retrieved {
            slot: self.first_slot + output,
            proof: proofs[output].clone(),
        };
        let outputs = lookups.map(|lookup| self.retrieval.output_of(lookup));
        Ok(Some(outputs.map(retrieved).collect()))
    }
}

pub(crate) fn verification_failed(plan: &Plan) -> Error {
    let cause = match (plan.scheme, plan.spare) {
        (Scheme::Capacity, _) => "a server is faulty or lying; under the capacity scheme a retry \
                                  could tell it about the key, so retry only with --scheme ramp"
            .to_owned(),
        (_, 0) => "a server is faulty or lying".to_owned(),
        (_, spare) => format!("more than {spare} of the servers are faulty or lying"),
    };
    let message = format!("the answers failed verification: {cause}");
    Error::new(ErrorKind::Verification, message)
}
