//! Parsers for the arguments that several admin commands take.

use crate::model::{identity::check_name, path::TopicPath};

/// Parses the name of a tenant, a device or a role that is about to be stored.
pub fn parse_new_name(name: &str) -> Result<String, String> {
    if name.trim() != name {
        return Err(format!("the name {name:?} begins or ends with white space"));
    }
    check_name(name).map(|()| name.to_owned())
}

/// Parses a topic that is written as in a rule (`a/b`) or as in the path of a URL (`/ps/a/b`).
pub fn parse_topic(text: &str) -> Result<TopicPath, String> {
    let below_ps = match text.strip_prefix("/ps") {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => rest,
        _ => text,
    };
    TopicPath::parse(below_ps.strip_prefix('/').unwrap_or(below_ps)).map_err(|error| error.to_string())
}
