//! The broker as a CoAP client of a registered device, over the session that the device has opened.
//!
//! A device may sleep most of the time. When it registers or refreshes its registration, a *wake-up* begins: the
//! broker delivers the queued commands, reads the sensors, and only then responds, which tells the device that it may
//! sleep again. Between wake-ups the broker tries each new command once, in case the device is awake.
//!
//! - `client` decides what to do next, and is what the rest of the API calls.
//! - `commands`, `sensors` and `simple_registration` are the three reasons to send a request to the device.
//! - `call` is the one request that may be under way, and `wake_up` holds the responses that wait.

mod call;
mod client;
mod commands;
mod sensors;
mod simple_registration;
mod wake_up;

pub use self::{client::DeviceClient, simple_registration::SimpleRegistration, wake_up::RegistrationResult};
