//! The server's end of one session: requests in, responses out.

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
    call_state::Answer,
    saved::SavedEndpoint,
    state::{Endpoint, Incoming},
};
