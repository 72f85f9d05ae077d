//! Sends one server its query and takes in its answer, unread, to the very end.

use std::{mem, sync::Arc, time::Duration};

use bytes::Bytes;
use tpir_core::scheme::Retrieval;

use super::{off_thread, tracker::Tracker};
use crate::{
    Error, Plan, Query,
    spool::{self, MEMORY_BYTES, Shelf, Spool, Window},
    transport::Link,
};

/// A busy server is given time to scan as slowly as this.
const SCANNED_BYTES_PER_SECOND: f64 = 100e6;
/// The size of a snapshot is its publisher's word, which must not buy a server unlimited time.
const MOST_TIMEOUTS_FOR_WORK: u32 = 20;
const WRITE_BYTES: usize = 512 << 10;

/// The queries of one round, with the secret that decodes their answers.
pub(crate) struct Queries {
    pub retrieval: Retrieval,
    /// Each server's query and its request body, unless that server is not asked.
    pub requests: Vec<Option<(Query, Bytes)>>,
}

impl Queries {
    /// Draws fresh randomness each time.
    pub async fn new(plan: Plan, wanted: Vec<usize>) -> Self {
        off_thread(move || {
            let (retrieval, queries) = Retrieval::new(&plan, &wanted);
            let with_body = |query: Query| {
                let body = query.to_json().into();
                (query, body)
            };
            Self {
                retrieval,
                requests: queries.into_iter().map(|q| q.map(with_body)).collect(),
            }
        })
        .await
    }

    /// The exchange with `server`. Each can be taken once, so no query is ever sent twice.
    pub(super) fn take(&mut self, server: usize) -> Option<(Query, Exchange)> {
        let (query, body) = self.requests[server].take()?;
        let plan = self.retrieval.plan();
        let scanned =
            query.scans(plan.shape()) as f64 * plan.blocks as f64 * plan.block_bytes as f64;
        let all_answers = (0..plan.servers).map(|j| self.retrieval.answer_bytes(j));
        let exchange = Exchange {
            body,
            work: Duration::try_from_secs_f64(scanned / SCANNED_BYTES_PER_SECOND)
                .unwrap_or(Duration::MAX),
            answer_bytes: self.retrieval.answer_bytes(server),
            on_disk: all_answers.fold(0, u64::saturating_add) > MEMORY_BYTES,
        };
        Some((query, exchange))
    }
}

pub(super) struct Exchange {
    pub body: Bytes,
    pub answer_bytes: u64,
    work: Duration,
    on_disk: bool,
}

/// Whose fault it is that there is no answer.
pub(super) enum Failure {
    Server(Error),
    Local(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Server(error)
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Local(spool::failed(error))
    }
}

impl Exchange {
    pub async fn run(
        self,
        link: Link,
        path: String,
        tracker: Arc<Tracker>,
        shelf: Option<Shelf>,
    ) -> Result<Window, Failure> {
        let expected = self.answer_bytes;
        let wrong_length = || link.lied("sent an answer of the wrong length").into();
        let work = self
            .work
            .min(link.timeout().saturating_mul(MOST_TIMEOUTS_FOR_WORK));
        let mut reply = link.post(&path, self.body, work).await?;
        if reply.announced().is_some_and(|length| length != expected) {
            return Err(wrong_length());
        }
        let (file, start) = match shelf {
            Some(shelf) => (Some(shelf.spool()), shelf.reserve(expected)),
            None if self.on_disk => (Some(off_thread(Spool::on_disk).await?), 0),
            None => (None, 0),
        };
        let room = if file.is_some() {
            2 * WRITE_BYTES
        } else {
            expected as usize
        };
        let (mut buffer, mut received) = (Vec::with_capacity(room), 0);
        while let Some(chunk) = reply.chunk().await? {
            tracker.received(chunk.len());
            received += chunk.len() as u64;
            if received > expected {
                return Err(wrong_length());
            }
            buffer.extend_from_slice(&chunk);
            if let Some(file) = &file
                && (buffer.len() >= WRITE_BYTES || received == expected)
            {
                let (file, full) = (file.clone(), mem::take(&mut buffer));
                let offset = start + received - full.len() as u64;
                buffer = off_thread(move || file.write_at(offset, &full).map(|()| full)).await?;
                buffer.clear();
            }
        }
        if received < expected {
            return Err(wrong_length());
        }
        let spool = file.unwrap_or_else(|| Spool::in_memory(buffer));
        Ok(spool.window(start..start + expected))
    }
}
