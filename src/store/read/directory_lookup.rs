//! Lookups in a tenant's resource directory (RFC 9176, section 6), in the order of the devices' names.
//!
//! A device sees the registration of the device `name` if it may discover the child `name` of the directory's topic.

use sqlx::PgPool;

use super::{
    errors::{damaged_row, run_statement},
    listing_size::{ListingSize, ROWS_PER_STATEMENT},
    registrations::RegistrationRow,
};
use crate::{
    broker::{BrokerError, Listing, RegistrationSearch},
    model::path::TopicPath,
    policy::{Action, Permit},
    store::postgres::statement::{Rows, statements},
    util::time::Timestamp,
};

statements! {
    /// Reads the first `$4` registrations of tenant `$1` with names from `$2` to `$3`, both included.
    const SELECT_RANGE: Rows<RegistrationRow> =
        "SELECT * FROM registrations WHERE tenant_id = $1 AND name BETWEEN $2 AND $3 ORDER BY name LIMIT $4";
}

/// Returns the page of entries that `search` asks for. The permit is for listing the directory's topic.
pub async fn list(
    pool: &PgPool,
    permit: &Permit,
    search: &RegistrationSearch,
    mut size: ListingSize,
) -> Result<Listing, BrokerError> {
    let mut entries = vec![];
    let mut to_skip = search.skip;
    for (mut from, to) in name_ranges(permit, search) {
        while entries.len() < search.take {
            let query = SELECT_RANGE.query().bind(permit.tenant().0).bind(&from).bind(&to);
            let rows = run_statement(query.bind(ROWS_PER_STATEMENT as i64).fetch_all(pool)).await?;
            let is_last = rows.len() < ROWS_PER_STATEMENT;
            let now = Timestamp::now();
            for row in rows {
                let registration =
                    row.into_registration().map_err(|error| damaged_row(&error, BrokerError::StoreDown))?;
                // The next statement starts just after this name. No name holds a control character, so appending
                // U+0001 skips no other name.
                from = format!("{}\u{1}", registration.name);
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
            if is_last {
                break;
            }
        }
    }
    Ok(Listing { entries, has_discoverable_topics: true })
}

/// Returns the first and the last name of each range to read: the name that is asked for, or all names, or each
/// name that the policy could allow.
fn name_ranges(permit: &Permit, search: &RegistrationSearch) -> Vec<(String, String)> {
    let directory = permit.topic();
    let subtrees = permit.access().subtrees(Action::Discover, directory);
    let only = |name: &str| (name.to_owned(), name.to_owned());
    let mut ranges = match &search.name {
        Some(name) => vec![only(name)],
        None if subtrees == [directory.clone()] => vec![TopicPath::default().bounds_below()],
        None => subtrees.iter().filter_map(|subtree| subtree.segments().nth(1)).map(only).collect(),
    };
    ranges.dedup();
    ranges
}

fn is_visible(permit: &Permit, name: &str) -> bool {
    permit.topic().child(name).is_ok_and(|path| permit.access().allows(Action::Discover, &path))
}
