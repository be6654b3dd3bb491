//! The CoAP resources, translated to calls on the broker. This layer does no I/O.
//!
//! The node calls [`SessionApi`] with each request of a session and with each broker event that is meant for it.
//! `router` picks the handler for a request. A handler is a function that takes the `SessionContext` and the
//! request, and does one of three things:
//!
//! - It responds at once, and returns `Ok`.
//! - It returns an `ApiError`, which becomes the response.
//! - It hands the request to the broker with `SessionContext::wait_for_store`, and returns `Ok`. The store's answer
//!   comes back as an event with the same `Task`, and `session` passes both to a second function that responds.
//!
//! A module imports only from those below it in this table.
//!
//! | Module | Holds |
//! |---|---|
//! | `session` | The node's entry point, and the dispatch of broker events |
//! | `router` | The handler for each path and method |
//! | `discovery` | `/.well-known/core` |
//! | `collection` | `/topics`: the configurations of topics |
//! | `directory` | `/rd` and `/rd-lookup`, and the broker's own requests to registered devices |
//! | `feeds` | `/streams`, and reads of `/ps` and `/mq` with wildcards |
//! | `topics` | `/ps` and `/mq`: single topics and their parents |
//! | `observe` | The observations that a GET leaves behind, of topics and of feeds |
//! | `common` | The context, the errors, the tasks, and helpers for options, bodies and links |
//!
//! # Adding a resource
//!
//! 1. Write its handler in the folder of its family, or in a new folder beside them. `feeds/cursors.rs` is a short
//!    example with every step. A handler that touches a topic first asks `context.access` for a permit. One that
//!    knows its answer calls `context.respond`.
//! 2. Add its path and methods to `router.rs`.
//! 3. If it waits for the store, put what the response needs to know into a struct in `common/pending.rs`, add a
//!    variant to `Task` in `common/waiter.rs`, and add an arm for that variant to `session.rs`.
//! 4. If devices are to discover it, add its link to `discovery/well_known.rs`, and reserve its resource type in
//!    `common/links.rs`.
//! 5. Describe it in `docs/reference`, and cover it in `tests/system`.

mod collection;
mod common;
mod directory;
mod discovery;
mod feeds;
mod observe;
mod router;
mod session;
mod topics;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::collection::properties;
pub use self::{
    common::{
        context::{SessionContext, UnpublishedValue},
        records,
        resource::Resource,
        waiter::{Broker, Subscriber, Waiter, addressee},
    },
    directory::{device::DeviceClient, location::registration_location, registration},
    discovery::well_known::BROKER_LINKS,
    observe::{cancel::unsubscribe_topics, feed::FeedSubscriptions},
    session::SessionApi,
    topics::links::{MAX_LINK_BYTES, TopicDescription},
};
