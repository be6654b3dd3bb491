//! The broker's end of one CoAP session.
//!
//! [`Endpoint`] and its state are in `state`. The other files each hold one part of the protocol:
//!
//! - `receiver` decodes the peer's messages, drops duplicates and joins uploaded blocks.
//! - `responder` responds to requests, at once or after deferring them.
//! - `observers` starts, notifies and ends observations.
//! - `delivery` tells whether a message has been acknowledged, for subscriptions that must not skip a message.
//! - `sender` transmits and retransmits, and runs the timers.
//! - `caller` and `call_state` make requests to the peer. Such a request is named a call.
//! - `saved` carries an endpoint across a restart.

mod call_state;
mod caller;
mod delivery;
mod observers;
mod receiver;
mod responder;
mod saved;
mod sender;
mod state;

pub use self::{
    call_state::PeerResponse,
    saved::SavedEndpoint,
    state::{Endpoint, Incoming},
};
