//! Phrases that results, audit entries and error messages share.

use crate::util::{text::closest, time::Timestamp};

/// A number with its noun, such as `1 rule` or `2 rules`.
pub fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Formats a stored time, in milliseconds since the Unix epoch, as RFC 3339.
pub(super) fn rfc3339(milliseconds: i64) -> String {
    Timestamp(milliseconds).to_string()
}

/// The end of a message about an unknown `name`: a question that offers the closest of `known`, or nothing.
pub(super) fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    closest(name, known).map(|meant| format!("; did you mean {meant:?}?")).unwrap_or_default()
}
