//! A lookup in two halves, so that any transport can carry the queries between them.

use std::{
    fmt,
    io::{self, Read},
    sync::Arc,
};

use base64::{Engine as _, engine::general_purpose::STANDARD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tpir_core::{
    plan::{self, Choice, Scheme, Setting},
    scheme::Retrieval,
};

use crate::{
    ConnectOptions, Error, ErrorKind, Plan, Problem, Result, SnapshotId, Value, Warning,
    lookup::{
        Blocks, Decoding, Described, Queries, Session, Targets, check_keys, off_thread,
        verification_failed,
    },
    spool::{self, MEMORY_BYTES, Spool, Window},
    text::printable,
};

const FORMAT: u32 = 1;
const COPY_BYTES: u64 = 1 << 20;

/// The outcome of [`Client::prepare`](crate::Client::prepare).
///
/// Send each request once, to its own server, over a channel that nobody else can read. Whoever
/// sees more than T of them learns the keys. To try again, prepare again.
#[derive(Debug)]
#[non_exhaustive]
pub struct Prepared {
    /// One for each server that is asked, in the order of the servers.
    pub requests: Vec<PreparedRequest>,
    /// What decodes their answers.
    pub secret: Secret,
    /// What was amiss with single servers.
    pub warnings: Vec<Warning>,
}

/// A query, ready to be sent as a POST of `application/json`.
#[non_exhaustive]
pub struct PreparedRequest {
    /// The server's place in the client's list, from 0.
    pub server: usize,
    /// Where to send it.
    pub url: String,
    /// What to send.
    pub body: Bytes,
    /// The exact length of the answer.
    pub answer_bytes: u64,
}

impl fmt::Debug for PreparedRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PreparedRequest")
            .field("url", &self.url)
            .finish_non_exhaustive()
    }
}

impl Prepared {
    pub(crate) async fn new(mut session: Session<'_>, keys: Vec<String>) -> Result<Self> {
        check_keys(&keys)?;
        let agreed = session.agree().await?;
        let plan = plan_for_every_server(session.setting(&agreed, keys.len()))?;
        if keys.len() > plan.lookups_per_request {
            return Err(Error::usage(format!(
                "one request to these servers holds at most {} keys, not {}",
                plan.lookups_per_request,
                keys.len()
            )));
        }
        let described = agreed.described.clone();
        let locate = move || Targets::new(&described, &keys).map(|targets| (targets, keys));
        let (targets, keys) = off_thread(locate).await?;
        let queries = Queries::new(plan, targets.blocks.clone()).await;

        let (holders, path) = (agreed.holders(), session.query_path(agreed.described.id));
        let requests = queries.requests.into_iter().enumerate();
        let requests = requests.filter_map(|(server, request)| {
            let (_, body) = request.filter(|_| holders.contains(&server))?;
            Some(PreparedRequest {
                server,
                url: format!("{}{path}", session.url(server)),
                body,
                answer_bytes: queries.retrieval.answer_bytes(server),
            })
        });
        let requests: Vec<_> = requests.collect();
        let asked =
            |request: &PreparedRequest| (request.server, session.url(request.server).into());
        Ok(Self {
            warnings: session.warnings(&agreed),
            secret: Secret {
                described: agreed.described,
                keys,
                targets,
                asked: requests.iter().map(asked).collect(),
                retrieval: queries.retrieval,
            },
            requests,
        })
    }
}

/// Fetching everything asks one server only. Ramp takes its place where it can, so that a script
/// finds a request for each server however small the collection.
fn plan_for_every_server(mut setting: Setting) -> Result<Plan> {
    let best = plan::choose(&setting)?;
    setting.scheme = Choice::Ramp;
    let fits = |ramp: &Plan| best.scheme == Scheme::All && ramp.lookups_per_request == ramp.lookups;
    Ok(plan::choose(&setting).ok().filter(fits).unwrap_or(best))
}

/// The client's half of a prepared lookup. It holds the keys in clear.
pub struct Secret {
    described: Arc<Described>,
    keys: Vec<String>,
    targets: Targets,
    asked: Vec<(usize, String)>,
    retrieval: Retrieval,
}

/// A [`Secret`] in a file.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    format: u32,
    snapshot: SnapshotId,
    manifest: String,
    catalogue: Option<String>,
    keys: Vec<String>,
    asked: Vec<(usize, String)>,
    retrieval: Retrieval,
}

/// The outcome of [`Secret::decode`].
#[non_exhaustive]
pub struct Decoded {
    /// For each key in turn, its value, or `None` if the snapshot provably has no such record.
    pub values: Vec<Option<Value>>,
    /// The servers whose answers were provably wrong, which takes spares.
    pub warnings: Vec<Warning>,
}

impl Secret {
    /// The keys, as they were given.
    pub fn keys(&self) -> &[String] {
        &self.keys
    }

    /// The plan that the queries follow.
    pub fn plan(&self) -> &Plan {
        self.retrieval.plan()
    }

    /// The [place](PreparedRequest::server) of each server that has a request, in their order.
    pub fn servers(&self) -> impl ExactSizeIterator<Item = usize> {
        self.asked.iter().map(|&(server, _)| server)
    }

    /// Its form for a file, which only its owner should be able to read.
    pub fn to_json(&self) -> Vec<u8> {
        let stored = Stored {
            format: FORMAT,
            snapshot: self.described.id,
            manifest: STANDARD.encode(&self.described.manifest),
            catalogue: self
                .described
                .catalogue
                .as_ref()
                .map(|c| STANDARD.encode(c)),
            keys: self.keys.clone(),
            asked: self.asked.clone(),
            retrieval: self.retrieval.clone(),
        };
        serde_json::to_vec(&stored).expect("a secret has only numbers, strings and lists")
    }

    /// Reads what [`to_json`](Self::to_json) wrote.
    pub fn from_json(json: &[u8]) -> Result<Self> {
        // A parser's message could quote a key.
        let stored = serde_json::from_slice(json).ok();
        stored.and_then(Self::restore).ok_or_else(|| {
            Error::usage("this is not the state of a query, or it is damaged or of another version")
        })
    }

    fn restore(stored: Stored) -> Option<Self> {
        let manifest = STANDARD.decode(stored.manifest).ok()?;
        let catalogue = stored
            .catalogue
            .map(|c| STANDARD.decode(c))
            .transpose()
            .ok()?;
        let described = Described::new(stored.snapshot, manifest, catalogue).ok()?;
        let targets = Targets::new(&described, &stored.keys).ok()?;
        let plan = stored.retrieval.plan();
        let is_sound =
            |(server, url): &(usize, String)| *server < plan.servers && printable(url) == *url;
        let fits = stored.format == FORMAT
            && plan.shape() == described.directory.manifest().shape()
            && plan.lookups == stored.keys.len()
            && stored.retrieval.wanted() == targets.blocks
            && stored.asked.is_sorted_by(|a, b| a.0 < b.0)
            && stored.asked.iter().all(is_sound);
        fits.then(|| Self {
            described: Arc::new(described),
            keys: stored.keys,
            targets,
            asked: stored.asked,
            retrieval: stored.retrieval,
        })
    }

    /// Decodes and verifies the answers: one for each request, in their order, and `None` for a
    /// spare server that gave none. This blocks.
    pub fn decode(&self, answers: Vec<Option<impl Read>>) -> Result<Decoded> {
        if answers.len() != self.asked.len() {
            let (asked, given) = (self.asked.len(), answers.len());
            return Err(Error::usage(format!(
                "the number of answers must be that of the requests, {asked}, not {given}"
            )));
        }
        let plan = self.plan();
        let blocks = Blocks::new(plan).map_err(spool::failed)?;
        let (described, retrieval) = (self.described.clone(), self.retrieval.clone());
        let mut decoding = Decoding::new(described, retrieval, blocks.clone(), 0, Arc::default());
        let (mut failures, mut warnings) = (Vec::new(), Vec::new());
        for (&(server, ref url), answer) in self.asked.iter().zip(answers) {
            let failure = match answer
                .map(|answer| self.spool(server, answer))
                .transpose()?
            {
                Some(answer) if answer.len() == self.retrieval.answer_bytes(server) => {
                    decoding.add(server, answer).map_err(spool::failed)?;
                    continue;
                }
                Some(other) => not_an_answer(url, other),
                None => Error::new(ErrorKind::TooFewServers, format!("{url} gave no answer")),
            };
            warnings.push(Warning::new(url, failure.to_string()));
            failures.push(failure);
        }
        if self.asked.len() - failures.len() < plan.answers_needed() {
            return Err(Error::too_few(
                plan.servers - plan.spare,
                plan.servers,
                &failures,
            ));
        }

        let patience = ConnectOptions::default().timeout;
        let verified = decoding.search(&[], 0, patience, || true);
        let verified = verified.map_err(spool::failed)?;
        let verified = verified.ok_or_else(|| verification_failed(plan))?;
        let liars = self
            .asked
            .iter()
            .filter(|(j, _)| verified.liars.contains(j));
        warnings
            .extend(liars.map(|(_, url)| Warning::new(url, format!("{url} sent a wrong answer"))));
        let values = self.targets.values(&blocks, &verified.blocks)?;
        Ok(Decoded { values, warnings })
    }

    /// Reads an answer, but only a little further than it should go.
    fn spool(&self, server: usize, answer: impl Read) -> Result<Window> {
        let spool = match self.plan().answer_bytes {
            ..=MEMORY_BYTES => Spool::in_memory(Vec::new()),
            _ => Spool::on_disk().map_err(spool::failed)?,
        };
        let mut answer = answer.take(self.retrieval.answer_bytes(server) + COPY_BYTES);
        let (mut buffer, mut length) = (Vec::new(), 0);
        let unreadable = |error: io::Error| Error::usage(format!("cannot read an answer: {error}"));
        while (&mut answer)
            .take(COPY_BYTES)
            .read_to_end(&mut buffer)
            .map_err(unreadable)?
            > 0
        {
            spool.write_at(length, &buffer).map_err(spool::failed)?;
            length += buffer.len() as u64;
            buffer.clear();
        }
        Ok(spool.window(0..length))
    }
}

/// A tool such as curl saves a refusal where the answer would have gone.
fn not_an_answer(url: &str, bytes: Window) -> Error {
    match serde_json::from_reader::<_, Problem>(io::BufReader::new(bytes.take(COPY_BYTES))) {
        Ok(problem) => Error::refusal(url, problem),
        Err(_) => Error::new(
            ErrorKind::Verification,
            format!("the answer of {url} has the wrong length"),
        ),
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret").finish_non_exhaustive()
    }
}

/// Leaves out which keys were found.
impl fmt::Debug for Decoded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoded")
            .field("warnings", &self.warnings)
            .finish_non_exhaustive()
    }
}
