//! The collections that enough servers have.

use std::collections::BTreeMap;

use futures_util::{StreamExt as _, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};
use tpir_core::wire::CollectionInfo;

use super::retry::Retries;
use crate::{Connection, Error, Result, client::Shared};

pub(crate) async fn common_collections(client: &Shared) -> Result<Vec<CollectionInfo>> {
    let mut retries = Retries::new(client.settings.retries);
    loop {
        match lists(client).await {
            Ok(lists) => return Ok(common(lists, client.needed())),
            Err(error) => retries.pause_after(error).await?,
        }
    }
}

async fn lists(client: &Shared) -> Result<Vec<Vec<CollectionInfo>>> {
    let mut pending = FuturesUnordered::new();
    pending.extend(client.connections.iter().map(Connection::collections));
    let (mut lists, mut failures) = (Vec::new(), Vec::new());
    while lists.len() < client.needed() {
        match pending.next().await {
            Some(Ok(list)) => lists.push(list.collections),
            Some(Err(error)) => failures.push(error),
            None => break,
        }
        if failures.len() > client.settings.spare {
            let servers = client.connections.len();
            return Err(Error::too_few(client.needed(), servers, &failures));
        }
    }
    let deadline = Instant::now() + client.settings.grace;
    while let Ok(Some(late)) = timeout_at(deadline, pending.next()).await {
        lists.extend(late.map(|list| list.collections));
    }
    Ok(lists)
}

fn common(lists: Vec<Vec<CollectionInfo>>, needed: usize) -> Vec<CollectionInfo> {
    let mut by_name = BTreeMap::<String, Vec<CollectionInfo>>::new();
    for mut list in lists {
        list.sort_by(|a, b| a.name.cmp(&b.name));
        list.dedup_by(|a, b| a.name == b.name);
        for info in list {
            by_name.entry(info.name.clone()).or_default().push(info);
        }
    }
    let most_given = |infos: Vec<CollectionInfo>| {
        let votes = |info: &&CollectionInfo| infos.iter().filter(|other| other == info).count();
        infos.iter().max_by_key(votes).cloned()
    };
    let held = by_name.into_values().filter(|infos| infos.len() >= needed);
    held.filter_map(most_given).collect()
}
