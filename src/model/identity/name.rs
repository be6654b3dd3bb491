use crate::model::path::MAX_SEGMENT_BYTES;

/// Checks a name for a tenant, a device or a role: one that can only ever be a literal path segment.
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
