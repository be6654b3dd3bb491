//! Listings, read beside the group commit. They visit only subtrees that the policy could let a device see.

use std::collections::BTreeMap;

use sqlx::{Row, postgres::PgRow};

use super::{logs::briefly, lookup};
use crate::{
    broker::{BrokerError, Depth, Listing, RenderTopic, Search, SearchKind, Topic},
    model::{format::PARENT_FORMAT, path::TopicPath},
    policy::Action,
    store::{
        postgres::database::Store,
        write::topics::{path_of, topic_of},
    },
    util::{budget::Lease, time::Timestamp},
};

/// The largest listing.
const MAX_BYTES: usize = 4 << 20;
pub const PAGE_ROWS: usize = 500;

pub async fn list(store: &Store, search: &Search) -> Result<Listing, BrokerError> {
    let room = Room { bytes: 0, lease: search.budget.lease(0).ok_or(BrokerError::Busy)? };
    match &search.kind {
        SearchKind::Topics(depth, render) => {
            let (deep, entries, now) = (*depth != Depth::Children, BTreeMap::new(), Timestamp::now());
            topics(store, depth, Collector { search, render, deep, entries, room, sees_any: false, now })
                .await
        }
        SearchKind::Registrations(wanted) => lookup::run(store, &search.permit, wanted, room).await,
    }
}

async fn topics(store: &Store, depth: &Depth, mut found: Collector<'_>) -> Result<Listing, BrokerError> {
    let permit = &found.search.permit;
    let (parent, tenant) = (permit.topic(), permit.tenant().0);
    let mut subtrees = match depth {
        Depth::Only(path) => vec![path.clone()],
        _ => permit.access().subtrees(Action::Discover, parent),
    };
    if subtrees != [parent.clone()] {
        let query =
            "SELECT format, attributes, lifetime, greatest(expires, extended), version, settings::text, path
            FROM topics WHERE tenant_id = $1 AND path = ANY ($2)";
        let query =
            sqlx::query(query).bind(tenant).bind(subtrees.iter().map(TopicPath::as_str).collect::<Vec<_>>());
        let rows = briefly(query.fetch_all(&store.pool)).await?;
        subtrees.clear();
        for row in rows {
            let (path, is_parent) = found.visit(&row)?;
            subtrees.extend((is_parent && !matches!(depth, Depth::Only(_))).then_some(path));
        }
    }
    for subtree in subtrees {
        let (mut from, end) = subtree.bounds_below();
        while found.settled(&subtree).is_none() {
            let query = "SELECT format, attributes, lifetime, greatest(expires, extended), version, settings::text, path
                FROM topics WHERE tenant_id = $1 AND path >= $2 AND path < $3 ORDER BY path LIMIT $4";
            let query = sqlx::query(query).bind(tenant).bind(&from).bind(&end).bind(PAGE_ROWS as i64);
            let rows = briefly(query.fetch_all(&store.pool)).await?;
            let last = rows.iter().try_fold(None, |_, row| found.visit(row).map(|(path, _)| Some(path)))?;
            let Some(last) = last.filter(|_| rows.len() == PAGE_ROWS) else { break };
            from = match found.settled(&last).filter(|child| *child != last) {
                Some(child) => child.bounds_below().1,
                None => last.just_after(),
            };
        }
    }
    Ok(Listing { entries: found.entries.into_values().collect(), sees_any: found.sees_any })
}

/// What a listing has taken so far.
pub struct Room {
    bytes: usize,
    lease: Lease,
}

impl Room {
    pub fn take(&mut self, text: &str) -> Result<(), BrokerError> {
        self.bytes += text.len() + 1;
        if self.bytes > MAX_BYTES {
            return Err(BrokerError::ListingTooLarge(MAX_BYTES));
        }
        self.lease.grow(text.len()).then_some(()).ok_or(BrokerError::Busy)
    }
}

struct Collector<'a> {
    search: &'a Search,
    render: &'a RenderTopic,
    deep: bool,
    entries: BTreeMap<TopicPath, String>,
    room: Room,
    sees_any: bool,
    now: Timestamp,
}

impl Collector<'_> {
    /// Tells whether it is a parent. A topic must be visited before those below it.
    fn visit(&mut self, row: &PgRow) -> Result<(TopicPath, bool), BrokerError> {
        let read = || Ok((path_of(row.try_get(6)?)?, topic_of(row)?));
        let (path, topic) = read().map_err(|_: sqlx::Error| BrokerError::StoreDown)?;
        let (parent, access) = (self.search.permit.topic(), self.search.permit.access());
        if topic.has_expired(self.now)
            || self.settled(&path).is_some()
            || !access.allows(Action::Discover, &path)
        {
            return Ok((path, topic.is_parent()));
        }
        self.sees_any = true;
        let depth = if self.deep { usize::MAX } else { 1 };
        for step in path.ancestors().chain([path.clone()]).skip(parent.segments().count()).take(depth) {
            if step == path {
                self.add(step, &topic)?;
            } else if !self.entries.contains_key(&step) && !access.allows(Action::Discover, &step) {
                self.add(step, &Topic::new(PARENT_FORMAT))?;
            }
        }
        Ok((path, topic.is_parent()))
    }

    /// The child that `path` is or lies below, if nothing there can add to the listing any more.
    fn settled(&self, path: &TopicPath) -> Option<TopicPath> {
        path.step_from(self.search.permit.topic())
            .filter(|child| !self.deep && self.entries.contains_key(child))
    }

    fn add(&mut self, path: TopicPath, topic: &Topic) -> Result<(), BrokerError> {
        let Some(text) = (self.render)(&path, topic) else { return Ok(()) };
        self.room.take(&text)?;
        self.entries.insert(path, text);
        Ok(())
    }
}
