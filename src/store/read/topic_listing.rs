//! Lists the topics below a parent that a device may discover.
//!
//! The listing scans only the subtrees in which the policy could allow something, in the order of the paths. A parent
//! that the device may not discover is still listed, without its attributes, if the device may discover a topic below
//! it.

use std::collections::BTreeMap;

use sqlx::{FromRow, PgPool};

use super::{
    errors::{damaged_row, run_statement},
    listing_size::{ListingSize, ROWS_PER_STATEMENT},
    topics::TopicRow,
};
use crate::{
    broker::{BrokerError, Depth, Listing, RenderTopic, Topic},
    model::{format::PARENT_FORMAT, path::TopicPath},
    policy::{Action, Permit},
    store::postgres::{
        columns::PathColumn,
        statement::{Rows, statements},
    },
    util::time::Timestamp,
};

statements! {
    /// Reads the topics of tenant `$1` that have one of the paths `$2`.
    const SELECT_BY_PATHS: Rows<ListedRow> = "
        SELECT format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text, path
        FROM topics WHERE tenant_id = $1 AND path = ANY ($2)";

    /// Reads the first `$4` topics of tenant `$1` from the path `$2` (inclusive) to the path `$3` (exclusive).
    const SELECT_RANGE: Rows<ListedRow> = "
        SELECT format, attributes, lifetime, greatest(expires, extended) AS expires, version, settings::text, path
        FROM topics WHERE tenant_id = $1 AND path >= $2 AND path < $3 ORDER BY path LIMIT $4";
}

#[derive(FromRow)]
struct ListedRow {
    path: PathColumn,
    #[sqlx(flatten)]
    topic: TopicRow,
}

impl ListedRow {
    fn parse(self) -> Result<(TopicPath, Topic), BrokerError> {
        let damaged = |error| damaged_row(&error, BrokerError::StoreDown);
        Ok((self.path.get().map_err(damaged)?, self.topic.into_topic().map_err(damaged)?))
    }
}

/// Lists what lies below the permit's topic, down to `depth`.
pub async fn list(
    pool: &PgPool,
    permit: &Permit,
    depth: &Depth,
    render: &RenderTopic,
    size: ListingSize,
) -> Result<Listing, BrokerError> {
    let parent = permit.topic();
    let tenant = permit.tenant().0;
    let mut collector = Collector {
        permit,
        render,
        is_recursive: *depth != Depth::Children,
        entries: BTreeMap::new(),
        size,
        has_discoverable_topics: false,
        now: Timestamp::now(),
    };
    let mut subtrees = match depth {
        Depth::Only(path) => vec![path.clone()],
        _ => permit.access().subtrees(Action::Discover, parent),
    };

    // The roots of subtrees below the parent are entries themselves. Only those that are parents need a walk.
    if subtrees != [parent.clone()] {
        let paths: Vec<&str> = subtrees.iter().map(TopicPath::as_str).collect();
        let rows = run_statement(SELECT_BY_PATHS.query().bind(tenant).bind(paths).fetch_all(pool)).await?;
        subtrees.clear();
        for row in rows {
            let (path, topic) = row.parse()?;
            collector.offer(&path, &topic)?;
            if topic.is_parent() && !matches!(depth, Depth::Only(_)) {
                subtrees.push(path);
            }
        }
    }

    for subtree in subtrees {
        let (mut from, end) = subtree.bounds_below();
        while collector.listed_child(&subtree).is_none() {
            let query =
                SELECT_RANGE.query().bind(tenant).bind(&from).bind(&end).bind(ROWS_PER_STATEMENT as i64);
            let rows = run_statement(query.fetch_all(pool)).await?;
            let may_have_more = rows.len() == ROWS_PER_STATEMENT;
            let mut last = None;
            for row in rows {
                let (path, topic) = row.parse()?;
                collector.offer(&path, &topic)?;
                last = Some(path);
            }
            let Some(last) = last.filter(|_| may_have_more) else { break };
            from = match collector.listed_child(&last) {
                // The walk is inside a child that is listed already, so it skips the rest of that child.
                Some(child) if child != last => child.bounds_below().1,
                _ => last.just_after(),
            };
        }
    }
    Ok(Listing {
        entries: collector.entries.into_values().collect(),
        has_discoverable_topics: collector.has_discoverable_topics,
    })
}

/// Decides which of the topics that the walk meets become entries.
struct Collector<'a> {
    permit: &'a Permit,
    render: &'a RenderTopic,
    /// Whether the listing goes deeper than the parent's children.
    is_recursive: bool,
    entries: BTreeMap<TopicPath, String>,
    size: ListingSize,
    /// Whether the device may discover any of the topics, even one that `render` leaves out.
    has_discoverable_topics: bool,
    now: Timestamp,
}

impl Collector<'_> {
    /// Adds the topic if the device may discover it, and the hidden parents that lead to it. A topic must be offered
    /// before those below it.
    fn offer(&mut self, path: &TopicPath, topic: &Topic) -> Result<(), BrokerError> {
        let access = self.permit.access();
        if topic.has_expired(self.now)
            || self.listed_child(path).is_some()
            || !access.allows(Action::Discover, path)
        {
            return Ok(());
        }
        self.has_discoverable_topics = true;
        let parent_depth = self.permit.topic().segments().count();
        let levels = if self.is_recursive { usize::MAX } else { 1 };
        for step in path.ancestors().chain([path.clone()]).skip(parent_depth).take(levels) {
            if step == *path {
                self.add(step, topic)?;
            } else if !self.entries.contains_key(&step) && !access.allows(Action::Discover, &step) {
                self.add(step, &Topic::new(PARENT_FORMAT))?;
            }
        }
        Ok(())
    }

    /// In a listing of children, returns the child that `path` is or lies below, if that child is listed already.
    /// Nothing there can add to the listing any more.
    fn listed_child(&self, path: &TopicPath) -> Option<TopicPath> {
        let child = path.direct_child_of(self.permit.topic())?;
        (!self.is_recursive && self.entries.contains_key(&child)).then_some(child)
    }

    fn add(&mut self, path: TopicPath, topic: &Topic) -> Result<(), BrokerError> {
        if let Some(entry) = (self.render)(&path, topic) {
            self.size.add(&entry)?;
            self.entries.insert(path, entry);
        }
        Ok(())
    }
}
