//! Lookups in a tenant's directory, in the order of the devices' names.

use super::{
    listing::{PAGE_ROWS, Room},
    logs::briefly,
};
use crate::{
    broker::{BrokerError, Listing, RegistrationSearch},
    model::path::TopicPath,
    policy::{Action, Permit},
    store::{postgres::database::Store, write::directory::registration_of},
    util::time::Timestamp,
};

/// The permit is for listing the directory's topic.
pub async fn run(
    store: &Store,
    permit: &Permit,
    wanted: &RegistrationSearch,
    mut room: Room,
) -> Result<Listing, BrokerError> {
    let (directory, access) = (permit.topic(), permit.access());
    let scopes = access.subtrees(Action::Discover, directory);
    let only = |name: &str| (name.to_owned(), name.to_owned());
    let mut ranges: Vec<(String, String)> = match &wanted.name {
        Some(name) => vec![only(name)],
        None if scopes == [directory.clone()] => vec![TopicPath::default().bounds_below()],
        None => scopes.iter().filter_map(|scope| scope.segments().nth(1)).map(only).collect(),
    };
    ranges.dedup();
    let (mut entries, mut skip) = (vec![], wanted.skip);
    for (mut from, to) in ranges {
        while entries.len() < wanted.take {
            let query = "SELECT * FROM registrations WHERE tenant_id = $1 AND name BETWEEN $2 AND $3 ORDER BY name LIMIT $4";
            let query =
                sqlx::query(query).bind(permit.tenant().0).bind(&from).bind(&to).bind(PAGE_ROWS as i64);
            let (rows, now) = (briefly(query.fetch_all(&store.pool)).await?, Timestamp::now());
            for row in &rows {
                let found = registration_of(row).map_err(|_| BrokerError::StoreDown)?;
                // No name holds a control character, so none lies between the two.
                from = format!("{}\u{1}", found.name);
                let is_visible =
                    directory.child(&found.name).is_ok_and(|own| access.allows(Action::Discover, &own));
                let texts = if is_visible && found.expires > now { (wanted.render)(&found) } else { vec![] };
                let skipped = skip.min(texts.len());
                skip -= skipped;
                for text in texts.into_iter().skip(skipped).take(wanted.take - entries.len()) {
                    room.take(&text)?;
                    entries.push(text);
                }
            }
            if rows.len() < PAGE_ROWS {
                break;
            }
        }
    }
    Ok(Listing { entries, sees_any: true })
}
