//! Proxies on loopback that inject network faults.
//!
//! A [`Nat`] stands between a device and the broker. A [`ProxiedDatabase`] has a proxy between the broker and
//! PostgreSQL.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket},
    os::unix::net::UnixStream,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
};

use super::{Site, sleep_ms};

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

/// What the proxy of a [`ProxiedDatabase`] does with its connections.
#[derive(Clone, Copy, PartialEq)]
pub enum ProxyMode {
    /// All bytes pass.
    Forward,
    /// Every connection is closed, as if the server were down.
    Reset,
    /// All bytes are held back, and the connections stay open.
    Stall,
    /// Requests pass and responses are held back, so the broker cannot know whether a commit has happened.
    StallResponses,
}

/// A database that a broker takes for an external one, reached through a TCP proxy.
///
/// The database lives in another site's private PostgreSQL. A test starts a broker on [`Self::site`], and
/// begins and ends an outage with [`Self::set`].
pub struct ProxiedDatabase {
    /// The URL that leads through the proxy.
    pub url: String,
    mode: Arc<Mutex<ProxyMode>>,
    name: String,
    /// The site whose private PostgreSQL holds the database.
    host: Arc<Site>,
}

impl ProxiedDatabase {
    /// Creates an empty database in the PostgreSQL of the shared site.
    pub fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let host = Site::shared();
        let name = format!("outside{}", COUNT.fetch_add(1, Ordering::Relaxed));
        host.sql("postgres", &format!("CREATE DATABASE {name}"));
        Self::proxy_to(host, name)
    }

    /// Starts a proxy to the existing database `name` of `host`.
    pub fn proxy_to(host: Arc<Site>, name: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mode = Arc::new(Mutex::new(ProxyMode::Forward));
        listener.set_nonblocking(true).unwrap();
        let url = format!("postgres://coapost@{}/{name}", listener.local_addr().unwrap());
        let socket = host.path("data/postgres/.s.PGSQL.5432");
        let weak = Arc::downgrade(&mode);
        thread::spawn(move || {
            while weak.strong_count() > 0 {
                let Ok((client, _)) = listener.accept() else {
                    sleep_ms(2);
                    continue;
                };
                if let Ok(server) = UnixStream::connect(&socket) {
                    relay(&client, &server, &weak);
                }
            }
        });
        Self { url, mode, name, host }
    }

    /// Changes the mode of all connections, open and new. Bytes that were held back pass when the mode allows
    /// it.
    pub fn set(&self, mode: ProxyMode) {
        *self.mode.lock().unwrap() = mode;
    }

    /// Like [`Site::sql`]. The statement bypasses the proxy.
    pub fn sql(&self, statement: &str) -> Vec<String> {
        self.host.sql(&self.name, statement)
    }

    /// Returns a URL that bypasses the proxy, for commands that have to work during an outage.
    pub fn direct_url(&self) -> String {
        format!(
            "postgres://coapost@localhost/{}?host={}",
            self.name,
            self.host.path("data/postgres").display()
        )
    }

    /// Returns a new site that uses this database. Its broker is not started.
    pub fn site(&self) -> Site {
        let mut site = Site::new();
        site.database_url = Some(self.url.clone());
        site
    }
}

/// Starts one thread for each direction of a connection, which copies bytes as far as `mode` allows.
fn relay(client: &TcpStream, server: &UnixStream, mode: &Weak<Mutex<ProxyMode>>) {
    client.set_nonblocking(false).unwrap();
    client.set_nodelay(true).unwrap();
    client.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    server.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    for is_response in [false, true] {
        let client = client.try_clone().unwrap();
        let server = server.try_clone().unwrap();
        let mode = mode.clone();
        thread::spawn(move || {
            let current_mode = || mode.upgrade().map_or(ProxyMode::Reset, |mode| *mode.lock().unwrap());
            let (from, to): (&mut dyn Read, &mut dyn Write) =
                if is_response { (&mut &server, &mut &client) } else { (&mut &client, &mut &server) };
            let mut buffer = vec![0; 1 << 16];
            loop {
                let read = from.read(&mut buffer);
                while current_mode() == ProxyMode::Stall
                    || (is_response && current_mode() == ProxyMode::StallResponses)
                {
                    sleep_ms(5);
                }
                match read {
                    _ if current_mode() == ProxyMode::Reset => break,
                    Ok(size @ 1..) if to.write_all(&buffer[..size]).is_ok() => {}
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    _ => break,
                }
            }
            let _ = client.shutdown(Shutdown::Both);
            let _ = server.shutdown(Shutdown::Both);
        });
    }
}
