//! HTTPS with private authorities, and certificates that change under a running server.

use std::{
    fs,
    io::Read,
    net::TcpStream,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use crate::support::{Outcome, PATIENCE, Service, tpir, wait_until};

/// A server's files. `live` links to the pair in use, as in a mounted Kubernetes Secret.
struct Party(TempDir);

impl Party {
    fn new() -> Self {
        let party = Self(TempDir::new().unwrap());
        party.issue("first");
        party.switch_to("first");
        party
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Makes a folder with a new authority, and a certificate from it for 127.0.0.1.
    fn issue(&self, name: &str) {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority
            .distinguished_name
            .push(rcgen::DnType::CommonName, name);
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap());
        let (authority, key) = (authority.unwrap(), KeyPair::generate().unwrap());
        let leaf = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        let leaf = leaf.signed_by(&key, &authority).unwrap();
        let folder = self.path(name);
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("ca.pem"), authority.pem()).unwrap();
        fs::write(folder.join("cert.pem"), leaf.pem()).unwrap();
        fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
    }

    fn switch_to(&self, name: &str) {
        symlink(name, self.path("next")).unwrap();
        fs::rename(self.path("next"), self.path("live")).unwrap();
    }

    fn serve(&self) -> Command {
        let mut command = tpir();
        command
            .args(["serve", "--listen", "127.0.0.1:0"])
            .env("TPIR_DATA_DIR", self.path("data"))
            .env("TPIR_TLS_CERT", self.path("live/cert.pem"))
            .env("TPIR_TLS_KEY", self.path("live/key.pem"))
            .env("TPIR_TLS_RELOAD_INTERVAL", "0.02");
        command
    }
}

fn list(service: &Service, authority: &Path) -> Outcome {
    Outcome::of(
        tpir()
            .args(["list", "--server", &service.url, "--ca"])
            .arg(authority),
    )
}

#[test]
fn each_server_has_its_own_authority() {
    let parties = [Party::new(), Party::new()];
    let services = parties
        .each_ref()
        .map(|party| Service::spawn(&mut party.serve()));
    let mut config = String::new();
    for (party, service) in parties.iter().zip(&services) {
        let authority = party.path("live/ca.pem");
        wait_until("it serves", || list(service, &authority).code == 0);
        config += &format!("[[server]]\nurl = {:?}\nca = {authority:?}\n", service.url);
    }
    let (file, record) = (parties[0].path("config.toml"), parties[0].path("record"));
    fs::write(&file, config).unwrap();
    fs::write(&record, "over TLS").unwrap();
    let run = |args: &[&str]| Outcome::of(tpir().env("TPIR_CONFIG", &file).args(args)).success();
    run(&["upload", "c", record.to_str().unwrap()]);
    assert_eq!(run(&["get", "c", "record"]).text(), "over TLS");

    let stranger = list(&services[0], &parties[1].path("live/ca.pem"));
    assert!(
        stranger.code != 0 && stranger.stderr.contains("certificate"),
        "{stranger:?}"
    );
}

#[test]
fn a_swapped_certificate_is_taken_up_and_a_bad_one_is_not() {
    let party = Party::new();
    let service = Service::spawn(&mut party.serve());
    let trusts = |name: &str| list(&service, &party.path(name).join("ca.pem")).code == 0;
    wait_until("it serves", || trusts("first"));

    party.issue("bad");
    fs::copy(party.path("first/key.pem"), party.path("bad/key.pem")).unwrap();
    party.switch_to("bad");
    wait_until("it complains", || {
        service.log().contains("keeping the old TLS certificate")
    });
    assert!(trusts("first"));
    Outcome::of(&mut party.serve()).failure(2, "does not belong to the certificate");

    party.issue("second");
    party.switch_to("second");
    wait_until("it reloads", || {
        service.log().contains("loaded a new TLS certificate")
    });
    assert!(trusts("second") && !trusts("first"));
}

#[test]
fn a_handshake_that_never_starts_is_cut_off() {
    let party = Party::new();
    let service = Service::spawn(party.serve().args(["--header-timeout", "0.1"]));
    let mut stream = TcpStream::connect(service.url.trim_start_matches("https://")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}
