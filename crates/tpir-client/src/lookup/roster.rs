//! What one call has learnt about each server.

use std::sync::Arc;

use crate::{
    Connection, Error, ErrorKind, Warning,
    transport::{Link, Meter},
};

/// The last thing known of a server.
enum Standing {
    Fine,
    /// It was asked something and has not answered yet.
    Awaited,
    /// It was of no use, as can happen to an honest server that is up.
    Excused(String),
    Down(String),
    Lying(String),
}

struct Member {
    connection: Connection,
    standing: Standing,
    /// It has outlasted a grace period, and is given no other.
    late: bool,
}

/// The servers of one call, in the order that gives each its part in the scheme.
pub(crate) struct Roster {
    members: Vec<Member>,
    pub meter: Arc<Meter>,
}

impl Roster {
    pub fn new(connections: &[Connection]) -> Self {
        let meter = Arc::default();
        let member = |connection: &Connection| Member {
            connection: Connection {
                link: connection.link.metered(&meter),
            },
            standing: Standing::Fine,
            late: false,
        };
        Self {
            members: connections.iter().map(member).collect(),
            meter,
        }
    }

    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn connection(&self, server: usize) -> &Connection {
        &self.members[server].connection
    }

    pub fn link(&self, server: usize) -> &Link {
        &self.connection(server).link
    }

    pub fn url(&self, server: usize) -> &str {
        self.connection(server).url()
    }

    pub fn asked(&mut self, server: usize) {
        self.set(server, Standing::Awaited);
    }

    pub fn answered(&mut self, server: usize) {
        self.set(server, Standing::Fine);
    }

    pub fn failed(&mut self, server: usize, error: &Error) {
        let standing = match error.kind() {
            ErrorKind::Verification => Standing::Lying,
            _ if error.is_innocent() => Standing::Excused,
            _ => Standing::Down,
        };
        self.set(server, standing(error.to_string()));
    }

    pub fn convict(&mut self, server: usize) {
        let message = format!("{} sent a wrong answer", self.url(server));
        self.set(server, Standing::Lying(message));
    }

    /// A proven lie is never forgotten. Anything else is, since a server may have restarted.
    fn set(&mut self, server: usize, standing: Standing) {
        let old = &mut self.members[server].standing;
        if !matches!(old, Standing::Lying(_)) {
            *old = standing;
        }
    }

    /// Whether a server is awaited that has not yet outlasted a grace period.
    pub fn deserves_grace(&self) -> bool {
        let mut members = self.members.iter();
        members.any(|member| matches!(member.standing, Standing::Awaited) && !member.late)
    }

    pub fn end_grace(&mut self) {
        for member in &mut self.members {
            member.late |= matches!(member.standing, Standing::Awaited);
        }
    }

    /// The URLs of the servers that are down or provably lying.
    pub fn faulty(&self) -> Vec<String> {
        let members = self.members.iter();
        members
            .filter(|member| matches!(member.standing, Standing::Down(_) | Standing::Lying(_)))
            .map(|member| member.connection.url().to_owned())
            .collect()
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let warning = |member: &Member| {
            let url = member.connection.url();
            let message = match &member.standing {
                Standing::Fine => return None,
                Standing::Awaited => format!("{url} is slow, and was not waited for"),
                Standing::Excused(why) | Standing::Down(why) | Standing::Lying(why) => why.clone(),
            };
            Some(Warning::new(url, message))
        };
        self.members.iter().filter_map(warning).collect()
    }
}
