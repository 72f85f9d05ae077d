//! The settings of a client, and the checks that need no network.

use std::{fmt, sync::Arc, time::Duration};

use tpir_core::plan::{self, PlanError};

use crate::{
    Choice, Client, ConnectOptions, Connection, Error, Progress, Result, Server, SnapshotId,
};

pub(crate) type ProgressCallback = Arc<dyn Fn(Progress) + Send + Sync>;

/// Sets up a [`Client`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    servers: Vec<Server>,
    threshold: Option<usize>,
    settings: Settings,
}

/// What lookups need to know.
#[derive(Clone)]
pub(crate) struct Settings {
    pub spare: usize,
    pub scheme: Choice,
    pub snapshot: Option<SnapshotId>,
    pub options: ConnectOptions,
    pub grace: Duration,
    pub retries: u32,
    pub progress: Option<ProgressCallback>,
}

impl Default for ClientBuilder {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            threshold: None,
            settings: Settings {
                spare: 0,
                scheme: Choice::Auto,
                snapshot: None,
                options: ConnectOptions::default(),
                grace: Duration::from_millis(150),
                retries: 6,
                progress: None,
            },
        }
    }
}

impl ClientBuilder {
    /// Adds a server. Each must be run by another party.
    pub fn server(self, server: Server) -> Self {
        self.servers([server])
    }

    /// Adds several servers.
    pub fn servers(mut self, servers: impl IntoIterator<Item = Server>) -> Self {
        self.servers.extend(servers);
        self
    }

    /// How many servers may collude and still learn nothing, T. The default is all but one.
    pub fn threshold(mut self, threshold: impl Into<Option<usize>>) -> Self {
        self.threshold = threshold.into();
        self
    }

    /// How many servers may be dead, slow or lying, S. The default is none.
    ///
    /// Spares imply the ramp scheme, and need an explicit threshold with T + S < N. With N ≤ 2S
    /// they also need a [snapshot](Self::snapshot).
    pub fn spare(mut self, spare: usize) -> Self {
        self.settings.spare = spare;
        self
    }

    /// The scheme. The default is the one that moves the fewest bytes.
    pub fn scheme(mut self, scheme: Choice) -> Self {
        self.settings.scheme = scheme;
        self
    }

    /// Reads this snapshot and no other, so that not even all servers together can change a value.
    pub fn snapshot(mut self, id: impl Into<Option<SnapshotId>>) -> Self {
        self.settings.snapshot = id.into();
        self
    }

    /// Sets the timeout and the rule on plain HTTP together.
    pub fn connect_options(mut self, options: ConnectOptions) -> Self {
        self.settings.options = options;
        self
    }

    /// How long a server may stay silent, or lag behind 16 KiB a second. The default is 30 s. A
    /// query gets more time in proportion to the data that it scans.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.options.timeout = timeout;
        self
    }

    /// Allows `http://` beyond this machine. Whoever watches the network then learns the keys.
    pub fn allow_plain_http(mut self, allow: bool) -> Self {
        self.settings.options.allow_plain_http = allow;
        self
    }

    /// How long to wait for spare servers once enough others have responded, since only an answer
    /// that has arrived can expose a liar. The default is 150 ms, once for each slow server.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.settings.grace = grace.min(Duration::from_secs(86_400));
        self
    }

    /// How often to try again, with fresh queries, after a broken connection, an overload or a
    /// snapshot that has gone. The default is 6, over about 1.5 s unless a server asks for longer.
    /// A failed verification is never retried.
    pub fn retries(mut self, retries: u32) -> Self {
        self.settings.retries = retries;
        self
    }

    /// Calls `callback` as answers arrive and are decoded, from any thread. It must not block.
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.settings.progress = Some(Arc::new(callback));
        self
    }

    /// Checks the settings. Nothing is sent yet.
    pub fn build(self) -> Result<Client> {
        let (count, spare) = (self.servers.len(), self.settings.spare);
        if spare > 0 && self.threshold.is_none() {
            return Err(Error::usage(format!(
                "spare servers need an explicit threshold T, with T + {spare} below {count}"
            )));
        }
        let threshold = self.threshold.unwrap_or(count.saturating_sub(1));
        plan::check_servers(count, threshold, spare)?;
        if spare > 0 && self.settings.scheme == Choice::Capacity {
            return Err(PlanError::SparesNeedRamp.into());
        }
        if count <= 2 * spare && self.settings.snapshot.is_none() {
            return Err(Error::usage(format!(
                "with {spare} spares among {count} servers, liars alone could vouch for a \
                 snapshot: pin one with --snapshot, or use fewer spares"
            )));
        }
        self.check_distinct()?;
        let connect = |server| Connection::new(server, self.settings.options);
        let connections = self.servers.iter().map(connect).collect::<Result<_>>()?;
        Ok(Client::new(connections, threshold, self.settings))
    }

    fn check_distinct(&self) -> Result<()> {
        for (index, server) in self.servers.iter().enumerate() {
            let same = |other: &&Server| other.public.endpoint() == server.public.endpoint();
            if let Some(twin) = self.servers[..index].iter().find(same) {
                return Err(Error::usage(format!(
                    "{} and {} are the same server, which would see two queries and could learn \
                     the key: list it once",
                    twin.url(),
                    server.url()
                )));
            }
        }
        Ok(())
    }
}

impl fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientBuilder")
            .field("servers", &self.servers)
            .field("threshold", &self.threshold)
            .field("spare", &self.settings.spare)
            .finish_non_exhaustive()
    }
}
