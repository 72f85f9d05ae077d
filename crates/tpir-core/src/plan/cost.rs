//! What one lookup costs under each scheme, by arithmetic alone, and how many fit a request.

use super::{PlanError, Scheme, Setting};
use crate::{
    code::Code,
    field::Field,
    query::{MAX_STRIPE_ANSWER_BYTES, MAX_SUMS, MIN_WIDTH},
    scheme::{capacity::counts::Counts, ramp::Ramp},
    wire::Limits,
};

/// The most that the queries of one round may take together: the client holds them all.
const MAX_ROUND_QUERY_BYTES: u64 = 64 << 20;
/// The most that one stripe of all answers may take together, for the same reason.
const MAX_ROUND_STRIPE_BYTES: u64 = 16 << 20;
/// The most field operations, M·L³, for one lookup's mixing matrices. This also bounds their
/// memory, and the L operations that decoding spends on each byte.
const MAX_MIXING_STEPS: u64 = 1 << 33;
/// Stripes are made narrow enough for all answers to take about this much, which stays in cache.
const TARGET_STRIPE_BYTES: u64 = 2 << 20;
const MAX_WIDTH: u64 = 64 << 10;

/// One lookup, or under [`Scheme::All`] the one download.
pub(super) struct Cost {
    scheme: Scheme,
    pub field: Field,
    pub segments: usize,
    pub scans: u64,
    mixing_steps: u64,
    /// The length of a segment, and that with its share of the path.
    segment_bytes: u64,
    sum_bytes: u64,
    /// For each server that is asked.
    requests: Vec<Request>,
}

#[derive(Clone, Copy)]
struct Request {
    sums: u64,
    /// The JSON of the sums, with a comma after each.
    bytes: u64,
}

impl Cost {
    pub fn new(setting: &Setting, scheme: Scheme) -> Result<Self, PlanError> {
        let (servers, threshold, shape) = (setting.servers, setting.threshold, setting.shape);
        let blocks = shape.blocks as u64;
        let (mut scans, mut mixing_steps) = (1, 0);
        let (field, segments, requests) = match scheme {
            Scheme::All => {
                let bytes = blocks * listed_sum_bytes(Field::Gf2, 1, 1) + all_digits(blocks);
                let sums = blocks;
                (Field::Gf2, 1, vec![Request { sums, bytes }])
            }
            Scheme::Ramp => {
                let field = Ramp::field(servers, threshold, setting.spare);
                let segments = servers - threshold - setting.spare;
                let bytes = dense_sum_bytes(field, blocks * segments as u64);
                (field, segments, vec![Request { sums: 1, bytes }; servers])
            }
            Scheme::Capacity if blocks == 1 => return Err(PlanError::OneBlock),
            Scheme::Capacity => {
                let blocks = shape.blocks;
                let counts = Counts::new(servers, threshold, blocks)
                    .ok_or(PlanError::TooManySegments { blocks })?;
                let field = Code::smallest_field(servers, threshold);
                scans = counts.rows() as u64;
                if threshold > 1 {
                    mixing_steps = blocks as u64 * (counts.segments as u64).pow(3);
                }
                let requests = (0..servers).map(|server| capacity_request(&counts, field, server));
                (field, counts.segments, requests.collect())
            }
        };
        let segment_bytes = shape.block_bytes.div_ceil(segments as u64);
        Ok(Self {
            scheme,
            field,
            segments,
            scans,
            mixing_steps,
            segment_bytes,
            sum_bytes: segment_bytes.saturating_add(shape.path_bytes().div_ceil(segments) as u64),
            requests,
        })
    }

    /// How many of these fit one round of requests, or the limit that a single one is past.
    pub fn most_in_a_request(&self, limits: &Limits) -> Result<u64, PlanError> {
        let fit = |what, fixed: u64, each: u64, limit: u64| {
            let needed = fixed.saturating_add(each);
            if needed > limit || needed == u64::MAX {
                return Err(PlanError::OverLimit {
                    scheme: self.scheme,
                    what,
                    needed,
                    limit,
                });
            }
            Ok((limit - fixed).checked_div(each).unwrap_or(u64::MAX))
        };
        let (sums, bytes) = (self.largest(|r| r.sums), self.largest(|r| r.bytes));
        let (all_sums, all_bytes) = (self.total(|r| r.sums), self.total(|r| r.bytes));
        let envelope = self.envelope_bytes(MAX_WIDTH as usize);
        let answer = sums.saturating_mul(self.sum_bytes);
        let slice = self.segment_bytes.min(MIN_WIDTH as u64);
        #[rustfmt::skip]
        let counts = [
            fit("scans", 0, self.scans, limits.max_scans)?,
            fit("sums in a query", 0, sums, MAX_SUMS as u64)?,
            fit("bytes in a query", envelope, bytes, limits.max_query_bytes)?,
            fit("bytes in an answer", 0, answer, limits.max_answer_bytes)?,
            fit("bytes of answer for one stripe", 0, sums * slice, MAX_STRIPE_ANSWER_BYTES)?,
            fit("bytes of memory for queries", 0, all_bytes, MAX_ROUND_QUERY_BYTES)?,
            fit("bytes of memory for one stripe", 0, all_sums * slice, MAX_ROUND_STRIPE_BYTES)?,
            fit("steps of mixing", 0, self.mixing_steps, MAX_MIXING_STEPS)?,
        ];
        Ok(counts.into_iter().fold(u64::MAX, u64::min))
    }

    /// The width for requests that hold `batch` of these.
    pub fn width(&self, batch: u64) -> usize {
        let width = (TARGET_STRIPE_BYTES / (self.total(|r| r.sums) * batch)).min(MAX_WIDTH);
        (width as usize / MIN_WIDTH).max(1) * MIN_WIDTH
    }

    /// The length of all queries when `repeats` of these go out in `rounds`.
    pub fn upload_bytes(&self, repeats: u64, rounds: u64, width: usize) -> u64 {
        let envelopes = self.envelope_bytes(width) * self.requests.len() as u64;
        let sums = self.total(|r| r.bytes).saturating_mul(repeats);
        sums.saturating_add(envelopes.saturating_mul(rounds))
    }

    pub fn answer_bytes(&self) -> u64 {
        self.total(|r| r.sums).saturating_mul(self.sum_bytes)
    }

    /// The JSON of a query around its sums, less the comma that the last sum does not have.
    fn envelope_bytes(&self, width: usize) -> u64 {
        let numbers = [self.field.order(), self.segments, width];
        let digits: u32 = numbers.iter().map(|number| number.ilog10() + 1).sum();
        r#"{"field":,"segments":,"width":,"sums":[]}"#.len() as u64 + u64::from(digits) - 1
    }

    fn largest(&self, part: impl Fn(&Request) -> u64) -> u64 {
        self.requests.iter().map(part).fold(0, u64::max)
    }

    fn total(&self, part: impl Fn(&Request) -> u64) -> u64 {
        self.requests.iter().map(part).sum()
    }
}

fn capacity_request(counts: &Counts, field: Field, server: usize) -> Request {
    let bytes = (1..=counts.blocks).map(|size| {
        let each = listed_sum_bytes(field, size as u64, counts.segments as u64);
        counts.sums_of_size(server, size) as u64 * each
    });
    // Every block is a term of L̃ sums.
    let numbers = counts.rows() as u64 * all_digits(counts.blocks as u64);
    Request {
        sums: counts.sums(server) as u64,
        bytes: bytes.sum::<u64>() + numbers,
    }
}

/// The JSON of a sum over every block, and a comma.
fn dense_sum_bytes(field: Field, coefficients: u64) -> u64 {
    r#"{"coefficients":""},"#.len() as u64 + field.packed_bytes(coefficients).div_ceil(3) * 4
}

/// The same for a sum that lists its blocks, without the digits of their numbers.
fn listed_sum_bytes(field: Field, terms: u64, segments: u64) -> u64 {
    r#""blocks":[],"#.len() as u64 + (terms - 1) + dense_sum_bytes(field, terms * segments)
}

/// The decimal digits of all the numbers below `count`.
fn all_digits(count: u64) -> u64 {
    let longer = (1..=10).map(|digits| count.saturating_sub(10u64.pow(digits)));
    count + longer.sum::<u64>()
}
