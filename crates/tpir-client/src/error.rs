//! What can go wrong, in the classes that callers act on.

use std::{fmt, time::Duration};

use tpir_core::{
    layout::KeyError,
    plan::PlanError,
    problem::{Problem, ProblemKind},
    wire::InvalidName,
};

use crate::text::{excerpt, printable};

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The settings or the input are wrong, and the same call will fail again.
    Usage,
    /// The servers have no collection of that name.
    UnknownCollection,
    /// Too few servers answered, or too few hold the same snapshot.
    TooFewServers,
    /// What the servers sent does not match the snapshot id.
    ///
    /// Do not retry by program: under the capacity scheme, lying servers can make the failure
    /// depend on the key, and a retry would tell them that it happened.
    Verification,
    /// Anything else.
    Other,
}

impl ErrorKind {
    /// The status with which the `tpir` command exits.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Usage | Self::UnknownCollection => 2,
            Self::TooFewServers => 3,
            Self::Verification => 4,
            Self::Other => 5,
        }
    }
}

/// A failure, as one sentence. It holds no token, no key of a lookup and no control code.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    problem: Option<Box<Problem>>,
    transient: bool,
    /// An honest server that is up can cause it: by being slow, busy or behind.
    innocent: bool,
    /// A server does not have the snapshot or collection that was asked for.
    gone: bool,
    retry_after: Duration,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl AsRef<str>) -> Self {
        Self {
            kind,
            message: printable(message.as_ref()),
            problem: None,
            transient: false,
            innocent: false,
            gone: false,
            retry_after: Duration::ZERO,
        }
    }

    pub(crate) fn usage(message: impl AsRef<str>) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    /// The refusal that `server` sent.
    pub(crate) fn refusal(server: &str, mut problem: Problem) -> Self {
        for text in [
            &mut problem.type_uri,
            &mut problem.title,
            &mut problem.detail,
        ] {
            *text = excerpt(text);
        }
        let kind = match (problem.kind(), problem.status) {
            (Some(ProblemKind::UnknownCollection), _) => ErrorKind::UnknownCollection,
            (_, 408 | 412) => ErrorKind::Other,
            (_, 400..=499) => ErrorKind::Usage,
            (_, 502..=504) => ErrorKind::TooFewServers,
            _ => ErrorKind::Other,
        };
        let unavailable = matches!(problem.status, 502..=504);
        let innocent = problem.status < 500 || problem.kind() == Some(ProblemKind::Overloaded);
        let gone = matches!(
            problem.kind(),
            Some(ProblemKind::UnknownSnapshot | ProblemKind::UnknownCollection)
        );
        let error = Self::new(kind, format!("{server}: {}", problem.detail));
        Self {
            problem: Some(Box::new(problem)),
            transient: unavailable,
            innocent,
            gone,
            ..error
        }
    }

    /// One error for the `failures` of several servers, any one of which would have done.
    pub(crate) fn summary(what: &str, failures: &[Self]) -> Self {
        let of_kind = |kind| failures.iter().any(|failure| failure.kind == kind);
        let unauthorized = |f: &Self| f.problem_kind() == Some(ProblemKind::Unauthorized);
        let kind = if of_kind(ErrorKind::Verification) {
            ErrorKind::Verification
        } else if !failures.is_empty() && failures.iter().all(unauthorized) {
            ErrorKind::Usage
        } else {
            ErrorKind::TooFewServers
        };
        let mut causes: Vec<&str> = failures.iter().map(|f| f.message.as_str()).collect();
        causes.sort_unstable();
        let message = match causes[..] {
            [] => what.to_owned(),
            _ => format!("{what}: {}", causes.join("; ")),
        };
        let retry_after = failures.iter().map(|failure| failure.retry_after).max();
        Self {
            transient: failures.iter().any(Self::may_pass),
            gone: failures.iter().any(|failure| failure.gone),
            retry_after: retry_after.unwrap_or_default(),
            ..Self::new(kind, message)
        }
    }

    /// The `failures` leave fewer than `needed` of `servers`.
    pub(crate) fn too_few(needed: usize, servers: usize, failures: &[Self]) -> Self {
        let what = match needed == servers {
            true => format!("all {servers} servers are needed"),
            false => format!("{needed} of the {servers} servers are needed"),
        };
        let lasting = failures.iter().filter(|failure| !failure.may_pass());
        Self::summary(&what, failures).transient(lasting.count() + needed <= servers)
    }

    fn may_pass(&self) -> bool {
        self.transient || self.gone
    }

    pub(crate) fn transient(mut self, transient: bool) -> Self {
        self.transient = transient;
        self
    }

    pub(crate) fn innocent(mut self, innocent: bool) -> Self {
        self.innocent = innocent;
        self
    }

    pub(crate) fn with_retry_after(mut self, pause: Duration) -> Self {
        self.retry_after = pause;
        self
    }

    pub(crate) fn is_innocent(&self) -> bool {
        self.innocent
    }

    pub(crate) fn is_gone(&self) -> bool {
        self.gone
    }

    pub(crate) fn retry_after(&self) -> Duration {
        self.retry_after
    }

    /// Its class.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The problem document, if one server refused the request.
    pub fn problem(&self) -> Option<&Problem> {
        self.problem.as_deref()
    }

    /// The kind of that problem, if this version knows it.
    pub fn problem_kind(&self) -> Option<ProblemKind> {
        self.problem()?.kind()
    }

    /// Whether the cause may pass in a moment, as a broken connection or an overload does.
    pub fn is_transient(&self) -> bool {
        self.transient
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        Self::usage(error.to_string())
    }
}

impl From<PlanError> for Error {
    fn from(error: PlanError) -> Self {
        Self::usage(error.to_string())
    }
}

impl From<InvalidName> for Error {
    fn from(error: InvalidName) -> Self {
        Self::usage(error.to_string())
    }
}
