//! What can go wrong, in the classes that callers act on.

use std::fmt;

use tpir_core::{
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
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl AsRef<str>) -> Self {
        Self {
            kind,
            message: printable(message.as_ref()),
            problem: None,
            transient: false,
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
        Self {
            transient: matches!(problem.status, 502..=504),
            ..Self::new(kind, format!("{server}: {}", problem.detail))
        }
        .with_problem(problem)
    }

    fn with_problem(mut self, problem: Problem) -> Self {
        self.problem = Some(Box::new(problem));
        self
    }

    pub(crate) fn transient(mut self, transient: bool) -> Self {
        self.transient = transient;
        self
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

impl From<InvalidName> for Error {
    fn from(error: InvalidName) -> Self {
        Self::usage(error.to_string())
    }
}
