use std::sync::{Arc, LazyLock};

use tpir_core::{
    answer::{Table, answer},
    digest::Digest,
    kernel::Kernel,
    merkle::Subtree,
    query::Query,
    wire::Limits,
};

const LIMITS: Limits = Limits::new(1 << 16, 16, 1 << 16);

/// An empty snapshot, one with several stripes, and one with paths.
static TABLES: LazyLock<[Table; 3]> = LazyLock::new(|| {
    let block = |bytes: usize| (0..bytes).map(|i| (i % 251) as u8).collect::<Vec<_>>();
    let tree = |page: u8| Arc::new(Subtree::new(vec![Digest::of(&[page])], 1));
    [
        Table::from_blocks(&[block(0)], Vec::new()),
        Table::from_blocks(&[block(2100), block(0), block(700)], Vec::new()),
        Table::from_blocks(&vec![block(5); 65], (0..33).map(tree).collect()),
    ]
});

/// A query that is accepted survives the wire, and every kernel gives it the same answer.
pub fn query(data: &[u8]) {
    for table in &*TABLES {
        let Ok(query) = Query::parse(data, table.shape(), &LIMITS) else {
            continue;
        };
        assert_eq!(
            serde_json::from_slice::<Query>(&query.to_json()).unwrap(),
            query
        );
        let kernels = Kernel::available().into_iter();
        let answers: Vec<_> = kernels
            .map(|kernel| answer(kernel, table, &query))
            .collect();
        assert_eq!(answers[0].len() as u64, query.answer_bytes(table.shape()));
        assert!(answers.iter().all(|other| *other == answers[0]));
    }
}
