//! A follower behind a relay that breaks off or alters what its primary sends.

use std::{
    io::{self, Read as _, Write as _},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, Ordering::SeqCst},
    },
    thread,
};

use tempfile::TempDir;

use crate::support::*;

/// Passes `allowance` bytes from the primary, and then cuts every connection.
#[derive(Default)]
struct Relay {
    allowance: AtomicI64,
    flips_bits: AtomicBool,
}

impl Relay {
    fn start(primary: &Server, allowance: i64) -> (Arc<Self>, String) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let target = primary.url().trim_start_matches("http://").to_owned();
        let relay = Arc::new(Self {
            allowance: allowance.into(),
            ..Default::default()
        });
        let shared = relay.clone();
        thread::spawn(move || {
            for mut follower in listener.incoming().flatten() {
                let (mut primary, relay) = (TcpStream::connect(&target)?, shared.clone());
                let (mut from, mut to) = (follower.try_clone()?, primary.try_clone()?);
                thread::spawn(move || io::copy(&mut from, &mut to));
                thread::spawn(move || {
                    let _ = relay.pass(&mut primary, &mut follower);
                    follower.shutdown(Shutdown::Both)
                });
            }
            io::Result::Ok(())
        });
        (relay, url)
    }

    fn pass(&self, primary: &mut TcpStream, follower: &mut TcpStream) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let count = primary.read(&mut buffer)?;
            if count == 0 || self.allowance.fetch_sub(count as i64, SeqCst) < 0 {
                return Ok(());
            }
            if count > 20_000 && self.flips_bits.load(SeqCst) {
                buffer[count - 1] ^= 1;
            }
            follower.write_all(&buffer[..count])?;
        }
    }
}

fn follow(url: &str) -> Server {
    Server::spawn(tpir(), TempDir::new().unwrap(), &["--follow", url])
}

#[test]
fn a_copy_resumes_after_a_broken_connection_and_after_a_kill() {
    const MIB: u64 = 1 << 20;
    let primary = Server::start();
    for (key, value) in records(12, 2 << 20) {
        primary.put("c", &key, value);
    }
    let id = primary.current("c").unwrap();
    for (killed, fetched_again) in [(false, 5 * MIB), (true, 9 * MIB)] {
        let (relay, url) = Relay::start(&primary, 21 << 20);
        let mut follower = follow(&url);
        wait_until("the copy breaks off", || {
            follower.service.log().contains("cannot follow")
        });
        assert_eq!(follower.current("c"), None);
        if killed {
            follower.respawn();
        }
        relay.allowance.store(i64::MAX, SeqCst);
        follower.wait_for("c", id);
        let passed = (i64::MAX - relay.allowance.load(SeqCst)) as u64;
        assert!(
            passed < fetched_again,
            "{passed} of 24 MiB were fetched after the break"
        );
    }
}

#[test]
fn altered_pieces_are_never_published() {
    let primary = Server::start();
    let id = primary.load("c", &records(2, 500_000));
    let (relay, url) = Relay::start(&primary, i64::MAX);
    relay.flips_bits.store(true, SeqCst);
    let follower = follow(&url);
    wait_until("it notices", || {
        follower.service.log().contains("does not match its digest")
    });
    assert_eq!(follower.current("c"), None);
    relay.flips_bits.store(false, SeqCst);
    follower.wait_for("c", id);
}
