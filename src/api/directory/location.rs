//! Converts between a registration's id and its URI path, `/rd/ID`. The id is written in hexadecimal.

use crate::{
    api::common::uri::{RD, path_segments},
    coap::Options,
};

/// The path segments of the registration with `id`.
pub fn registration_location(id: i64) -> [String; 2] {
    [RD.into(), format!("{id:016x}")]
}

/// The id of the registration that the request's path names.
pub fn registration_id(options: &Options) -> Option<i64> {
    let text = str::from_utf8(path_segments(options).last()?).ok()?;
    u64::from_str_radix(text, 16).ok().map(|id| id as i64)
}
