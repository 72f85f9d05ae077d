//! The ramp scheme: one sum from each server, for any number of blocks.
//!
//! A block has K = N − T − S segments. The N coefficients of each segment of each block are a
//! uniform codeword of the \[N, T\] code, and those of the wanted block's segment s are shifted by
//! a fixed vector h_s. The answers are then a codeword plus Σ h_s · (segment s).

use super::{coins::Coins, packed};
use crate::{
    code::{self, Code},
    field::Field,
    matrix::Matrix,
    plan::Plan,
    query::Sum,
};

pub(crate) struct Ramp {
    field: Field,
    blocks: usize,
    code: Code,
    /// N × K: its columns are the vectors h_s.
    shifts: Matrix,
}

impl Ramp {
    pub fn field(servers: usize, threshold: usize, spare: usize) -> Field {
        match spare {
            0 => Code::smallest_field(servers, threshold),
            // No point at infinity here: it would see the shifts without the codeword.
            _ => code::field_with(servers),
        }
    }

    pub fn new(plan: &Plan) -> Self {
        let (servers, threshold, field) = (plan.servers, plan.threshold, plan.field);
        let code = match plan.spare {
            0 => Code::new(servers, threshold),
            _ => Code::reed_solomon(field, servers, threshold),
        };
        let shifts = Matrix::from_fn(servers, plan.segments, |server, s| match plan.spare {
            0 => u8::from(server == threshold + s),
            _ => code::power(field.elements()[server], threshold + s),
        });
        Self {
            field,
            blocks: plan.blocks,
            code,
            shifts,
        }
    }

    /// The sum for each server.
    pub fn sums(&self, wanted: usize, coins: &mut impl Coins) -> Vec<Sum> {
        let (field, generator) = (self.field, self.code.generator());
        let segments = self.shifts.columns();
        let bits = self.blocks * segments * field.bits();
        let messages = (0..generator.columns()).map(|_| coins.bits(bits)).collect();
        let rows = packed::encode(field, &self.code, messages);
        let shifted = rows.into_iter().zip(self.shifts.rows());
        shifted
            .map(|(mut coefficients, shift)| {
                for (s, &element) in shift.iter().enumerate() {
                    packed::add_element(field, &mut coefficients, wanted * segments + s, element);
                }
                Sum {
                    blocks: None,
                    coefficients,
                }
            })
            .collect()
    }

    /// The matrix that takes the answers of N − S distinct servers to the K segments. It is the
    /// same for every wanted block.
    pub fn decoding(&self, servers: &[usize]) -> Matrix {
        let generator = self.code.generator();
        let rows = servers
            .iter()
            .flat_map(|&server| [generator.row(server), self.shifts.row(server)].concat());
        Matrix::from_entries(servers.len(), rows.collect())
            .inverse()
            .expect("any N − S answers determine the codeword and the segments")
            .select(generator.columns()..servers.len())
    }
}
