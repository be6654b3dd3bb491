//! A proxy on loopback that stands between a device and the broker, and injects network faults.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

/// The direction in which a datagram crosses a [`Nat`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    ToBroker,
    ToDevice,
}

/// A UDP proxy for one device. It records all datagrams, and can change the port that the broker sees.
///
/// A test connects through it with `dial.via(nat.address)`. Its thread ends when it is dropped.
pub struct Nat {
    /// Where the device sends its datagrams.
    pub address: SocketAddr,
    state: Arc<Mutex<NatState>>,
}

struct NatState {
    broker: SocketAddr,
    /// The socket that faces the broker.
    outside: UdpSocket,
    seen: Vec<(Direction, Vec<u8>)>,
}

fn polled_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

impl Nat {
    /// Starts a NAT that passes every datagram on.
    pub fn new(broker: SocketAddr) -> Self {
        Self::with_filter(broker, |_, datagram| vec![datagram])
    }

    /// Starts a NAT that replaces each datagram with those that `filter` returns. The filter can so drop,
    /// repeat and reorder datagrams.
    pub fn with_filter(
        broker: SocketAddr,
        mut filter: impl FnMut(Direction, Vec<u8>) -> Vec<Vec<u8>> + Send + 'static,
    ) -> Self {
        let inside = polled_socket();
        let state = Arc::new(Mutex::new(NatState { broker, outside: polled_socket(), seen: vec![] }));
        let address = inside.local_addr().unwrap();
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            let mut device = address;
            while let Some(state) = weak.upgrade() {
                thread::sleep(Duration::from_micros(500));
                let NatState { broker, outside, seen } = &mut *state.lock().unwrap();
                for (direction, from, out) in
                    [(Direction::ToBroker, &inside, &*outside), (Direction::ToDevice, &*outside, &inside)]
                {
                    while let Ok((size, sender)) = from.recv_from(&mut buffer) {
                        let to = match direction {
                            Direction::ToBroker => {
                                device = sender;
                                *broker
                            }
                            Direction::ToDevice => device,
                        };
                        seen.push((direction, buffer[..size].to_vec()));
                        for datagram in filter(direction, buffer[..size].to_vec()) {
                            let _ = out.send_to(&datagram, to);
                        }
                    }
                }
            }
        });
        Self { address, state }
    }

    /// Forgets the mapping. The device's next datagram comes from a new port, and the old port is closed.
    pub fn rebind(&self) {
        self.state.lock().unwrap().outside = polled_socket();
    }

    /// Sends further datagrams to `broker`, as a load balancer does that has picked another node.
    #[cfg(feature = "outside-clients")]
    pub fn redirect(&self, broker: SocketAddr) {
        let mut state = self.state.lock().unwrap();
        state.broker = broker;
        state.outside = polled_socket();
        // Like a load balancer, the NAT passes on only what that broker sends.
        state.outside.connect(broker).unwrap();
    }

    /// Sends a datagram to the broker from the address that the broker knows the device by.
    pub fn inject(&self, datagram: &[u8]) {
        let state = self.state.lock().unwrap();
        state.outside.send_to(datagram, state.broker).unwrap();
    }

    /// Returns all datagrams that have arrived in `direction`, as they were before the filter.
    pub fn seen(&self, direction: Direction) -> Vec<Vec<u8>> {
        let state = self.state.lock().unwrap();
        state
            .seen
            .iter()
            .filter(|(seen_in, _)| *seen_in == direction)
            .map(|(_, datagram)| datagram.clone())
            .collect()
    }
}
