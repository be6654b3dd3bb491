//! The broker's end of one CoAP session.
//!
//! [`Endpoint`] and its state are in `state`. The other files each hold one side of the protocol:
//!
//! - `receiver` decodes the peer's messages, drops duplicates and joins uploaded blocks.
//! - `responder` defers requests and responds to them.
//! - `observers` starts, notifies and ends observations.
//! - `delivery` tells whether a message has arrived, for subscriptions that may skip nothing.
//! - `sender` transmits and retransmits, and runs the timers.
//! - `caller` and `call_state` make requests to the peer.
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
