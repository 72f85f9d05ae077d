//! The server's routes as curl meets them.

use std::{io::Write as _, net::TcpStream};

use flate2::{Compression, write::GzEncoder};
use reqwest::Method;
use serde_json::json;
use tempfile::TempDir;
use tpir_core::{digest::Digest, layout::pack, wire::Publication};

use crate::support::*;

fn id_of(records: &[(&str, &[u8])]) -> Digest {
    pack(records.iter().copied(), false).unwrap().id
}

fn archive(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (path, content) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, path, *content).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn every_way_of_writing_gives_the_same_snapshot_and_it_survives_a_kill() {
    let mut server = Server::start();
    let (long_key, large) = (format!("deep/{}", "n".repeat(300)), bytes(1, (2 << 20) + 1));
    let files: [(&str, &[u8]); 3] = [("a/b c.txt", b"text"), ("empty", b""), (&long_key, &large)];
    let expected = id_of(&files);

    server.put("one", "a%2Fb%20c.txt", "old");
    server.put("one", "gone", "soon");
    for (key, value) in files {
        server.put("one", key, value);
    }
    assert_eq!(
        Server::published(server.admin(Method::DELETE, "/collections/one/records/gone")),
        expected
    );
    assert_eq!(server.load("lines", &files), expected);
    let mut zipped = GzEncoder::new(Vec::new(), Compression::none());
    zipped.write_all(&archive(&files)).unwrap();
    for (name, body) in [("tar", archive(&files)), ("tgz", zipped.finish().unwrap())] {
        let load = server.admin(Method::POST, &format!("/collections/{name}/tar"));
        assert_eq!(Server::published(load.body(body)), expected);
    }

    server.restart();
    for name in ["one", "lines", "tar", "tgz"] {
        assert_eq!(server.current(name), Some(expected));
    }
    let manifest = server.request(
        Method::GET,
        &format!("/v1/collections/tar/snapshots/{expected}/manifest"),
    );
    assert_eq!(
        Digest::of(&manifest.send().unwrap().bytes().unwrap()),
        expected
    );
}

#[test]
fn a_backup_of_a_running_server_restores_the_same_id_and_a_cut_one_is_refused() {
    let (server, spare) = (Server::start(), Server::start());
    let mut large = records(3, 1_500_000);
    large.push(("Text".into(), "é\n".repeat(400_000).into()));
    for (name, records) in [
        ("listed", large),
        ("hashed", records(5000, 9)),
        ("empty", Vec::new()),
    ] {
        let load = server.admin(
            Method::POST,
            &format!("/collections/{name}/ndjson?case_insensitive=true"),
        );
        let id = Server::published(load.body(Server::ndjson(&records)));
        let export = server
            .admin(Method::GET, &format!("/collections/{name}/export"))
            .send()
            .unwrap();
        server.put(name, "written-meanwhile", "x");
        let backup = export.text().unwrap();

        let restore = || {
            spare.admin(
                Method::POST,
                &format!("/collections/{name}/ndjson?replace=true"),
            )
        };
        if let Some((cut, _)) = backup.trim_end().rsplit_once('\n') {
            problem(
                restore().body(cut.to_owned()).send().unwrap(),
                "invalid-record",
            );
            assert_eq!(spare.current(name), None);
        }
        assert_eq!(Server::published(restore().body(backup)), id);
    }
}

#[test]
fn a_bad_load_names_its_cause_and_publishes_nothing() {
    let server = Server::start();
    let before = server.put("c", "k", "v");
    let whole = archive(&[("a", &[7; 2000]), ("b", b"2")]);
    let mut links = tar::Builder::new(Vec::new());
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(tar::EntryType::Symlink);
    header.set_size(0);
    links
        .append_link(&mut header, "link", "/etc/passwd")
        .unwrap();
    let long_key = json!({"key": "k".repeat(5000)}).to_string();

    let cases: [(&str, &[u8], &str, &str); 14] = [
        (
            "ndjson",
            b"{\"key\":\"a\"}\n\n{\"key\":7}",
            "invalid-record",
            "line 3",
        ),
        ("ndjson", b"[\"a\"]", "invalid-record", "line 1"),
        ("ndjson", b"{\"key\":\"\"}", "invalid-record", "empty"),
        ("ndjson", long_key.as_bytes(), "invalid-record", "4096"),
        (
            "ndjson",
            b"{\"key\":\"a\",\"valu\":\"x\"}",
            "invalid-record",
            "valu",
        ),
        (
            "ndjson",
            b"{\"key\":\"a\",\"value_base64\":\"!\"}",
            "invalid-record",
            "base64",
        ),
        (
            "ndjson",
            b"{\"key\":\"a\",\"more\":true}",
            "invalid-record",
            "more",
        ),
        (
            "ndjson",
            b"{\"key\":\"a\"}\n{\"key\":\"b\"}\n{\"key\":\"a\"}",
            "duplicate-key",
            "\"a\" stands on lines 1 and 3",
        ),
        (
            "ndjson?duplicates=all",
            b"{\"key\":\"a\",\"value\":\"bare\"}",
            "invalid-record",
            "JSON",
        ),
        (
            "ndjson?case_insensitive=true",
            b"",
            "options-differ",
            "case-sensitive",
        ),
        ("ndjson?replce=true", b"", "bad-request", "replce"),
        ("tar", &whole[..1500], "invalid-record", "cut short"),
        ("tar", &whole[..2560], "invalid-record", "whole tar archive"),
        (
            "tar",
            &links.into_inner().unwrap(),
            "invalid-record",
            "--dereference",
        ),
    ];
    for (route, body, kind, words) in cases {
        let request = server
            .admin(Method::POST, &format!("/collections/c/{route}"))
            .body(body.to_vec());
        let detail = problem(request.send().unwrap(), kind);
        assert!(detail.contains(words), "{detail}");
    }

    let mut cut = TcpStream::connect(server.url().trim_start_matches("http://")).unwrap();
    let head = format!(
        "POST /admin/v1/collections/c/ndjson HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ADMIN_TOKEN}"
    );
    write!(
        cut,
        "{head}\r\nTransfer-Encoding: chunked\r\n\r\nC\r\n{{\"key\":\"a\"}}\n\r\n"
    )
    .unwrap();
    cut.shutdown(std::net::Shutdown::Write).unwrap();
    let _ = std::io::copy(&mut cut, &mut std::io::sink());
    assert_eq!(server.snapshots("c"), [before]);
}

#[test]
fn if_match_stops_the_second_writer_and_rollback_restores_a_snapshot() {
    let server = Server::with(&["--retain", "3"]);
    let first = server.put("c", "k", "1");
    let put = |value: &'static str| {
        server
            .admin(Method::PUT, "/collections/c/records/k")
            .header("If-Match", format!("\"{first}\""))
            .body(value)
    };
    let second = Server::published(put("2"));
    assert!(problem(put("3").send().unwrap(), "snapshot-changed").contains(&second.to_string()));

    let roll_back = |id: Digest| {
        server
            .admin(Method::POST, "/collections/c/rollback")
            .json(&json!({"snapshot": id}))
    };
    assert_eq!(Server::published(roll_back(first)), first);
    assert_eq!(server.snapshots("c"), [first, second]);
    assert!(
        !put("1")
            .send()
            .unwrap()
            .json::<Publication>()
            .unwrap()
            .changed
    );

    let later = ["4", "5"].map(|value| server.put("c", "k", value));
    assert_eq!(server.snapshots("c"), [later[1], later[0], first]);
    problem(roll_back(second).send().unwrap(), "unknown-snapshot");
}

#[test]
fn old_snapshots_retire_by_age_without_a_write() {
    let server = Server::with(&["--retain-seconds", "0"]);
    server.put("c", "k", "1");
    let current = server.put("c", "k", "2");
    wait_until("the old snapshot is gone", || {
        server.snapshots("c") == [current]
    });
}

#[test]
fn each_token_opens_its_own_api_and_no_token_closes_it() {
    let server = Server::start();
    let ask = |server: &Server, path: &str, token: &str| {
        server
            .request(Method::GET, path)
            .bearer_auth(token)
            .send()
            .unwrap()
    };
    problem(
        ask(&server, "/admin/v1/replication", REPLICATION_TOKEN),
        "unauthorized",
    );
    problem(
        ask(&server, "/replication/v1/feed", ADMIN_TOKEN),
        "unauthorized",
    );
    assert!(
        ask(&server, "/replication/v1/feed", REPLICATION_TOKEN)
            .status()
            .is_success()
    );
    assert!(!server.service.log().contains("s3cret"));

    let mut command = tpir();
    command
        .env_remove("TPIR_ADMIN_TOKEN")
        .env_remove("TPIR_REPLICATION_TOKEN");
    let closed = Server::spawn(command, TempDir::new().unwrap(), &[]);
    assert!(
        problem(ask(&closed, "/admin/v1/replication", ADMIN_TOKEN), "closed")
            .contains("TPIR_ADMIN_TOKEN")
    );
    problem(ask(&closed, "/replication/v1/feed", ""), "closed");
}

#[test]
fn a_bad_query_gets_a_problem() {
    let server = Server::with(&[
        "--max-query-bytes",
        "1000",
        "--max-scans",
        "2",
        "--max-answer-bytes",
        "150",
    ]);
    let id = server.load("c", &records(3, 100));
    let post = |body: String| {
        server
            .request(
                Method::POST,
                &format!("/v1/collections/c/snapshots/{id}/query"),
            )
            .body(body)
            .send()
            .unwrap()
    };
    let query = |segments: u64, width: u64, sums: serde_json::Value| {
        json!({"field": 2, "segments": segments, "width": width, "sums": sums}).to_string()
    };
    let (all, first) = (
        json!({"coefficients": "AQ=="}),
        json!({"blocks": [0], "coefficients": "AQ=="}),
    );
    assert_eq!(
        post(query(1, u64::MAX, json!([all]))).bytes().unwrap(),
        bytes(0, 100)
    );
    for (body, kind, words) in [
        ("{".to_owned(), "invalid-query", "not a query"),
        (query(0, 1024, json!([all])), "invalid-query", "segments"),
        (
            query(u64::MAX, 1024, json!([all])),
            "invalid-query",
            "segments",
        ),
        (query(1, 0, json!([all])), "invalid-query", "width"),
        (
            query(9, 1024, json!([all])),
            "invalid-query",
            "bytes of coefficients",
        ),
        (
            query(1, 1024, json!([{"blocks": [3], "coefficients": "AQ=="}])),
            "invalid-query",
            "below 3",
        ),
        (
            query(1, 1024, json!([all, all, all])),
            "over-limit",
            "scans",
        ),
        (
            query(1, 1024, json!([first, first])),
            "over-limit",
            "bytes of answer",
        ),
        (" ".repeat(1001), "over-limit", "1000"),
    ] {
        let detail = problem(post(body), kind);
        assert!(detail.contains(words), "{detail}");
    }
}

#[test]
fn a_port_or_folder_in_use_is_one_sentence() {
    let server = Server::start();
    let serve = |folder: &std::path::Path, address: &str| {
        Outcome::of(
            tpir()
                .args(["serve", "--listen", address, "--data-dir"])
                .arg(folder),
        )
    };
    serve(server.data_dir(), "127.0.0.1:0").failure(2, "in use by another process");
    let address = server.url().trim_start_matches("http://");
    serve(TempDir::new().unwrap().path(), address).failure(2, address);
    serve(&server.data_dir().join("lock/below"), "127.0.0.1:0")
        .failure(2, "cannot use the data folder");
}
