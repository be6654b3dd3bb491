//! What each kind of request remembers while it waits for the store.
//!
//! These types are plain data. They are defined here and not beside their handlers to avoid an import cycle: `Task` has
//! to name them all, and every handler needs `Task`.

use crate::{
    broker::{CursorOp, Tag},
    coap::{Code, Reply, Request},
    model::path::TopicPath,
    policy::{Access, Permit},
};

/// How a request goes on after the store has answered its query.
#[must_use]
pub enum Completion {
    Done,
    /// The device's rights changed while the query ran, so the result is discarded and the request starts over.
    RouteAgain(Box<Request>),
}

/// A publish, a creation or a removal below `/ps` or `/mq`.
pub struct PendingWrite {
    pub reply: Reply,
    /// The first segment of the request's path, which the location of a new topic repeats.
    pub entry_point: &'static str,
    pub topic: TopicPath,
    pub method: Code,
    /// The request's Content-Format.
    pub format: Option<u16>,
    /// The tag of the published value, if the topic keeps that value. It becomes the response's ETag.
    pub tag: Option<Tag>,
}

/// The creation, the change or the removal of a topic through the collection.
pub struct PendingConfiguration {
    pub reply: Reply,
    pub topic: TopicPath,
    /// The request creates the topic, so the response is a 2.01 with the configuration's location.
    pub is_creation: bool,
}

/// A registration, a refresh or the removal of a registration.
pub struct PendingDirectoryOp {
    pub reply: Reply,
    pub response: RegistrationResponse,
    /// The links of a registration that bind a topic. If the store refuses a binding, it names an index into these.
    pub bound_links: Vec<BoundLink>,
}

/// How a successful registration or refresh is answered (RFC 9176 5).
#[derive(Clone, Copy)]
pub enum RegistrationResponse {
    /// A 2.01 with the registration's location, for a POST to `/rd`.
    Created,
    /// A 2.04, for a refresh and for a simple registration.
    Changed,
}

/// The target of a registration's link and the topic that the link binds, kept for the diagnostic of a refusal.
pub struct BoundLink {
    pub target: String,
    pub topic: TopicPath,
}

/// A value from a device's sensor that waits for its commit.
#[derive(Clone)]
pub struct PendingSensorPublish {
    pub topic: TopicPath,
    /// Identifies the message that carried the value, so that it can be acknowledged after the commit. This is `None`
    /// for a piggybacked response, which needs no acknowledgement.
    pub ack_handle: Option<Reply>,
    pub origin: SensorValueOrigin,
}

/// How a sensor's value reached the broker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SensorValueOrigin {
    /// The value answers the broker's GET. A wake-up does not end before such a value is committed.
    Read,
    /// The device sent the value as a notification. No wake-up waits for it.
    Notification,
}

/// A request for links that the store has to search for.
pub struct PendingListing {
    pub request: Request,
    /// The permit that the search runs under.
    pub permit: Permit,
    pub kind: ListingKind,
}

/// The resource that a list of links comes from. It decides whether a query without a match is an error.
pub enum ListingKind {
    /// `/.well-known/core`, where the matching `entry_points` come first. A query without a match gets 4.04.
    WellKnown { entry_points: Vec<String> },
    /// A parent topic. A query without a match gets 4.04.
    Parent,
    /// The collection, the directory or the list of streams. A query without a match gets an empty list.
    MayBeEmpty,
}

/// A request for one page of records.
pub struct PendingPage {
    pub request: Request,
    /// The rights that the query runs under.
    pub access: Access,
    /// The content format of the response.
    pub format: u16,
    pub kind: PageKind,
}

/// What a page holds, which decides its ETag and whether it may be incomplete.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageKind {
    /// The last values that match a filter, without `limit`. They all have to fit in the one page.
    AllValues,
    /// The last values that match a filter, up to `limit`.
    LimitedValues,
    /// The records of a stream's partition.
    StreamRecords,
}

/// A request to read, move or remove a group's cursor.
pub struct PendingCursor {
    pub reply: Reply,
    pub operation: CursorOp,
    /// The content format in which a GET wants the offset.
    pub format: u16,
}
