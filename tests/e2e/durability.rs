//! Kills, full disks and damaged files. `TPIR_TEST_KILLS=500` gives the long form.

use std::{collections::BTreeMap, fs, path::Path, process::Command, thread, time::Duration};

use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};
use reqwest::Method;
use tempfile::TempDir;
use tpir_client::Choice;
use tpir_core::{digest::SnapshotId, layout::pack};

use crate::support::*;

type Records = BTreeMap<String, Vec<u8>>;

/// What a collection holds for certain, and what an unanswered write may have made of it.
struct Model {
    acknowledged: Records,
    unanswered: Option<Records>,
}

fn id_of(records: &Records) -> SnapshotId {
    pack(records.clone(), false).unwrap().id
}

/// Writes to the collections `0` (listed) and `1` (hashed) until the server stops answering, or
/// `most` times.
fn write_until_killed(url: &str, models: &mut [Model; 2], seed: u64, most: usize) {
    let mut random = StdRng::seed_from_u64(seed);
    for _ in 0..most {
        let name = random.random_range(0..2);
        let (keys, longest) = [(12, 300_000), (5000, 60)][name];
        let whole = random.random_bool(0.15);
        let chosen: Vec<u64> = if whole {
            (0..keys).collect()
        } else {
            vec![random.random_range(0..keys)]
        };
        let mut value = || bytes(random.random(), random.random_range(0..longest));
        let changes: Vec<_> = chosen
            .iter()
            .map(|key| (format!("key-{key}"), value()))
            .collect();

        let request = http().post(format!(
            "{url}/admin/v1/collections/{name}/ndjson?replace={whole}"
        ));
        let model = &mut models[name];
        match request
            .bearer_auth(ADMIN_TOKEN)
            .body(Server::ndjson(&changes))
            .send()
        {
            Ok(response) => {
                assert!(response.status().is_success(), "{:?}", response.text());
                model.acknowledged.extend(changes);
            }
            Err(_) => {
                model.unanswered = Some(
                    model
                        .acknowledged
                        .clone()
                        .into_iter()
                        .chain(changes)
                        .collect(),
                );
                return;
            }
        }
    }
}

#[test]
fn kills_at_random_moments_lose_no_acknowledged_write_and_mix_no_snapshots() {
    let mut random = StdRng::seed_from_u64(rounds("TPIR_TEST_SEED", 7));
    // With little retained, nearly every write is followed by a clean-up.
    let mut primary = Server::with(&["--retain", "2"]);
    let mut models = [(0, records(12, 1000)), (1, records(5000, 30))].map(|(name, records)| {
        primary.load(&name.to_string(), &records);
        Model {
            acknowledged: records.into_iter().collect(),
            unanswered: None,
        }
    });
    let url = primary.url().to_owned();
    let mut follower = Server::with(&["--retain", "2", "--follow", &url]);

    for kill in 0..rounds("TPIR_TEST_KILLS", 12) {
        let (seed, delay) = (
            random.random(),
            Duration::from_millis(random.random_range(0..400)),
        );
        let (victim, most) = if kill % 2 == 0 {
            (&mut primary, 10_000)
        } else {
            (&mut follower, 12)
        };
        let held = ["0", "1"].map(|name| victim.current(name));
        thread::scope(|scope| {
            scope.spawn(|| write_until_killed(&url, &mut models, seed, most));
            thread::sleep(delay);
            victim.service.kill();
        });
        victim.restart();
        // A start verifies every stored byte against the snapshot's id.
        let log = victim.service.log();
        assert!(
            !log.contains("damaged") && held.iter().all(Option::is_some),
            "kill {kill}: {log}"
        );

        for (name, model) in ["0", "1"].into_iter().zip(&mut models) {
            let current = primary.current(name).unwrap();
            if let Some(written) = model
                .unanswered
                .take()
                .filter(|records| id_of(records) == current)
            {
                model.acknowledged = written;
            }
            assert_eq!(
                current,
                id_of(&model.acknowledged),
                "kill {kill}, collection {name}"
            );
        }
    }

    let reader = Reader::new(&[primary.url(), follower.url()], Choice::Ramp);
    for (name, model) in ["0", "1"].into_iter().zip(&models) {
        follower.wait_for(name, id_of(&model.acknowledged));
        assert_eq!(
            reader.get(name, "key-3").unwrap().as_ref(),
            Some(&model.acknowledged["key-3"])
        );
    }
}

/// A limit on the size of files stands in for the full disk, since it needs no privilege.
#[cfg(target_os = "linux")]
#[test]
fn on_a_full_disk_writes_fail_clearly_reads_go_on_and_room_mends_it() {
    use rustix::process::{Resource, Rlimit, prlimit};

    let mut shell = isolated(Command::new("sh"));
    shell.args([
        "-c",
        "trap '' XFSZ; exec \"$0\" \"$@\"",
        env!("CARGO_BIN_EXE_tpir"),
    ]);
    let mut server = Server::spawn(shell, TempDir::new().unwrap(), &[]);
    server.service.wait_ready();
    let other = Server::start();
    let mut content = records(3, 100_000);
    let before = server.load("c", &content);
    other.load("c", &content);
    let limit = |current| {
        prlimit(
            Some(server.service.pid()),
            Resource::Fsize,
            Rlimit {
                current,
                maximum: None,
            },
        )
        .unwrap()
    };

    limit(Some(
        fs::metadata(server.data_dir().join("sled/db"))
            .unwrap()
            .len()
            .max(1 << 20),
    ));
    // The first fills the database, and the second already the file that holds an upload.
    for length in [1_000_000, 9_000_000, 1_000_000] {
        let write = server
            .admin(Method::PUT, "/collections/c/records/large")
            .body(bytes(9, length));
        assert!(problem(write.send().unwrap(), "disk-full").contains("disk is full"));
        assert_eq!(server.snapshots("c"), [before]);
        let reader = Reader::new(&[server.url(), other.url()], Choice::Ramp);
        assert_eq!(reader.get("c", "key-1").unwrap().unwrap(), content[1].1);
    }

    limit(None);
    content.push(("large".into(), bytes(9, 1_000_000)));
    let after = server.put("c", "large", bytes(9, 1_000_000));
    assert_eq!(after, pack(content, false).unwrap().id);
    server.restart();
    assert_eq!(server.snapshots("c"), [after, before]);
}

/// Changes one stored chunk of `value` in a way that sled's own checksums accept.
fn damage(data_dir: &Path, value: &[u8]) {
    let database = sled::open(data_dir.join("sled")).unwrap();
    let (key, chunk) = database
        .iter()
        .flatten()
        .find(|(_, chunk)| chunk.starts_with(&value[..64]))
        .unwrap();
    database
        .insert(key, [b"rot", &chunk[3..]].concat())
        .unwrap();
    database.flush().unwrap();
}

#[test]
fn damage_is_named_and_never_served_and_a_follower_fetches_just_that_again() {
    let (mut primary, content) = (Server::start(), records(10, 100_000));
    let id = primary.load("c", &content);
    let intact = primary.put("other", "k", "v");
    let mut follower = Server::following(&primary);
    let restart_damaged = |server: &mut Server| {
        server.service.kill();
        let copy = TempDir::new().unwrap();
        copy_folder(server.data_dir(), copy.path());
        damage(copy.path(), &content[4].1);
        fs::remove_dir_all(server.data_dir()).unwrap();
        copy_folder(copy.path(), server.data_dir());
        server.restart();
        assert!(server.service.log().contains(&format!(
            "snapshot {} of the collection \"c\" is damaged",
            id.short()
        )));
    };

    restart_damaged(&mut follower);
    follower.wait_for("c", id);
    assert!((100_000..120_000).contains(&follower.replication().fetched_bytes));

    restart_damaged(&mut primary);
    for path in ["snapshots".to_owned(), format!("snapshots/{id}/manifest")] {
        problem(
            primary
                .request(Method::GET, &format!("/v1/collections/c/{path}"))
                .send()
                .unwrap(),
            "damaged",
        );
    }
    assert!(primary.replication().collections[0].damage.is_some());
    assert_eq!(primary.current("other"), Some(intact));
    follower.restart();
    assert_eq!(follower.current("c"), Some(id));

    let backup = follower
        .admin(Method::GET, "/collections/c/export")
        .send()
        .unwrap()
        .bytes()
        .unwrap();
    assert_eq!(
        Server::published(
            primary
                .admin(Method::POST, "/collections/c/ndjson?replace=true")
                .body(backup)
        ),
        id
    );
    assert_eq!(
        Reader::new(&[primary.url(), follower.url()], Choice::Ramp)
            .get("c", "key-4")
            .unwrap()
            .unwrap(),
        content[4].1
    );
}

#[test]
fn a_damaged_database_file_stops_a_primary_and_is_copied_anew_by_a_follower() {
    let (mut primary, content) = (Server::start(), records(10, 100_000));
    let id = primary.load("c", &content);
    let mut follower = Server::following(&primary);
    let scribble = |server: &mut Server| {
        server.service.kill();
        let path = server.data_dir().join("sled/db");
        let mut file = fs::read(&path).unwrap();
        let places: Vec<usize> = (0..file.len() - 64)
            .filter(|&at| file[at..].starts_with(&content[4].1[..64]))
            .collect();
        places.into_iter().for_each(|at| file[at] ^= 1);
        fs::write(path, file).unwrap();
    };

    scribble(&mut follower);
    follower.restart();
    follower.wait_for("c", id);

    scribble(&mut primary);
    primary.respawn();
    wait_until("it reports the damage", || {
        primary.service.log().contains("damaged")
    });
    assert_eq!(primary.service.wait(), Some(2));
}
