//! The CoAP content formats that have a special meaning for topics.

/// The content format that marks a topic as a parent of others: `application/link-format`.
pub const PARENT_FORMAT: u16 = 40;

/// The format of a new topic whose publisher names none: `application/octet-stream`.
pub const DEFAULT_FORMAT: u16 = 42;
