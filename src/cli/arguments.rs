//! Parsers for the arguments that several admin commands take.

use std::ops::RangeInclusive;

use clap::builder::RangedI64ValueParser;

use crate::{admin::validate, model::path::TopicPath};

/// Parses the name of a tenant, a device or a role that is about to be stored.
pub fn parse_new_name(name: &str) -> Result<String, String> {
    validate::check_new_name(name)?;
    Ok(name.to_owned())
}

/// Parses a topic that is written as in a rule (`a/b`) or as in the path of a URL (`/ps/a/b`).
pub fn parse_topic(text: &str) -> Result<TopicPath, String> {
    let below_ps = match text.strip_prefix("/ps") {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => rest,
        _ => text,
    };
    TopicPath::parse(below_ps.strip_prefix('/').unwrap_or(below_ps)).map_err(|error| error.to_string())
}

/// Parses a topic like [`parse_topic`], and refuses the root.
pub fn parse_topic_below_root(text: &str) -> Result<TopicPath, String> {
    let path = parse_topic(text)?;
    validate::check_not_root(&path)?;
    Ok(path)
}

/// A parser for a number that `admin` allows only in `range`.
pub fn number_in(range: RangeInclusive<u32>) -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(i64::from(*range.start())..=i64::from(*range.end()))
}
