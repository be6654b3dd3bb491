//! Checks of the values in a request.
//!
//! A front end may use the public items to report a mistake early and in its own way, as the command line's argument
//! parsers do. The use cases apply the checks again.

use std::{fmt::Display, ops::RangeInclusive, time::Duration};

use super::error::{AdminError, Result};
use crate::model::{identity::check_name, path::TopicPath};

/// The longest duration in a request: about 136 years. Any time plus or minus this still fits its column.
const MAX_SECONDS: u64 = u32::MAX as u64;
/// The largest size in a request, which is what a `bigint` column holds.
const MAX_BYTES: u64 = i64::MAX as u64;

/// Checks the name of a tenant, a device or a role that is about to be stored.
pub fn check_new_name(name: &str) -> std::result::Result<(), String> {
    if name.trim() != name {
        return Err(format!("the name {name:?} begins or ends with white space"));
    }
    check_name(name)
}

/// Checks that a path names a topic, and not the root `/ps` itself.
pub fn check_not_root(path: &TopicPath) -> std::result::Result<(), String> {
    if path.is_root() { Err("name a topic below /ps".into()) } else { Ok(()) }
}

pub(super) fn new_name(name: &str) -> Result<()> {
    check_new_name(name).map_err(AdminError::invalid)
}

pub(super) fn new_names(names: &[String]) -> Result<()> {
    names.iter().try_for_each(|name| new_name(name))
}

pub(super) fn not_root(path: &TopicPath) -> Result<()> {
    check_not_root(path).map_err(AdminError::invalid)
}

/// Checks that `value`, which the message calls `field`, lies in `range`.
pub(super) fn in_range<T: PartialOrd + Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(AdminError::invalid(format!(
        "{field} must be from {} to {}, not {value}",
        range.start(),
        range.end()
    )))
}

pub(super) fn duration(field: &str, duration: Duration) -> Result<()> {
    in_range(&format!("{field} in seconds"), duration.as_secs(), 0..=MAX_SECONDS)
}

pub(super) fn size(field: &str, bytes: u64) -> Result<()> {
    in_range(field, bytes, 0..=MAX_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_past_a_limit_are_invalid_and_those_at_it_are_not() {
        for check in [
            new_name("a b"),
            in_range("days", 1, 1..=2),
            size("size", MAX_BYTES),
            duration("keep", Duration::from_secs(MAX_SECONDS)),
        ] {
            check.unwrap();
        }
        for check in [
            new_name(" a"),
            new_names(&["a".into(), "a/b".into()]),
            not_root(&TopicPath::default()),
            in_range("days", 0, 1..=2),
            size("size", MAX_BYTES + 1),
            duration("keep", Duration::from_secs(MAX_SECONDS + 1)),
        ] {
            assert!(matches!(check, Err(AdminError::Invalid(_))), "{check:?}");
        }
    }
}
