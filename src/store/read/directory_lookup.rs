//! Lookups in a tenant's resource directory (RFC 9176, section 6), in the order of the devices' names.
//!
//! A device sees the registration of the device `name` if it may discover the child `name` of the directory's topic.

use std::ops::Range;

use sqlx::FromRow;

use super::{
    errors::damaged_row,
    listing_size::ListingSize,
    pacer::Pacer,
    pool::Reader,
    range_scan::{MAX_RETURNED, RangeScan, ScanLimits, ScanPosition, below, only},
    registrations::RegistrationRow,
    shares::BYTES_PER_ROW,
};
use crate::{
    broker::{BrokerError, Listing, RegistrationSearch},
    model::path::{TopicPath, check_segment},
    policy::{Action, Permit},
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

/// The most registrations that one statement reads. Each has up to 16 KiB of links.
const MAX_REGISTRATIONS: usize = 500;

statements! {
    /// Scans registrations as `range_scan` describes. Every registration matches.
    const SCAN_REGISTRATIONS: Rows<ScannedRow> = "
        SELECT *, name AS key, row_number() OVER (ROWS CURRENT ROW) AS examined FROM (
            SELECT t.* FROM unnest($2::text[], $3::text[]) r(low, high), LATERAL (
                SELECT * FROM registrations
                    WHERE tenant_id = $1 AND name >= low AND name < high ORDER BY name OFFSET 0) t
            LIMIT $4) t
        LIMIT $5";
}

#[derive(FromRow)]
struct ScannedRow {
    #[sqlx(flatten)]
    position: ScanPosition,
    #[sqlx(flatten)]
    registration: RegistrationRow,
}

/// Returns the page of entries that `search` asks for. The permit is for listing the directory's topic.
pub async fn list(
    reader: &mut Reader,
    permit: &Permit,
    search: &RegistrationSearch,
    mut size: ListingSize,
) -> Result<Listing, BrokerError> {
    // A large policy makes many ranges of names, so the reader waits for its turn before it computes them.
    reader.next_turn().await?;
    let limits = ScanLimits { examined: MAX_REGISTRATIONS, returned: MAX_RETURNED };
    let mut scan = RangeScan::new(permit.tenant(), name_ranges(permit, search), limits);
    let mut entries = vec![];
    let mut to_skip = search.skip;
    while entries.len() < search.take && !scan.is_done() {
        scan.limit_next_statement(MAX_REGISTRATIONS);
        let rows = reader.fetch_for_scan(|| scan.bind(SCAN_REGISTRATIONS.query())).await?;
        reader.meter.charge(scan.advance(rows.len(), rows.last().map(|row| &row.position)));
        let now = Timestamp::now();
        let mut pacer = Pacer::start();
        for row in rows {
            if entries.len() == search.take {
                break;
            }
            pacer.pace().await;
            let registration = row
                .registration
                .into_registration()
                .map_err(|error| damaged_row(&error, BrokerError::StoreDown))?;
            reader.meter.charge(registration.links.len() / BYTES_PER_ROW);
            if !is_visible(permit, &registration.name) || registration.expires <= now {
                continue;
            }
            let rendered = (search.render)(&registration);
            let skipped = to_skip.min(rendered.len());
            to_skip -= skipped;
            for entry in rendered.into_iter().skip(skipped).take(search.take - entries.len()) {
                size.add(&entry)?;
                entries.push(entry);
            }
        }
    }
    Ok(Listing { entries, has_discoverable_topics: true })
}

/// Returns the ranges of names to read: the name that is asked for, or all names, or each name that the policy could
/// allow.
fn name_ranges(permit: &Permit, search: &RegistrationSearch) -> Vec<Range<String>> {
    if let Some(name) = &search.name {
        // No device has a name that cannot be a segment, and PostgreSQL would refuse one with a NUL.
        return check_segment(name).map(|()| only(name)).into_iter().collect();
    }
    let directory = permit.topic();
    let subtrees = permit.access().subtrees(Action::Discover, directory);
    if subtrees == [directory.clone()] {
        return vec![below(&TopicPath::default())];
    }
    let mut ranges: Vec<_> =
        subtrees.iter().filter_map(|subtree| subtree.segments().nth(1)).map(only).collect();
    ranges.dedup();
    ranges
}

fn is_visible(permit: &Permit, name: &str) -> bool {
    permit.topic().child(name).is_ok_and(|path| permit.access().allows(Action::Discover, &path))
}
