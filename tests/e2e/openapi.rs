//! The documents in `openapi/` are the ones that are served.

use std::{env, fs, path::Path};

use crate::support::{Server, Service, http, tpir};

#[test]
fn the_committed_documents_match_the_code() {
    let servers = [Server::start(), Server::start()];
    let urls = servers.iter().flat_map(|server| ["--server", server.url()]);
    let gateway = Service::spawn(
        tpir()
            .args(["gateway", "--listen", "127.0.0.1:0"])
            .args(urls),
    );

    for (name, url) in [
        ("server.json", servers[0].url()),
        ("gateway.json", &gateway.url),
    ] {
        let text = |path| {
            http()
                .get(format!("{url}{path}"))
                .send()
                .unwrap()
                .text()
                .unwrap()
        };
        let served = text("/openapi.json");
        assert!(
            served.contains(r#""openapi": "3.1."#),
            "generators reject 3.2"
        );
        assert!(text("/docs").contains("swagger-ui"));

        let file = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("openapi")
            .join(name);
        if env::var_os("UPDATE_OPENAPI").is_some() {
            fs::write(&file, &served).unwrap();
        }
        assert!(
            fs::read_to_string(&file).unwrap() == served,
            "openapi/{name} is stale: run UPDATE_OPENAPI=1 cargo test --test e2e openapi"
        );
    }
}
