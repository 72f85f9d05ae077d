//! What a server saw of a lookup, abridged for people.

use serde::Serialize;
use tpir_core::query::{Query, Sum};
use utoipa::ToSchema;

const MAX_SUMS: usize = 64;
const MAX_COEFFICIENTS_OF_A_SUM: usize = 512;
const MAX_COEFFICIENTS_OF_A_TERM: usize = 32;

/// The query that one server received.
#[derive(Serialize, ToSchema)]
pub struct ServerView {
    /// The server's URL.
    #[schema(example = "https://a.example")]
    pub server: String,
    /// How many sums it was asked for.
    pub sum_count: usize,
    /// The first of those sums.
    pub sums: Vec<SumView>,
    /// Whether any sum, term or coefficient is left out.
    pub abridged: bool,
}

/// One linear combination of segments.
#[derive(Serialize, ToSchema)]
pub struct SumView {
    /// The first of the blocks that take part.
    pub terms: Vec<TermView>,
}

/// One block's part in a sum.
#[derive(Serialize, ToSchema)]
pub struct TermView {
    /// The block's number, from 0.
    pub block: u32,
    /// The coefficients of its first segments, as elements of GF(256).
    #[schema(value_type = Vec<u16>, example = json!([1, 0, 1]))]
    pub coefficients: Vec<u8>,
}

impl ServerView {
    /// Abridges `query`, which `server` received for a snapshot of so many `blocks`.
    pub fn new(server: &str, query: &Query, blocks: usize) -> Self {
        let shown = query.sums.iter().take(MAX_SUMS);
        let sums: Vec<_> = shown.map(|sum| SumView::new(sum, query, blocks)).collect();
        let terms_shown: usize = sums.iter().map(|sum| sum.terms.len()).sum();
        let terms: usize = query.sums.iter().map(|sum| sum.terms(blocks)).sum();
        Self {
            server: server.to_owned(),
            sum_count: query.sums.len(),
            sums,
            abridged: terms_shown < terms || query.segments > MAX_COEFFICIENTS_OF_A_TERM,
        }
    }
}

impl SumView {
    fn new(sum: &Sum, query: &Query, blocks: usize) -> Self {
        let segments = query.segments.min(MAX_COEFFICIENTS_OF_A_TERM);
        let terms = sum.terms(blocks).min(MAX_COEFFICIENTS_OF_A_SUM / segments);
        let term = |term: usize| {
            let first = term * query.segments;
            let coefficient = |index| query.field.unpack(&sum.coefficients, index);
            TermView {
                block: sum.blocks.as_ref().map_or(term as u32, |list| list[term]),
                coefficients: (first..first + segments).map(coefficient).collect(),
            }
        };
        Self {
            terms: (0..terms).map(term).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tpir_core::field::Field;

    use super::*;

    fn query(field: Field, segments: usize, blocks: Option<Vec<u32>>, elements: &[u8]) -> Query {
        let coefficients = field.pack(elements);
        Query {
            field,
            segments,
            width: 1024,
            sums: vec![Sum {
                blocks,
                coefficients,
            }],
        }
    }

    #[test]
    fn a_small_query_is_shown_whole() {
        let query = query(Field::Gf4, 3, Some(vec![0, 2]), &[1, 0, 188, 189, 1, 0]);
        let view = ServerView::new("a", &query, 3);
        assert!(!view.abridged);
        assert_eq!(
            json!(view.sums[0].terms),
            json!([
                {"block": 0, "coefficients": [1, 0, 188]},
                {"block": 2, "coefficients": [189, 1, 0]},
            ])
        );
    }

    #[test]
    fn a_sum_over_many_blocks_is_abridged() {
        let view = ServerView::new("a", &query(Field::Gf2, 1, None, &[1; 4096]), 4096);
        assert!(view.abridged);
        assert_eq!(view.sums[0].terms.len(), MAX_COEFFICIENTS_OF_A_SUM);
    }
}
