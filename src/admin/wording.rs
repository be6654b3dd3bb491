//! Phrases that results, audit entries and error messages share.

use crate::util::{text::closest, time::Timestamp};

/// Formats a stored time, in milliseconds since the Unix epoch, as RFC 3339.
pub fn rfc3339(milliseconds: i64) -> String {
    Timestamp(milliseconds).to_string()
}

/// The end of a message about an unknown `name`: a question that offers the closest of `known`, or nothing.
pub fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    closest(name, known).map(|meant| format!("; did you mean {meant:?}?")).unwrap_or_default()
}
