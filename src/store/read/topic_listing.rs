//! Lists the topics below a parent that a device may discover.
//!
//! The listing scans only the subtrees in which the policy could allow something. A parent that the device may not
//! discover is still listed, without its attributes, if the device may discover a topic below it. So a listing of
//! children reads what lies below a child only if that child is hidden.

use std::{collections::BTreeMap, ops::Range};

use sqlx::FromRow;

use super::{
    errors::damaged_row,
    listing_size::ListingSize,
    pacer::Pacer,
    pool::Reader,
    range_scan::{MAX_RETURNED, RangeScan, ScanLimits, ScanPosition, below, only},
    shares::BYTES_PER_ROW,
    topics::TopicRow,
};
use crate::{
    broker::{BrokerError, Depth, Listing, RenderTopic, Topic},
    model::{
        format::PARENT_FORMAT,
        path::{MAX_SEGMENTS, TopicPath},
    },
    policy::{Action, Permit},
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

/// The limits of a scan's first statement. It examines few rows, so that a listing of children can soon skip the rest
/// of a child with many descendants.
const FIRST_LIMITS: ScanLimits = ScanLimits { examined: 1000, returned: MAX_RETURNED };

statements! {
    /// Scans topics as `range_scan` describes. A topic matches if its path has at most `$6` segments.
    const SCAN_TOPICS: Rows<ListedRow> = "
        SELECT path AS key, examined, is_match, format, attributes, lifetime, expires, version, settings::text
        FROM (SELECT *, row_number() OVER w AS examined, lead(path) OVER w IS NULL AS is_last FROM (
                  SELECT t.* FROM unnest($2::text[], $3::text[]) r(low, high), LATERAL (
                      SELECT path, format, attributes, lifetime, greatest(expires, extended) AS expires, version,
                             settings, split_part(path, '/', $6::int4 + 1) = '' AS is_match
                      FROM topics WHERE tenant_id = $1 AND path >= low AND path < high ORDER BY path OFFSET 0) t
                  LIMIT $4) t
              WINDOW w AS (ROWS CURRENT ROW)) t
        WHERE is_match OR is_last LIMIT $5";
}

#[derive(FromRow)]
struct ListedRow {
    #[sqlx(flatten)]
    position: ScanPosition,
    is_match: bool,
    #[sqlx(flatten)]
    topic: TopicRow,
}

impl ListedRow {
    fn parse(self) -> Result<(TopicPath, Topic), BrokerError> {
        let damaged = |error| damaged_row(&error, BrokerError::StoreDown);
        let path = TopicPath::parse(&self.position.key)
            .map_err(|error| damaged(sqlx::Error::Decode(error.into())))?;
        Ok((path, self.topic.into_topic().map_err(damaged)?))
    }
}

/// Lists what lies below the permit's topic, down to `depth`.
pub async fn list(
    reader: &mut Reader,
    permit: &Permit,
    depth: &Depth,
    render: &RenderTopic,
    size: ListingSize,
) -> Result<Listing, BrokerError> {
    // A large policy makes many subtrees, so the reader waits for its turn before it computes them.
    reader.next_turn().await?;
    let parent = permit.topic();
    let subtrees = match depth {
        Depth::Only(path) => vec![path.clone()],
        _ => permit.access().subtrees(Action::Discover, parent),
    };
    let mut collector = Collector {
        reader,
        permit,
        render,
        depth,
        entries: BTreeMap::new(),
        size,
        has_discoverable_topics: false,
        now: Timestamp::now(),
    };
    if subtrees != [parent.clone()] {
        let roots = subtrees.iter().map(|root| only(root.as_str())).collect();
        collector.scan_roots(roots, MAX_SEGMENTS).await?;
    } else if *depth == Depth::Children {
        collector.scan_roots(vec![below(parent)], parent.segments().count() + 1).await?;
    } else {
        collector.scan_subtrees(vec![below(parent)]).await?;
    }
    Ok(Listing {
        entries: collector.entries.into_values().collect(),
        has_discoverable_topics: collector.has_discoverable_topics,
    })
}

/// Scans topics, and decides which of them become entries.
struct Collector<'a> {
    reader: &'a mut Reader,
    permit: &'a Permit,
    render: &'a RenderTopic,
    depth: &'a Depth,
    entries: BTreeMap<TopicPath, String>,
    size: ListingSize,
    /// Whether the device may discover any of the topics, even one that `render` leaves out.
    has_discoverable_topics: bool,
    now: Timestamp,
}

impl Collector<'_> {
    /// Offers the topics in `ranges` that have at most `max_segments` segments, and then what lies below them if that
    /// can add to the listing.
    async fn scan_roots(
        &mut self,
        ranges: Vec<Range<String>>,
        max_segments: usize,
    ) -> Result<(), BrokerError> {
        let mut scan = RangeScan::new(self.permit.tenant(), ranges, FIRST_LIMITS);
        while !scan.is_done() {
            let rows = self.next_rows(&mut scan, max_segments).await?;
            let mut subtrees = vec![];
            let mut pacer = Pacer::start();
            for row in rows {
                let is_match = row.is_match;
                let (path, topic) = row.parse()?;
                if !is_match {
                    self.skip_rest_of_child(&mut scan, &path);
                    continue;
                }
                let is_settled = self.offer(&path, &topic)?;
                if topic.is_parent() && !is_settled && !matches!(self.depth, Depth::Only(_)) {
                    subtrees.push(below(&path));
                }
                pacer.pace().await;
            }
            self.scan_subtrees(subtrees).await?;
        }
        Ok(())
    }

    /// Offers all topics in `ranges`, except those that can no longer add to the listing.
    async fn scan_subtrees(&mut self, ranges: Vec<Range<String>>) -> Result<(), BrokerError> {
        let mut scan = RangeScan::new(self.permit.tenant(), ranges, FIRST_LIMITS);
        while !scan.is_done() {
            let rows = self.next_rows(&mut scan, MAX_SEGMENTS).await?;
            let mut pacer = Pacer::start();
            for row in rows {
                let (path, topic) = row.parse()?;
                if self.offer(&path, &topic)? {
                    self.skip_rest_of_child(&mut scan, &path);
                }
                pacer.pace().await;
            }
        }
        Ok(())
    }

    async fn next_rows(
        &mut self,
        scan: &mut RangeScan,
        max_segments: usize,
    ) -> Result<Vec<ListedRow>, BrokerError> {
        let rows =
            self.reader.fetch_for_scan(|| scan.bind(SCAN_TOPICS.query()).bind(max_segments as i32)).await?;
        let examined = scan.advance(rows.len(), rows.last().map(|row| &row.position));
        self.reader.meter.charge(examined);
        Ok(rows)
    }

    /// Moves the scan past the descendants of one child of the listed topic. That child is `path` or an ancestor of
    /// `path`.
    fn skip_rest_of_child(&self, scan: &mut RangeScan, path: &TopicPath) {
        if let Some(child) = path.direct_child_of(self.permit.topic()) {
            scan.skip_to(&below(&child).end);
        }
    }

    /// Adds the topic if the device may discover it, and the hidden parents that lead to it. A topic must be offered
    /// before those below it.
    ///
    /// Returns true if this is a listing of children, and the child that `path` is or lies below is settled: nothing
    /// there can add to the listing any more.
    fn offer(&mut self, path: &TopicPath, topic: &Topic) -> Result<bool, BrokerError> {
        self.reader.meter.charge((path.as_str().len() + topic.attributes.len()) / BYTES_PER_ROW);
        let parent = self.permit.topic();
        let lists_children = *self.depth == Depth::Children;
        if lists_children
            && path.direct_child_of(parent).is_some_and(|child| self.entries.contains_key(&child))
        {
            return Ok(true);
        }
        let access = self.permit.access();
        if topic.has_expired(self.now) || !access.allows(Action::Discover, path) {
            return Ok(false);
        }
        self.has_discoverable_topics = true;
        let levels = if lists_children { 1 } else { usize::MAX };
        for step in path.ancestors().chain([path.clone()]).skip(parent.segments().count()).take(levels) {
            if step == *path {
                self.add(step, topic)?;
            } else if !self.entries.contains_key(&step) && !access.allows(Action::Discover, &step) {
                self.add(step, &Topic::new(PARENT_FORMAT))?;
            }
        }
        Ok(lists_children)
    }

    fn add(&mut self, path: TopicPath, topic: &Topic) -> Result<(), BrokerError> {
        if let Some(entry) = (self.render)(&path, topic) {
            self.size.add(&entry)?;
            self.entries.insert(path, entry);
        }
        Ok(())
    }
}
