//! The request handlers. Each is a function from a `RequestContext` and a request to a response, named after
//! the request.
//!
//! A handler does not fail: it puts its errors into the response as error codes. To offer another request, list it in
//! `request`, write its handler here, and call that from `dispatch` in `connection`.

pub mod fetch;
pub mod list_offsets;
pub mod membership;
pub mod metadata;
pub mod offsets;
pub mod produce;
mod publishes;
mod throttle;
