//! Bearer tokens, and the layer that asks for them.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    extract::Request,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use futures_util::future::{Either, Ready, ok};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tower::{Layer, Service};
use tpir_core::problem::ProblemKind;

use super::ApiError;

/// A shared secret. `Debug` does not show it.
#[derive(Clone)]
pub struct Token(Arc<str>);

impl Token {
    /// Wraps a secret, such as one that `cli::secret::from_env` has read.
    pub fn new(secret: String) -> Self {
        Self(secret.into())
    }

    /// The secret itself, to send to the service that asks for it.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares hashes, so that the time shows neither a common prefix nor the length.
    fn matches(&self, offered: &str) -> bool {
        let expected = Sha256::digest(self.0.as_bytes());
        expected[..].ct_eq(&Sha256::digest(offered)[..]).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// A layer that lets a request through only with the right token. Add it with `route_layer`.
#[derive(Clone, Debug)]
pub struct Guard(Rule);

#[derive(Clone, Debug)]
enum Rule {
    Open,
    Closed { variable: &'static str },
    Required(Token),
}

impl Guard {
    /// Every request needs `token`.
    pub fn required(token: Token) -> Self {
        Self(Rule::Required(token))
    }

    /// With no token, every request is refused and told which `variable` would open the API.
    pub fn closed_when_unset(token: Option<Token>, variable: &'static str) -> Self {
        token.map_or(Self(Rule::Closed { variable }), Self::required)
    }

    /// With no token, every request passes.
    pub fn open_when_unset(token: Option<Token>) -> Self {
        token.map_or(Self(Rule::Open), Self::required)
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let unauthorized = |detail| Err(ApiError::new(ProblemKind::Unauthorized, detail));
        match (&self.0, bearer(headers)) {
            (Rule::Open, _) => Ok(()),
            (Rule::Closed { variable }, _) => Err(ApiError::new(
                ProblemKind::Closed,
                format!("this API is closed, because the server was started without {variable}"),
            )),
            (Rule::Required(token), Some(offered)) if token.matches(offered) => Ok(()),
            (Rule::Required(_), Some(_)) => unauthorized("the token is wrong"),
            (Rule::Required(_), None) => {
                unauthorized("this route needs a token, sent as Authorization: Bearer TOKEN")
            }
        }
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = value.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

impl<S> Layer<S> for Guard {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded {
            guard: self.clone(),
            inner,
        }
    }
}

/// A service behind a [`Guard`].
#[derive(Clone)]
pub struct Guarded<S> {
    guard: Guard,
    inner: S,
}

impl<S: Service<Request, Response = Response>> Service<Request> for Guarded<S> {
    type Response = Response;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        match self.guard.check(request.headers()) {
            Ok(()) => Either::Left(self.inner.call(request)),
            Err(refusal) => Either::Right(ok(refusal.into_response())),
        }
    }
}
