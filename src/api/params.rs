//! What requests name in their paths and headers.

use axum::{
    extract::FromRequestParts,
    http::{header, request::Parts},
};
use serde::{Deserialize, Deserializer, de::Error as _};
use tpir_core::{digest::Digest, problem::ProblemKind, wire::check_name};
use utoipa::IntoParams;

use crate::{http::ApiError, store::Expected};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct CollectionPath {
    /// The collection's name.
    #[serde(deserialize_with = "name")]
    #[param(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$", example = "maps")]
    pub collection: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct SnapshotPath {
    /// The collection's name.
    #[serde(deserialize_with = "name")]
    #[param(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$", example = "maps")]
    pub collection: String,
    /// The snapshot's id.
    #[param(inline)]
    pub snapshot: Digest,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub struct RecordPath {
    /// The collection's name.
    #[serde(deserialize_with = "name")]
    #[param(pattern = "^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$", example = "maps")]
    pub collection: String,
    /// The record's key. A slash may stand as it is, or as `%2F`.
    #[param(min_length = 1, example = "europe/berlin.pbf")]
    pub key: String,
}

fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?;
    check_name(&name).map_err(D::Error::custom)?;
    Ok(name)
}

#[derive(IntoParams)]
#[into_params(names("If-Match"), parameter_in = Header)]
pub struct IfMatch(
    /// Write only if this is the current snapshot's id, or with `*` if the collection exists.
    #[param(value_type = Option<String>, nullable = false)]
    pub Expected,
);

impl<S: Sync> FromRequestParts<S> for IfMatch {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let headers = parts.headers.get_all(header::IF_MATCH).iter();
        let tags: Vec<&str> = headers
            .flat_map(|value| value.to_str().unwrap_or("").split(','))
            .collect();
        let expected = match tags[..] {
            [] => Some(Expected::Anything),
            ["*"] => Some(Expected::Existing),
            _ => {
                let ids = tags
                    .iter()
                    .map(|tag| tag.trim().trim_matches('"').parse().ok());
                ids.collect::<Option<_>>().map(Expected::OneOf)
            }
        };
        let malformed = "nothing was written, because If-Match holds neither a snapshot's id nor *";
        expected
            .map(Self)
            .ok_or_else(|| ApiError::new(ProblemKind::SnapshotChanged, malformed))
    }
}
