use std::net::SocketAddr;

/// The way to the peer.
pub trait SecureChannel {
    fn send(&mut self, message: &[u8]);
    /// The largest message that the peer takes.
    fn max_message(&self) -> usize;
    /// Whether `size` bytes may be sent now. They may not while the peer's new address is unproven.
    fn permits(&self, size: usize) -> bool;
    /// The peer has answered a message that went only to its current address.
    fn confirm_address(&mut self);
    fn peer(&self) -> SocketAddr;
    /// The address that the peer sends to.
    fn local(&self) -> SocketAddr;
}
