//! The rule for the names of tenants, devices and roles.

use crate::model::path::MAX_SEGMENT_BYTES;

/// Checks that `name` can only ever be one literal segment of a path. A device's name replaces `{device}` in the
/// policy's patterns, so it must not act as a wildcard or a separator. The error is a message for the user.
pub fn check_name(name: &str) -> Result<(), String> {
    if let Some(c) = name.chars().find(|c| matches!(c, '/' | '+' | '#') || c.is_control()) {
        return Err(format!("the name {name:?} may not contain {c:?}"));
    }
    match name {
        "" => Err("the name is empty".into()),
        "." | ".." => Err(format!("{name:?} is not a usable name")),
        _ if name.len() > MAX_SEGMENT_BYTES => Err("the name is longer than 255 bytes".into()),
        _ => Ok(()),
    }
}
