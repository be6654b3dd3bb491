//! Listings, read beside the group commit. They visit only subtrees that the policy could let a device see.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use tokio::{
    runtime::Handle,
    sync::{Semaphore, mpsc},
    time::timeout,
};

use super::{Store, topics::path_of};
use crate::{
    broker::{Entry, Fault, Listing, PARENT_FORMAT, Report, Search},
    budget::Lease,
    identity::TenantId,
    path::TopicPath,
    policy::Action,
    time::Timestamp,
};

/// The largest listing.
const MAX_BYTES: usize = 4 << 20;
/// How many listings are read at once: in all, and for one tenant.
const AT_ONCE: usize = 4;
const AT_ONCE_FOR_TENANT: usize = 2;
const PAGE_ROWS: usize = 500;
/// The longest wait for a turn, for one page, and for a whole listing.
const TURN_TIMEOUT: Duration = Duration::from_secs(2);
const PAGE_TIMEOUT: Duration = Duration::from_millis(2500);
const TOTAL_TIMEOUT: Duration = Duration::from_secs(30);

type TopicRow = (String, i32, String, Option<i64>);

pub struct Lister {
    /// Where the listings are read, whichever thread starts them.
    runtime: Handle,
    store: Store,
    reports: mpsc::Sender<Vec<Report>>,
    turns: Arc<Semaphore>,
    tenant_turns: HashMap<TenantId, Arc<Semaphore>>,
}

impl Lister {
    pub fn new(store: Store, reports: mpsc::Sender<Vec<Report>>) -> Self {
        Self {
            runtime: Handle::current(),
            store,
            reports,
            turns: Arc::new(Semaphore::new(AT_ONCE)),
            tenant_turns: HashMap::new(),
        }
    }

    pub fn start(&mut self, number: u64, search: Search) {
        self.tenant_turns.retain(|_, turns| Arc::strong_count(turns) > 1);
        let own = self
            .tenant_turns
            .entry(search.permit.tenant())
            .or_insert_with(|| Arc::new(Semaphore::new(AT_ONCE_FOR_TENANT)));
        let (own, shared, store, reports) =
            (own.clone(), self.turns.clone(), self.store.clone(), self.reports.clone());
        self.runtime.spawn(async move {
            let turn = timeout(TURN_TIMEOUT, async { (own.acquire().await, shared.acquire().await) }).await;
            let listing = match turn {
                Ok(_) => timeout(TOTAL_TIMEOUT, list(&store, &search)).await.unwrap_or(Err(Fault::Busy)),
                Err(_) => Err(Fault::Busy),
            };
            let _ = reports.send(vec![Report::Listed(number, listing)]).await;
        });
    }
}

async fn list(store: &Store, search: &Search) -> Result<Listing, Fault> {
    let (parent, tenant) = (search.permit.topic(), search.permit.tenant().0);
    let lease = search.budget.lease(0).ok_or(Fault::Busy)?;
    let mut found = Collector {
        search,
        entries: BTreeMap::new(),
        bytes: 0,
        lease,
        sees_any: false,
        now: Timestamp::now(),
    };
    let mut subtrees = search.permit.access().discovery_scopes(parent);
    if subtrees != [parent.clone()] {
        let query = "SELECT path, format, attributes, greatest(expires, extended) FROM topics WHERE tenant_id = $1 AND path = ANY ($2)";
        let query = sqlx::query_as(query)
            .bind(tenant)
            .bind(subtrees.iter().map(TopicPath::as_str).collect::<Vec<_>>());
        let rows = page(query.fetch_all(&store.pool)).await?;
        subtrees.clear();
        for row in rows {
            let path = found.visit(&row)?;
            subtrees.extend((row.1 == i32::from(PARENT_FORMAT)).then_some(path));
        }
    }
    for subtree in subtrees {
        let (mut from, end) = subtree.bounds_below();
        while found.settled(&subtree).is_none() {
            let query = "SELECT path, format, attributes, greatest(expires, extended) FROM topics
                WHERE tenant_id = $1 AND path >= $2 AND path < $3 ORDER BY path LIMIT $4";
            let query = sqlx::query_as(query).bind(tenant).bind(&from).bind(&end).bind(PAGE_ROWS as i64);
            let rows = page(query.fetch_all(&store.pool)).await?;
            let last = rows.iter().try_fold(None, |_, row| found.visit(row).map(Some))?;
            let Some(last) = last.filter(|_| rows.len() == PAGE_ROWS) else { break };
            from = match found.settled(&last).filter(|child| *child != last) {
                Some(child) => child.bounds_below().1,
                // No path holds a control character, so none lies between the two.
                None => format!("{last}\u{1}"),
            };
        }
    }
    Ok(Listing { entries: found.entries.into_values().collect(), sees_any: found.sees_any })
}

async fn page(query: impl Future<Output = sqlx::Result<Vec<TopicRow>>>) -> Result<Vec<TopicRow>, Fault> {
    timeout(PAGE_TIMEOUT, query).await.ok().and_then(Result::ok).ok_or(Fault::StoreDown)
}

struct Collector<'a> {
    search: &'a Search,
    entries: BTreeMap<TopicPath, String>,
    bytes: usize,
    lease: Lease,
    sees_any: bool,
    now: Timestamp,
}

impl Collector<'_> {
    /// A topic must be visited before those below it.
    fn visit(&mut self, (path, format, attributes, expires): &TopicRow) -> Result<TopicPath, Fault> {
        let (path, format) = (path_of(path).map_err(|_| Fault::StoreDown)?, *format as u16);
        let (parent, access) = (self.search.permit.topic(), self.search.permit.access());
        let expired = format != PARENT_FORMAT && expires.is_some_and(|expires| expires <= self.now.0);
        if expired || self.settled(&path).is_some() || !access.allows(Action::Discover, &path) {
            return Ok(path);
        }
        self.sees_any = true;
        let depth = if self.search.deep { usize::MAX } else { 1 };
        for step in path.ancestors().chain([path.clone()]).skip(parent.segments().count()).take(depth) {
            if step == path {
                self.add(&Entry { path: &step, format, attributes })?;
            } else if !self.entries.contains_key(&step) && !access.allows(Action::Discover, &step) {
                self.add(&Entry { path: &step, format: PARENT_FORMAT, attributes: "" })?;
            }
        }
        Ok(path)
    }

    /// The child that `path` is or lies below, if nothing there can add to the listing any more.
    fn settled(&self, path: &TopicPath) -> Option<TopicPath> {
        path.step_from(self.search.permit.topic())
            .filter(|child| !self.search.deep && self.entries.contains_key(child))
    }

    fn add(&mut self, entry: &Entry<'_>) -> Result<(), Fault> {
        let Some(text) = (self.search.render)(entry) else { return Ok(()) };
        self.bytes += text.len() + 1;
        if self.bytes > MAX_BYTES {
            return Err(Fault::ListingTooLarge(MAX_BYTES));
        }
        if !self.lease.grow(text.len()) {
            return Err(Fault::Busy);
        }
        self.entries.insert(entry.path.clone(), text);
        Ok(())
    }
}
