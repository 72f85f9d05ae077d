//! A server's HTTP APIs: public, admin and replication.

mod admin;
mod export;
pub mod ndjson;
mod params;
mod public;
mod query;
mod records;
pub mod tar;

use std::sync::Arc;

use axum::Router;
use tpir_core::problem::ProblemKind;
use utoipa::OpenApi;
use utoipa_axum::{router::OpenApiRouter, routes};

pub use self::{
    params::{CollectionPath, SnapshotPath},
    public::{catalogue, json_bytes, manifest},
    query::{SHARD_HEADER, octets, parse_shard, read_query_body},
};
use crate::{
    http::{ApiError, Document, Guard, Token, TokenUse},
    replication,
    server::Node,
    store::StoreError,
};

type Api = OpenApiRouter<Arc<Node>>;

/// Each token opens one API and nothing else.
pub struct Tokens {
    pub admin: Option<Token>,
    pub replication: Option<Token>,
    pub read: Option<Token>,
}

/// A server's routes, by the listener that they belong on.
pub struct Routes {
    /// Lookups, and what followers pull, since those may belong to other parties.
    pub public: Router,
    pub admin: Router,
    pub docs: Router,
}

impl Routes {
    pub fn new(node: &Arc<Node>, tokens: Tokens) -> Self {
        let guarded =
            |routes: Router<Arc<Node>>, guard| routes.route_layer(guard).with_state(node.clone());
        let replication = Guard::closed_when_unset(tokens.replication, "TPIR_REPLICATION_TOKEN");
        Self {
            public: guarded(public_api().into(), Guard::open_when_unset(tokens.read))
                .merge(guarded(replication::routes(), replication)),
            admin: guarded(
                admin_api().into(),
                Guard::closed_when_unset(tokens.admin, "TPIR_ADMIN_TOKEN"),
            ),
            docs: document().router(),
        }
    }
}

fn public_api() -> Api {
    Api::new()
        .routes(routes!(public::collections))
        .routes(routes!(public::snapshots))
        .routes(routes!(public::manifest))
        .routes(routes!(public::catalogue))
        .routes(routes!(query::query))
}

fn admin_api() -> Api {
    Api::new()
        .routes(routes!(records::put, records::delete))
        .routes(routes!(records::load_ndjson))
        .routes(routes!(records::load_tar))
        .routes(routes!(export::export))
        .routes(routes!(admin::delete_collection))
        .routes(routes!(admin::rollback))
        .routes(routes!(admin::replication))
        .routes(routes!(admin::sync))
}

#[derive(OpenApi)]
#[openapi(
    info(
        title = "tpir server",
        description = "One of the N servers of a private information retrieval. The public API \
            answers queries, which a client mixes and decodes itself; to fetch a record by its \
            key, use the gateway. The admin API writes records.",
    ),
    tags(
        (name = "public", description = "What a lookup uses"),
        (name = "admin", description = "Writes, backups and replication"),
    ),
)]
struct About;

/// The OpenAPI document of the public and admin APIs.
pub fn document() -> Document {
    use ProblemKind::*;
    let derived = Api::with_openapi(About::openapi())
        .merge(public_api())
        .merge(admin_api());
    // One scheme for both, since generated clients give a token to only one of several.
    let tokens = "TPIR_ADMIN_TOKEN under /admin. Under /v1, TPIR_READ_TOKEN if the server has one.";
    let mut document = Document::new(derived.get_openapi())
        .bearer("/v1/", "serverToken", TokenUse::Optional, tokens)
        .bearer("/admin/", "serverToken", TokenUse::Required, tokens)
        .optional_body("putRecord")
        .optional_body("loadNdjson")
        .problems("listSnapshots", &[UnknownCollection, Damaged])
        .problems("getManifest", &[UnknownSnapshot, Damaged])
        .problems("getCatalogue", &[UnknownSnapshot, NoCatalogue, Damaged])
        .problems(
            "query",
            &[InvalidQuery, UnknownSnapshot, WrongRole, Damaged],
        )
        .problems("exportCollection", &[UnknownCollection, WrongRole, Damaged])
        .problems("rollback", &[UnknownSnapshot, Damaged])
        .problems("syncReplication", &[WrongRole]);
    let loads = ["putRecord", "deleteRecord", "loadNdjson", "loadTar"];
    for load in loads {
        let refusals = [
            InvalidRecord,
            DuplicateKey,
            UnevenRecords,
            OptionsDiffer,
            Damaged,
            OutOfMemory,
        ];
        document = document.problems(load, &refusals);
    }
    for write in loads.into_iter().chain(["deleteCollection", "rollback"]) {
        document = document.problems(
            write,
            &[UnknownCollection, WrongRole, SnapshotChanged, DiskFull],
        );
    }
    document
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error.kind() {
            ProblemKind::Internal => Self::internal(error),
            kind @ (ProblemKind::DiskFull | ProblemKind::OutOfMemory) => {
                tracing::warn!("a write was refused: {error}");
                Self::new(kind, error.to_string())
            }
            kind => Self::new(kind, error.to_string()),
        }
    }
}

/// Runs work that waits for the disk, or computes for long, off the I/O threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(ApiError::internal)?
}
