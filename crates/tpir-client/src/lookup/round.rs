//! One round: a query to every server, then as many answers as it takes.

use std::{mem, sync::Arc, time::Duration};

use tokio::{
    sync::oneshot,
    task::JoinSet,
    time::{Instant, timeout_at},
};

use super::{
    batch::Batch,
    decoding::{Decoding, Retrieved, Verified},
    exchange::{Failure, Queries},
    joined, off_thread,
    session::{Agreed, Session},
    tracker::Tracker,
};
use crate::{
    Error, Result, SentQuery,
    spool::{self, Shelf, Window},
};

/// How a round ended.
pub(super) enum Outcome {
    /// Without spares there is nothing to choose, so decoding waits until the last request has
    /// gone. The time that it takes then cannot show between two requests.
    Undecoded(Box<Decoding>, Vec<(usize, Window)>),
    /// With spares, only verification tells when enough answers are in. `None` if it failed.
    Decoded(Option<Vec<Retrieved>>),
}

impl Outcome {
    /// The round's blocks, or `None` if they failed verification.
    pub async fn blocks(self) -> Result<Option<Vec<Retrieved>>> {
        let (mut decoding, answers) = match self {
            Self::Decoded(blocks) => return Ok(blocks),
            Self::Undecoded(decoding, answers) => (decoding, answers),
        };
        let decode = move || {
            for (server, answer) in answers {
                decoding.add(server, answer)?;
            }
            decoding.search(&[], 0, Duration::ZERO, || true)
        };
        let verified = off_thread(decode).await.map_err(spool::failed)?;
        Ok(verified.map(|verified| verified.blocks))
    }
}

pub(super) struct Round<'r, 's> {
    session: &'r mut Session<'s>,
    agreed: &'r mut Agreed,
    queries: Queries,
    tracker: Arc<Tracker>,
    shelf: Option<Shelf>,
    running: JoinSet<(usize, Result<Window, Failure>)>,
    /// The answers that decoding has not been given yet.
    fresh: Vec<(usize, Window)>,
    answered: usize,
    failures: Vec<Error>,
    sent: Option<Vec<(usize, SentQuery)>>,
}

impl<'r, 's> Round<'r, 's> {
    /// Retrieves the next blocks of `batch`.
    ///
    /// Errors arise before anything is decoded, or with spares and so under ramp. Whether to
    /// retry one can therefore say nothing about the keys.
    pub async fn run(
        session: &'r mut Session<'s>,
        agreed: &'r mut Agreed,
        batch: &mut Batch,
    ) -> Result<Outcome> {
        let mut round = Self {
            session,
            agreed,
            queries: Queries::new(batch.plan, batch.next_blocks().to_vec()).await,
            tracker: batch.tracker.clone(),
            shelf: batch.shelf.clone(),
            running: JoinSet::new(),
            fresh: Vec::new(),
            answered: 0,
            failures: Vec::new(),
            sent: batch.trace.is_some().then(Vec::new),
        };
        for server in round.agreed.holders() {
            round.send(server);
        }
        round.gather(batch.plan.answers_needed()).await?;
        let decoding = batch.decoding(round.queries.retrieval.clone());
        let outcome = match batch.plan.spare {
            0 => Outcome::Undecoded(Box::new(decoding), mem::take(&mut round.fresh)),
            _ => Outcome::Decoded(round.decode(decoding).await?.map(|found| round.note(found))),
        };
        if let (Some(trace), Some(mut sent)) = (&mut batch.trace, round.sent) {
            sent.sort_by_key(|&(server, _)| server);
            trace.extend(sent.into_iter().map(|(_, query)| query));
        }
        Ok(outcome)
    }

    /// Remembers who lied, and whose answers to try first next time.
    fn note(&mut self, verified: Verified) -> Vec<Retrieved> {
        for liar in verified.liars {
            self.session.roster.convict(liar);
        }
        *self.session.client.last_verified() = verified.servers;
        verified.blocks
    }

    fn send(&mut self, server: usize) {
        let Some((query, exchange)) = self.queries.take(server) else {
            return;
        };
        let link = self.session.roster.link(server).clone();
        if let Some(sent) = &mut self.sent {
            let query = SentQuery {
                server: link.url().to_owned(),
                query,
                query_bytes: exchange.body.len() as u64,
                answer_bytes: exchange.answer_bytes,
            };
            sent.push((server, query));
        }
        let path = self.session.query_path(self.agreed.described.id);
        let answer = exchange.run(link, path, self.tracker.clone(), self.shelf.clone());
        self.running.spawn(async move { (server, answer.await) });
        self.session.roster.asked(server);
    }

    /// Waits for `needed` answers, or until there cannot be that many, then grants the grace.
    async fn gather(&mut self, needed: usize) -> Result<()> {
        while self.answered < needed && self.answered + self.awaited() >= needed {
            self.advance().await?;
        }
        self.grant_grace().await?;
        if self.answered >= needed {
            return Ok(());
        }
        let client = self.session.client;
        let failures: Vec<Error> = self.all_failures().cloned().collect();
        Err(Error::too_few(
            client.needed(),
            client.connections.len(),
            &failures,
        ))
    }

    async fn grant_grace(&mut self) -> Result<()> {
        let deadline = Instant::now() + self.session.client.settings.grace;
        while self.awaited() > 0 && self.session.roster.deserves_grace() {
            match timeout_at(deadline, self.advance()).await {
                Ok(advanced) => advanced?,
                Err(_) => self.session.roster.end_grace(),
            }
        }
        Ok(())
    }

    /// Decodes what has arrived, and again with each later answer until something verifies.
    async fn decode(&mut self, mut decoding: Decoding) -> Result<Option<Verified>> {
        let patience = self.session.client.settings.options.timeout;
        loop {
            let fresh = mem::take(&mut self.fresh);
            let hint = self.session.client.last_verified().clone();
            let down = self.all_failures().filter(|e| !e.is_innocent()).count();
            // The search stops when this future is dropped.
            let (caller, _here) = oneshot::channel::<()>();
            let search = move || {
                for (server, answer) in fresh {
                    decoding.add(server, answer)?;
                }
                let verified = decoding.search(&hint, down, patience, || !caller.is_closed())?;
                Ok((decoding, verified))
            };
            let verified;
            (decoding, verified) = off_thread(search).await.map_err(spool::failed)?;
            if verified.is_some() {
                return Ok(verified);
            }
            while self.fresh.is_empty() {
                if self.awaited() == 0 {
                    return Ok(None);
                }
                self.advance().await?;
            }
            self.grant_grace().await?;
        }
    }

    /// Takes in one answer, or one late listing, whose server then joins. Safe to cancel.
    async fn advance(&mut self) -> Result<()> {
        let (survey, roster) = (&mut self.agreed.survey, &mut self.session.roster);
        tokio::select! {
            listed = survey.next(roster), if survey.pending() > 0 => {
                if let Some(server) = listed?.filter(|j| self.agreed.holders().contains(j)) {
                    self.send(server);
                }
            }
            Some(arrival) = self.running.join_next() => match joined(arrival).await {
                (server, Ok(answer)) => {
                    self.session.roster.answered(server);
                    self.fresh.push((server, answer));
                    self.answered += 1;
                }
                (server, Err(Failure::Server(error))) => {
                    self.session.roster.failed(server, &error);
                    self.failures.push(error);
                }
                (_, Err(Failure::Local(error))) => return Err(error),
            },
            else => {}
        }
        Ok(())
    }

    fn awaited(&self) -> usize {
        self.running.len() + self.agreed.survey.pending()
    }

    fn all_failures(&self) -> impl Iterator<Item = &Error> {
        self.failures.iter().chain(self.agreed.survey.failures())
    }
}
