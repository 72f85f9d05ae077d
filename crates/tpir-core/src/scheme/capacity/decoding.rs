//! Decoding (Section IV-A): cancel the interference in each mixed sum, then undo the mixing.

use std::collections::HashMap;

use super::{answer_table::AnswerTable, mixing::Unmixing};
use crate::{
    code::Code,
    kernel::Kernel,
    matrix::{self, Matrix},
};

/// Where a sum is in the answer table.
#[derive(Clone, Copy)]
pub(in crate::scheme) struct Place {
    pub server: usize,
    pub sum: usize,
}

/// A desired symbol, as a combination of the sum that holds it and of T sums of interference.
#[derive(Clone, Default)]
struct Recovery {
    places: Vec<Place>,
    factors: Vec<u8>,
}

/// Decodes one lookup. It makes the same number of steps of each size for every wanted block.
pub(in crate::scheme) struct Decoding {
    /// For each symbol of the wanted block, row by row.
    recoveries: Vec<Recovery>,
    unmixing: Unmixing,
}

impl Decoding {
    pub fn new(code: &Code, table: &AnswerTable, wanted: usize, unmixing: Unmixing) -> Self {
        let servers = table.columns.len();
        let mut alone: Vec<Vec<Place>> = vec![Vec::new(); table.codewords];
        let mut desired = Vec::new();
        for (server, column) in table.columns.iter().enumerate() {
            for (sum, entry) in column.iter().enumerate() {
                let place = Place { server, sum };
                if let Some(term) = entry.terms.iter().find(|term| term.block == wanted) {
                    desired.push((term.row * servers + server, place, entry.interference));
                } else if let Some(codeword) = entry.interference {
                    alone[codeword].push(place);
                }
            }
        }

        let mut completions: HashMap<Vec<usize>, Matrix> = HashMap::new();
        let mut recoveries = vec![Recovery::default(); desired.len()];
        for (symbol, place, interference) in desired {
            let Recovery { places, factors } = &mut recoveries[symbol];
            places.push(place);
            factors.push(1);
            if let Some(codeword) = interference {
                let completion = completions
                    .entry(alone[codeword].iter().map(|place| place.server).collect())
                    .or_insert_with_key(|known| code.completion(known));
                places.extend(&alone[codeword]);
                factors.extend(completion.row(place.server));
            }
        }
        Self {
            recoveries,
            unmixing,
        }
    }

    /// Adds one stripe of the block to `stripe`, given that stripe's slice of each sum.
    pub fn decode<'a>(
        &self,
        kernel: Kernel,
        value: impl Fn(Place) -> &'a [u8],
        scratch: &mut Vec<u8>,
        stripe: &mut [u8],
    ) {
        let width = stripe.len() / self.recoveries.len();
        let recover = |recovery: &Recovery, symbol: &mut [u8]| {
            let sums = recovery.places.iter().map(|&place| value(place));
            matrix::multiply_add(kernel, &recovery.factors, sums, [symbol]);
        };
        match &self.unmixing {
            Unmixing::Permutation(segments) => {
                for (recovery, segment) in self.recoveries.iter().zip(segments) {
                    recover(recovery, &mut stripe[segment * width..][..width]);
                }
            }
            Unmixing::Inverse(inverse) => {
                scratch.clear();
                scratch.resize(stripe.len(), 0);
                for (recovery, symbol) in self.recoveries.iter().zip(scratch.chunks_mut(width)) {
                    recover(recovery, symbol);
                }
                inverse.apply(kernel, scratch.chunks(width), stripe.chunks_mut(width));
            }
        }
    }
}
