//! The client's side of a retrieval: making queries, and decoding their answers.
//!
//! A [`Retrieval`] carries out one round of a [`Plan`]. Its [`Decoder`] gives blocks that nobody
//! has checked yet: verify each against the snapshot before looking inside it.

mod all;
pub(crate) mod capacity;
mod coins;
mod decoder;
mod faults;
mod packed;
pub(crate) mod ramp;
mod state;
#[cfg(test)]
pub(crate) mod tests;

use std::fmt;

use serde::{Deserialize, Serialize};

use self::{
    capacity::{Capacity, mixing::Unmixing},
    coins::Coins,
    ramp::Ramp,
    state::State,
};
pub use self::{
    decoder::{DecodeError, Decoder},
    faults::{Candidates, Faults},
};
use crate::{
    kernel::Kernel,
    plan::{Plan, Scheme},
    query::{Query, Sum},
};

/// One round of lookups, from its queries to its blocks.
///
/// It holds the wanted blocks and the mixing matrices, and so does its serialised form: keep that
/// as secret as the keys. Never send its queries twice: a retry is a new retrieval.
#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "State", try_from = "State")]
pub struct Retrieval {
    plan: Plan,
    wanted: Vec<usize>,
    /// One for each lookup under the capacity scheme, and otherwise none.
    unmixings: Vec<Unmixing>,
}

impl Retrieval {
    /// Makes the request for each server, or `None` for a server that is not asked.
    ///
    /// A request holds the sums of each lookup in turn. Its randomness comes from a cryptographic
    /// generator that the operating system seeds anew for each call.
    ///
    /// # Panics
    ///
    /// Unless `wanted` has 1 to [`Plan::lookups_per_request`] blocks, all of them in the snapshot.
    pub fn new(plan: &Plan, wanted: &[usize]) -> (Self, Vec<Option<Query>>) {
        Self::with_coins(plan, wanted, &mut coins::fresh())
    }

    fn with_coins(
        plan: &Plan,
        wanted: &[usize],
        coins: &mut impl Coins,
    ) -> (Self, Vec<Option<Query>>) {
        assert!(fits(plan, wanted), "the lookups do not fit the plan");
        let mut requests: Vec<Vec<Sum>> = vec![Vec::new(); plan.servers];
        let mut unmixings = Vec::new();
        match plan.scheme {
            Scheme::All => requests[0] = all::sums(plan.blocks),
            Scheme::Ramp => {
                let ramp = Ramp::new(plan);
                for &block in wanted {
                    for (request, sum) in requests.iter_mut().zip(ramp.sums(block, coins)) {
                        request.push(sum);
                    }
                }
            }
            Scheme::Capacity => {
                let capacity = Capacity::new(plan);
                for &block in wanted {
                    let (columns, unmixing) = capacity.sums(block, coins);
                    for (request, sums) in requests.iter_mut().zip(columns) {
                        request.extend(sums);
                    }
                    unmixings.push(unmixing);
                }
            }
        }
        let query = |sums: Vec<Sum>| {
            (!sums.is_empty()).then_some(Query {
                field: plan.field,
                segments: plan.segments,
                width: plan.width,
                sums,
            })
        };
        let retrieval = Self {
            plan: *plan,
            wanted: wanted.to_vec(),
            unmixings,
        };
        (retrieval, requests.into_iter().map(query).collect())
    }

    /// The plan that it follows.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The block of each lookup.
    pub fn wanted(&self) -> &[usize] {
        &self.wanted
    }

    /// The block that each output of a [`Decoder`] is: the wanted ones, or under
    /// [`Scheme::All`] every block. Verify them all, or a failure would tell which were wanted.
    pub fn outputs(&self) -> Vec<usize> {
        match self.plan.scheme {
            Scheme::All => (0..self.plan.blocks).collect(),
            _ => self.wanted.clone(),
        }
    }

    /// Which of the [outputs](Self::outputs) holds the block of one lookup.
    pub fn output_of(&self, lookup: usize) -> usize {
        match self.plan.scheme {
            Scheme::All => self.wanted[lookup],
            _ => lookup,
        }
    }

    /// The number of sums in the request for `server`.
    pub fn sums(&self, server: usize) -> usize {
        match self.plan.scheme {
            Scheme::All if server == 0 => self.plan.blocks,
            Scheme::All => 0,
            Scheme::Ramp => self.wanted.len(),
            Scheme::Capacity => self.wanted.len() * self.plan.counts().sums(server),
        }
    }

    /// The exact length of the answer of `server`.
    pub fn answer_bytes(&self, server: usize) -> u64 {
        self.plan.shape().sum_bytes(self.plan.segments) * self.sums(server) as u64
    }

    /// A decoder for the answers of `servers`, ascending: all that were asked, less the spares.
    pub fn decoder(&self, kernel: Kernel, servers: &[usize]) -> Result<Decoder, DecodeError> {
        Decoder::new(self, kernel, servers)
    }
}

fn fits(plan: &Plan, wanted: &[usize]) -> bool {
    (1..=plan.lookups_per_request).contains(&wanted.len())
        && wanted.iter().all(|&block| block < plan.blocks)
}

impl fmt::Debug for Retrieval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Retrieval")
            .field("plan", &self.plan)
            .finish_non_exhaustive()
    }
}
