//! The CoAP content formats that mean something to the broker.

/// The content format that marks a topic as a parent of others.
pub const PARENT_FORMAT: u16 = 40;

/// The format of a new topic whose publisher names none.
pub const DEFAULT_FORMAT: u16 = 42;
