//! The resource directory of RFC 9176, and the work that the broker does for a registered device.
//!
//! A link with `rt=core.pubsub` in a registration binds a topic. The broker then hosts that topic, publishes the
//! values of the device's sensor to it, or delivers its values to the device's actuator as commands.
//!
//! - `register` handles `/rd` and `/.well-known/rd`, and `lookup` handles `/rd-lookup`.
//! - `device` makes the broker's own requests to a registered device.
//! - `operation` hands a registration, a refresh or a removal to the broker.
//! - `registration` parses a registration's query and links, and `location` names its resource.

pub mod device;
pub mod location;
pub mod lookup;
pub mod operation;
pub mod register;
pub mod registration;
