//! Lookups while snapshots come and go.

use std::sync::Arc;

use tpir_client::{Choice, ErrorKind, ProblemKind};

use crate::{
    Data, client_of, key,
    mock::{COLLECTION, Fault, Mock, Route},
    query_counts, values,
};

fn hold(mock: &Mock, versions: &[&Data]) {
    mock.state().snapshots = versions.iter().map(|data| data.snapshot.clone()).collect();
}

#[tokio::test]
async fn one_client_follows_a_rollout_once_every_server_has_it() {
    let (old, new) = (Data::new(3, 100, 0), Data::new(3, 100, 1));
    let mocks = old.serve(2).await;
    let client = client_of(&mocks).retries(1).build().unwrap();
    hold(&mocks[0], &[&new, &old]);
    let lookup = client.get_many(COLLECTION, &[key(0)]).await.unwrap();
    assert_eq!(values(&lookup), [old.value(0)]);
    assert_eq!(lookup.warnings[0].server, mocks[0].url);

    hold(&mocks[0], &[&new]);
    let error = client.get(COLLECTION, &key(0)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooFewServers);
    assert!(
        error
            .to_string()
            .starts_with("the servers hold different data")
    );

    hold(&mocks[1], &[&new, &old]);
    assert_eq!(client.get(COLLECTION, &key(0)).await.unwrap(), new.value(0));
}

#[tokio::test]
async fn replicas_that_disagree_lead_to_an_older_snapshot() {
    let versions: Vec<_> = (0..6).map(|version| Data::new(3, 100, version)).collect();
    let mocks = versions[0].serve(2).await;
    mocks
        .iter()
        .for_each(|mock| hold(mock, &Vec::from_iter(versions.iter().rev())));
    let oldest = versions[0].snapshot.packed.id.to_string();
    mocks[1].script(move |request| {
        let lacks = request.route != Route::Snapshots && !request.head.contains(&oldest);
        lacks.then_some(Fault::Refuse(ProblemKind::UnknownSnapshot, "not yet"))
    });
    let client = client_of(&mocks).scheme(Choice::Ramp).build().unwrap();
    assert_eq!(
        client.get(COLLECTION, &key(0)).await.unwrap(),
        versions[0].value(0)
    );
}

#[tokio::test]
async fn a_batch_resumes_on_its_snapshot_or_starts_again_on_another() {
    let (old, new) = (Data::new(3, 100, 0), Data::new(3, 100, 1));
    for (retained, expected, rounds) in [(vec![&new, &old], &old, 4), (vec![&new], &new, 5)] {
        let mocks = Arc::new(old.serve(2).await);
        mocks[0].state().info.limits.max_scans = 1;
        let mut queries = 0;
        mocks[0].script(move |request| {
            queries += usize::from(request.route == Route::Query);
            (request.route == Route::Query && queries == 2).then_some(Fault::Reset)
        });
        // The update comes as soon as both answers of the first round are in.
        let retained: Vec<_> = retained.iter().map(|data| data.snapshot.clone()).collect();
        let client = client_of(&mocks).scheme(Choice::Ramp).on_progress({
            let mocks = mocks.clone();
            move |progress| {
                for mock in mocks.iter().filter(|_| progress.received_bytes >= 200) {
                    mock.state().snapshots = retained.clone();
                }
            }
        });
        let client = client.grace(crate::AGES).build().unwrap();
        let lookup = client
            .get_many(COLLECTION, &[0, 1, 2].map(key))
            .await
            .unwrap();
        assert_eq!(values(&lookup), [0, 1, 2].map(|i| expected.value(i)));
        assert_eq!(query_counts(&mocks), [rounds; 2]);
    }
}

#[tokio::test]
async fn retries_are_bounded() {
    let mocks = Data::few().serve(2).await;
    mocks[0].always(Route::Query, Fault::Refuse(ProblemKind::Overloaded, "busy"));
    let client = client_of(&mocks).retries(2).build().unwrap();
    let error = client.get(COLLECTION, &key(0)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TooFewServers);
    assert_eq!(query_counts(&mocks)[0], 3);
}
