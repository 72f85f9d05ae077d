//! Choosing a scheme, from public numbers alone.
//!
//! ```
//! use tpir_core::plan::{self, Choice, Scheme, Setting};
//! use tpir_core::{query::Shape, wire::Limits};
//!
//! let plan = plan::choose(&Setting {
//!     servers: 3,
//!     threshold: 2,
//!     spare: 0,
//!     shape: Shape { blocks: 3, block_bytes: 9 << 20 },
//!     lookups: 1,
//!     limits: Limits::default(),
//!     scheme: Choice::Auto,
//! })?;
//! assert_eq!((plan.scheme, plan.answer_bytes), (Scheme::Capacity, 19 << 20));
//! # Ok::<(), plan::PlanError>(())
//! ```

mod cost;
#[cfg(test)]
mod tests;

use std::fmt;

use serde::{Deserialize, Serialize};

use self::cost::Cost;
use crate::{
    field::Field, query::Shape, scheme::capacity::counts::Counts, stripes::Stripes, wire::Limits,
};

/// The most servers in a lookup.
pub const MAX_SERVERS: usize = 64;

/// Everything that a plan depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setting {
    /// The number of servers, N.
    pub servers: usize,
    /// How many of them may collude and still learn nothing, T.
    pub threshold: usize,
    /// How many of them may be dead, slow or lying, S.
    pub spare: usize,
    /// The sizes of the snapshot.
    pub shape: Shape,
    /// The number of keys to look up.
    pub lookups: usize,
    /// What every server allows one query.
    pub limits: Limits,
    /// The scheme that the user asks for.
    pub scheme: Choice,
}

/// Which scheme to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Choice {
    /// The one with the fewest bytes up and down.
    #[default]
    Auto,
    /// The capacity scheme. For a single block that is fetching it.
    Capacity,
    /// The ramp scheme.
    Ramp,
}

/// A way to retrieve a block privately.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scheme {
    /// Xu and Zhang's scheme: the least download there is, for a few large blocks.
    Capacity,
    /// One sum from each server, for any number of blocks.
    Ramp,
    /// Fetching every block from the first server.
    All,
}

impl Scheme {
    /// Its name, as in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Capacity => "capacity",
            Self::Ramp => "ramp",
            Self::All => "all",
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A scheme, its parameters and its exact costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(feature = "utoipa", derive(utoipa::ToSchema))]
#[non_exhaustive]
pub struct Plan {
    /// The scheme.
    pub scheme: Scheme,
    /// The number of servers.
    pub servers: usize,
    /// How many of them may collude.
    pub threshold: usize,
    /// How many of them may be faulty.
    pub spare: usize,
    /// The number of blocks.
    pub blocks: usize,
    /// The length of the longest block.
    pub block_bytes: u64,
    /// The order of the coefficients' field.
    #[cfg_attr(feature = "utoipa", schema(value_type = u16))]
    pub field: Field,
    /// The number of equal parts into which every block is cut.
    pub segments: usize,
    /// The bytes that each segment takes from one stripe.
    pub width: usize,
    /// The number of lookups that the costs are for.
    pub lookups: usize,
    /// The most lookups in one round of requests.
    pub lookups_per_request: usize,
    /// The length of all queries, to all servers, for all lookups.
    pub upload_bytes: u64,
    /// The length of all answers, from all servers, for all lookups.
    pub answer_bytes: u64,
    /// The work of each server that is asked, in passes over the snapshot, for all lookups.
    pub scans: u64,
    #[serde(skip)]
    limits: Limits,
}

/// Why there is no plan.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    /// There are too few servers or too many.
    #[error("a lookup needs 2 to {MAX_SERVERS} servers, not {0}")]
    Servers(usize),
    /// The threshold is out of range.
    #[error("with {servers} servers the threshold must be 1 to {}, not {threshold}", servers - 1)]
    Threshold {
        /// The number of servers.
        servers: usize,
        /// The threshold asked for.
        threshold: usize,
    },
    /// The threshold and the spares leave no server.
    #[error(
        "the threshold ({threshold}) and the spares ({spare}) together must be fewer than \
         the servers ({servers})"
    )]
    Spare {
        /// The number of servers.
        servers: usize,
        /// The threshold asked for.
        threshold: usize,
        /// The spares asked for.
        spare: usize,
    },
    /// No snapshot has this many blocks.
    #[error("the number of blocks must be 1 to {max}, not {0}", max = u32::MAX)]
    Blocks(usize),
    /// There is nothing to look up.
    #[error("a plan needs at least one lookup")]
    NoLookups,
    /// Spares were asked of a scheme that has none.
    #[error("only the ramp scheme has spare servers")]
    SparesNeedRamp,
    /// The capacity scheme was asked for one block.
    #[error("the capacity scheme needs at least two blocks")]
    OneBlock,
    /// The capacity scheme's number of segments is past all limits.
    #[error(
        "the capacity scheme would cut each of {blocks} blocks into more than {} segments",
        crate::query::MAX_SEGMENTS
    )]
    TooManySegments {
        /// The number of blocks.
        blocks: usize,
    },
    /// A single lookup is past a limit of the servers or of the client.
    #[error("the scheme \"{scheme}\" needs {needed} {what}, and the limit is {limit}")]
    OverLimit {
        /// The scheme that is ruled out.
        scheme: Scheme,
        /// The unit of the two numbers.
        what: &'static str,
        /// What it needs.
        needed: u64,
        /// What is allowed.
        limit: u64,
    },
}

/// The plan for the scheme asked for, or else the one with the fewest bytes up and down.
pub fn choose(setting: &Setting) -> Result<Plan, PlanError> {
    let plan = |scheme| Plan::new(setting, scheme);
    match setting.scheme {
        Choice::Capacity if setting.shape.blocks == 1 => plan(Scheme::All),
        Choice::Capacity => plan(Scheme::Capacity),
        Choice::Ramp => plan(Scheme::Ramp),
        Choice::Auto => {
            let possible = compare(setting).into_iter().flat_map(|(_, plan)| plan);
            let best = possible.min_by_key(|plan| (plan.total_bytes(), plan.scans));
            // Ramp fits the most settings, so its reason says the most.
            best.map_or_else(|| plan(Scheme::Ramp), Ok)
        }
    }
}

/// Each scheme's plan or the reason why it has none, whichever scheme the setting asks for.
pub fn compare(setting: &Setting) -> [(Scheme, Result<Plan, PlanError>); 3] {
    [Scheme::Capacity, Scheme::Ramp, Scheme::All].map(|scheme| (scheme, Plan::new(setting, scheme)))
}

/// The highest rate, wanted bytes for each byte of answers, that any scheme can reach:
/// (1 − ρ) / (1 − ρ^M) with ρ = T / N < 1.
pub fn capacity(servers: usize, threshold: usize, blocks: usize) -> f64 {
    let rho = threshold as f64 / servers as f64;
    (1.0 - rho) / (1.0 - rho.powf(blocks as f64))
}

/// Checks the numbers of servers, colluders and spares, which needs no snapshot.
pub fn check_servers(servers: usize, threshold: usize, spare: usize) -> Result<(), PlanError> {
    if !(2..=MAX_SERVERS).contains(&servers) {
        Err(PlanError::Servers(servers))
    } else if !(1..servers).contains(&threshold) {
        Err(PlanError::Threshold { servers, threshold })
    } else if spare >= servers - threshold {
        Err(PlanError::Spare {
            servers,
            threshold,
            spare,
        })
    } else {
        Ok(())
    }
}

impl Plan {
    pub(crate) fn new(setting: &Setting, scheme: Scheme) -> Result<Self, PlanError> {
        check_servers(setting.servers, setting.threshold, setting.spare)?;
        let Shape {
            blocks,
            block_bytes,
        } = setting.shape;
        if blocks == 0 || u32::try_from(blocks).is_err() {
            return Err(PlanError::Blocks(blocks));
        }
        if setting.lookups == 0 {
            return Err(PlanError::NoLookups);
        }
        if setting.spare > 0 && scheme != Scheme::Ramp {
            return Err(PlanError::SparesNeedRamp);
        }

        let cost = Cost::new(setting, scheme)?;
        // One download of everything serves any number of lookups.
        let repeats = match scheme {
            Scheme::All => 1,
            _ => setting.lookups as u64,
        };
        let batch = cost.most_in_a_request(&setting.limits)?.min(repeats);
        let width = cost.width(batch);
        Ok(Self {
            scheme,
            servers: setting.servers,
            threshold: setting.threshold,
            spare: setting.spare,
            blocks,
            block_bytes,
            field: cost.field,
            segments: cost.segments,
            width,
            lookups: setting.lookups,
            lookups_per_request: match scheme {
                Scheme::All => setting.lookups,
                _ => batch as usize,
            },
            upload_bytes: cost.upload_bytes(repeats, repeats.div_ceil(batch), width),
            answer_bytes: cost.answer_bytes().saturating_mul(repeats),
            scans: cost.scans.saturating_mul(repeats),
            limits: setting.limits,
        })
    }

    /// The sizes of the snapshot.
    #[doc(hidden)]
    pub fn shape(&self) -> Shape {
        Shape {
            blocks: self.blocks,
            block_bytes: self.block_bytes,
        }
    }

    /// How its queries cut the blocks.
    #[doc(hidden)]
    pub fn stripes(&self) -> Stripes {
        Stripes::new(self.block_bytes, self.segments, self.width)
    }

    /// The bytes up and down together, which the planner minimises.
    pub fn total_bytes(&self) -> u64 {
        self.upload_bytes.saturating_add(self.answer_bytes)
    }

    /// How many servers' answers decoding takes.
    pub fn answers_needed(&self) -> usize {
        match self.scheme {
            Scheme::All => 1,
            _ => self.servers - self.spare,
        }
    }

    /// A setting in which this plan's scheme gives this plan.
    pub(crate) fn setting(&self) -> Setting {
        Setting {
            servers: self.servers,
            threshold: self.threshold,
            spare: self.spare,
            shape: self.shape(),
            lookups: self.lookups,
            limits: self.limits,
            scheme: Choice::Auto,
        }
    }

    /// The counts of a plan for the capacity scheme.
    pub(crate) fn counts(&self) -> Counts {
        Counts::new(self.servers, self.threshold, self.blocks)
            .expect("the planner has found the counts")
    }
}
