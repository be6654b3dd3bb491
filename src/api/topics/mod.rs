//! The topic tree below `/ps` and `/mq`: reading, observing, creating, publishing to and removing single topics, and
//! listing the children of a parent. A path with wildcards belongs to `feeds`.

pub mod links;
pub mod read;
pub mod write;
