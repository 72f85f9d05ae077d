//! Seeded retrievals with faults. `TPIR_TEST_RETRIEVALS=10000` runs the long form.
//!
//! A seed fixes the setting, the keys and the faults. Nothing can fix a query's randomness.

use std::{
    mem,
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use tpir_client::{Choice, ErrorKind, ProblemKind};

use crate::{
    AGES, Data, client_of, key,
    mock::{COLLECTION, Fault, Mock, Route},
    noise, values,
};

const WORKERS: usize = 8;
/// N, T and S.
const SETTINGS: [(usize, usize, usize); 9] = [
    (2, 1, 0),
    (3, 2, 0),
    (3, 1, 1),
    (4, 1, 1),
    (4, 2, 1),
    (5, 2, 2),
    (5, 1, 2),
    (7, 2, 3),
    (16, 5, 4),
];

/// A snapshot, and the one before it.
struct Versions {
    current: Data,
    stale: Data,
}

fn break_server(mock: &Mock, data: &Versions, swap: &Arc<Mutex<Vec<u8>>>, rng: &mut StdRng) {
    let number = rng.random_range(0..1 << 20);
    let routes = [Route::Snapshots, Route::Manifest, Route::Catalogue];
    let any_route = *routes.get(rng.random_range(0..6)).unwrap_or(&Route::Query);
    let swap = swap.clone();
    let (route, fault) = match rng.random_range(0..12) {
        0 => return mock.state().snapshots = vec![data.stale.snapshot.clone()],
        1 => (Route::Query, Fault::AnswerFrom(data.stale.snapshot.clone())),
        2 => (
            Route::Query,
            Fault::edit(move |b| *b = noise(number, b.len())),
        ),
        3 => (
            Route::Query,
            Fault::edit(move |body| swap_with(&swap, body)),
        ),
        4 => (Route::Query, Fault::flip(number)),
        // A flip in a listing could make a twin of an identity, which is rightly refused.
        5 if any_route != Route::Snapshots => (any_route, Fault::flip(number)),
        5 | 6 => (
            any_route,
            Fault::edit(move |b| b.truncate(number % b.len())),
        ),
        7 => (any_route, Fault::Cut),
        8 => (any_route, Fault::Stall),
        9 => (any_route, Fault::Reset),
        10 => (any_route, Fault::Endless),
        _ => (any_route, Fault::Refuse(ProblemKind::Internal, "broken")),
    };
    mock.always(route, fault);
}

/// Sends the last answer of any server that swaps, or at first its own backwards.
fn swap_with(slot: &Mutex<Vec<u8>>, body: &mut Vec<u8>) {
    let mut slot = slot.lock().unwrap();
    if slot.is_empty() {
        slot.extend(body.iter().rev());
    }
    mem::swap(&mut *slot, body);
}

/// Returns whether the lookup succeeded, and how many servers it named.
async fn retrieve(seed: usize, pool: &[Mock], collections: &[Versions]) -> (bool, usize) {
    let rng = &mut StdRng::seed_from_u64(seed as u64);
    let &(servers, threshold, spare) = SETTINGS.choose(rng).unwrap();
    let (mocks, data) = (&pool[..servers], collections.choose(rng).unwrap());
    for mock in mocks {
        mock.script(|_| None);
        mock.state().requests.clear();
        mock.state().snapshots = vec![data.current.snapshot.clone()];
    }
    let mut faulty: Vec<&Mock> = mocks.iter().collect();
    faulty.shuffle(rng);
    faulty.truncate(match spare == 0 || rng.random_ratio(1, 8) {
        true => spare + 1,
        false => rng.random_range(1..=spare),
    });
    let swap = Arc::default();
    faulty
        .iter()
        .for_each(|mock| break_server(mock, data, &swap, rng));

    let must_succeed = faulty.len() <= spare;
    let scheme = match spare == 0 && data.current.records == 3 {
        true => *[Choice::Capacity, Choice::Ramp].choose(rng).unwrap(),
        false => Choice::Auto,
    };
    let client = client_of(mocks)
        .threshold(threshold)
        .spare(spare)
        .scheme(scheme);
    let client = client.grace(Duration::from_millis(20)).retries(0);
    let timeout = if must_succeed {
        AGES
    } else {
        Duration::from_millis(400)
    };
    let client = client.timeout(timeout).build().unwrap();
    let records = data.current.records;
    let wanted = (0..rng.random_range(1..=2)).map(|_| rng.random_range(0..records + records / 3));
    let wanted: Vec<usize> = wanted.collect();

    let keys: Vec<_> = wanted.iter().map(|&i| key(i)).collect();
    let lookup = match client.get_many(COLLECTION, &keys).await {
        Ok(lookup) => lookup,
        Err(error) => {
            assert!(!must_succeed, "seed {seed}: {error}");
            let expected = [ErrorKind::TooFewServers, ErrorKind::Verification];
            assert!(expected.contains(&error.kind()), "seed {seed}: {error}");
            return (false, 0);
        }
    };
    // More than S stale servers can be the N − S that agree.
    let outvoted = !must_succeed && lookup.stats.snapshot == data.stale.snapshot.packed.id;
    let read = if outvoted { &data.stale } else { &data.current };
    let expected: Vec<_> = wanted.iter().map(|&i| read.value(i)).collect();
    assert!(values(&lookup) == expected, "seed {seed}: a wrong value");
    for named in &lookup.stats.faulty_servers {
        let is_faulty = faulty.iter().any(|mock| mock.url == *named);
        assert!(is_faulty, "seed {seed}: an honest server was named");
    }
    (true, lookup.stats.faulty_servers.len())
}

#[tokio::test]
async fn no_fault_gives_a_wrong_value_or_names_an_honest_server() {
    let count = std::env::var("TPIR_TEST_RETRIEVALS").map_or(300, |n| n.parse().unwrap());
    let collections = [(3, 2000), (100, 300), (6000, 8)].map(|(records, length)| Versions {
        current: Data::new(records, length, 0),
        stale: Data::new(records, length, 1),
    });
    let worker = async |first: usize| {
        let pool = collections[0].current.serve(16).await;
        let mut outcomes = Vec::new();
        for seed in (first..count).step_by(WORKERS) {
            outcomes.push(retrieve(seed, &pool, &collections).await);
        }
        outcomes
    };
    let outcomes = futures_util::future::join_all((0..WORKERS).map(worker))
        .await
        .concat();
    let succeeded = outcomes.iter().filter(|(succeeded, _)| *succeeded).count();
    let named: usize = outcomes.iter().map(|(_, named)| named).sum();
    println!("{count} retrievals: {succeeded} succeeded and named {named} faulty servers");
    assert!(succeeded < count && named > 0, "the faults had no effect");
}
