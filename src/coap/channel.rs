//! The interface through which an endpoint reaches its peer.

use std::net::SocketAddr;

/// An authenticated, encrypted channel to one peer. The node implements it over a DTLS session, and lends it to the
/// endpoint for each call that may send.
pub trait SecureChannel {
    /// Sends one encoded CoAP message.
    fn send(&mut self, message: &[u8]);
    /// The size of the largest message that the peer accepts.
    fn max_message(&self) -> usize;
    /// Whether `size` bytes may be sent now. After the peer has changed its address, little may be sent until the peer
    /// has proven that it receives at that address, so that a forged address cannot turn the broker into an amplifier.
    fn permits(&self, size: usize) -> bool;
    /// Lifts the limit of [`Self::permits`]. The endpoint calls this when the peer has answered a message that went
    /// only to its current address.
    fn confirm_address(&mut self);
    /// The peer's current address.
    fn peer(&self) -> SocketAddr;
    /// The address that the peer sends to.
    fn local(&self) -> SocketAddr;
}
