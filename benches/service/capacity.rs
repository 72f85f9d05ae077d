//! The paper's scheme on six records of 16 MiB and three servers, where L = 243.

use std::hint::black_box;

use tpir_client::Choice;
use tpir_core::scheme::Retrieval;

use crate::{
    harness::{Report, Target::AtMost, block_on, client_of, medians},
    support::{Server, records},
};

const ROUNDS: usize = 15;

pub fn run(report: &mut Report) {
    let records = records(6, 16 << 20);
    let (key, value) = &records[3];
    let primary = Server::start();
    let followers = [(); 2].map(|()| Server::following(&primary));
    let id = primary.load("files", &records);
    followers.iter().for_each(|f| f.wait_for("files", id));
    let urls = [primary.url(), followers[0].url(), followers[1].url()];

    for threshold in [2, 1] {
        let client = client_of(&urls).threshold(threshold);
        let client = client.scheme(Choice::Capacity).build().unwrap();
        let retrieve = || block_on(client.get_many("files", &[key])).unwrap();
        let lookup = retrieve();
        assert!(lookup.values[0].as_ref().unwrap().to_vec().unwrap() == *value);
        assert_eq!(lookup.plan.segments, 243);

        let mut make_queries = || {
            for query in Retrieval::new(&lookup.plan, &[3]).1.iter().flatten() {
                black_box(query.to_json());
            }
        };
        let [whole, making] = medians(ROUNDS, [&mut || _ = retrieve(), &mut make_queries]);
        let what = format!("a retrieval with the client crate, T = {threshold}");
        report.note(&what, whole * 1e3, "ms");
        report.note("making its queries", making * 1e3, "ms");
        report.check(
            "  of the retrieval",
            100.0 * making / whole,
            "%",
            AtMost(5.0),
        );
    }
}
