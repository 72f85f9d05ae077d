//! `tpir demo`.

use std::{
    fs,
    io::{BufRead, BufReader, Read},
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::{Outcome, http, isolated, tpir};

/// The demo, with a temporary folder of its own and settings that it must ignore.
fn demo(scratch: &TempDir) -> Command {
    let mut command = tpir();
    command
        .arg("demo")
        .env("TMPDIR", scratch.path())
        .env("TPIR_THRESHOLD", "7")
        .env("TPIR_TLS_CERT", "missing.pem");
    command
}

fn is_empty(folder: &TempDir) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

/// A demo that stays up, and what it has printed by then.
struct Kept(Child, Vec<String>);

impl Kept {
    fn start(scratch: &TempDir) -> Self {
        let mut command = demo(scratch);
        command
            .arg("--keep")
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let lines = lines
            .map(Result::unwrap)
            .take_while(|line| !line.contains("Ctrl-C"));
        let lines = lines.collect();
        Self(child, lines)
    }

    /// Its servers share its standard error, which therefore ends only when all of them have.
    fn stop(&mut self, signal: Signal) -> Option<i32> {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        let mut errors = String::new();
        self.0
            .stderr
            .take()
            .unwrap()
            .read_to_string(&mut errors)
            .unwrap();
        assert_eq!(errors, "");
        self.0.wait().unwrap().code()
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn the_samples_reach_capacity_and_nothing_is_left_behind() {
    let scratch = TempDir::new().unwrap();
    let outcome = Outcome::of(&mut demo(&scratch)).success();
    let text = outcome.text();
    let times = |words| text.matches(words).count();
    assert_eq!((times("6 sums"), times("7 sums")), (2, 1), "{text}");
    assert_eq!(times("152.00 KiB  rate 0.474"), 2, "{text}");
    assert_eq!(outcome.stderr, "");
    assert!(is_empty(&scratch));
}

#[test]
fn it_loads_a_path() {
    let (scratch, files) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let run = |args: &[&str]| Outcome::of(demo(&scratch).arg(files.path()).args(args));
    run(&[]).failure(2, "holds no files");
    fs::write(files.path().join("note"), "hello \x1b[2J").unwrap();
    assert!(run(&[]).success().text().contains(r"hello \u{1b}[2J"));
    run(&["--key", "absent"]).failure(1, "no record");
    Outcome::of(demo(&scratch).arg(files.path().join("missing"))).failure(2, "missing");
    assert!(is_empty(&scratch));
}

#[test]
fn kept_up_it_offers_commands_that_work() {
    let scratch = TempDir::new().unwrap();
    let mut kept = Kept::start(&scratch);
    let mut offer = kept.1.iter().skip_while(|line| !line.starts_with("Open "));
    let page = offer.next().unwrap().split(' ').nth(1).unwrap();
    assert!(
        http()
            .get(page)
            .send()
            .unwrap()
            .text()
            .unwrap()
            .contains("<title>tpir")
    );

    let commands = offer.filter(|line| !line.contains("curl"));
    let script = commands.fold(String::new(), |script, line| script + line + "\n");
    let outcome = Outcome::of(isolated(Command::new("sh")).args(["-ec", &script])).success();
    assert!(outcome.text().ends_with("73728\n"), "{}", outcome.text());
    let curl = kept.1.iter().find(|line| line.contains("curl")).unwrap();
    let url = curl
        .split(' ')
        .find(|word| word.starts_with("http"))
        .unwrap();
    assert_eq!(
        http().get(url).send().unwrap().bytes().unwrap().len(),
        73728
    );

    assert_eq!(kept.stop(Signal::INT), Some(0));
    assert!(is_empty(&scratch));
}

#[test]
fn its_servers_do_not_outlive_a_kill() {
    let scratch = TempDir::new().unwrap();
    assert_eq!(Kept::start(&scratch).stop(Signal::KILL), None);
}
