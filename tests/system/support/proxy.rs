//! Networks that misbehave, on loopback: one for datagrams, and one between the broker and its database.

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    ToBroker,
    ToDevice,
}

/// A NAT for one device. It stops when it is dropped.
pub struct Nat {
    pub address: SocketAddr,
    state: Arc<Mutex<NatState>>,
}

struct NatState {
    broker: SocketAddr,
    outside: UdpSocket,
    seen: Vec<(Direction, Vec<u8>)>,
}

fn polled_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

impl Nat {
    pub fn new(broker: SocketAddr) -> Self {
        Self::with_filter(broker, |_, datagram| vec![datagram])
    }

    /// `meddle` turns each datagram into those that are passed on.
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

    /// Forgets the mapping: the device's next datagram comes from a new port, and the old one is dead.
    pub fn rebind(&self) {
        self.state.lock().unwrap().outside = polled_socket();
    }

    /// Acts as a load balancer that has picked another broker.
    #[cfg(feature = "outside-clients")]
    pub fn redirect(&self, broker: SocketAddr) {
        let mut state = self.state.lock().unwrap();
        state.broker = broker;
        state.outside = polled_socket();
        // As a balancer does, it passes on only what that broker sends.
        state.outside.connect(broker).unwrap();
    }

    /// Sends a datagram from the device's outside address.
    pub fn inject(&self, datagram: &[u8]) {
        let state = self.state.lock().unwrap();
        state.outside.send_to(datagram, state.broker).unwrap();
    }

    /// Everything that has come in for `way`.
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

#[derive(Clone, Copy, PartialEq)]
pub enum ProxyMode {
    Forward,
    /// Connections are reset.
    Reset,
    /// Nothing passes, and nobody is told.
    Stall,
    /// Requests pass, and their answers are held back.
    StallResponses,
}

/// A database on TCP, which is another site's private server behind a line that can be cut.
pub struct ProxiedDatabase {
    pub url: String,
    mode: Arc<Mutex<ProxyMode>>,
    name: String,
    host: Arc<Site>,
}

impl ProxiedDatabase {
    pub fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let host = Site::shared();
        let name = format!("outside{}", COUNT.fetch_add(1, Ordering::Relaxed));
        host.sql("postgres", &format!("CREATE DATABASE {name}"));
        Self::proxy_to(host, name)
    }

    /// For a database that is there already.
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

    pub fn set(&self, mode: ProxyMode) {
        *self.mode.lock().unwrap() = mode;
    }

    pub fn sql(&self, statement: &str) -> Vec<String> {
        self.host.sql(&self.name, statement)
    }

    /// For commands that get through while the line is cut.
    pub fn direct_url(&self) -> String {
        format!(
            "postgres://coapost@localhost/{}?host={}",
            self.name,
            self.host.path("data/postgres").display()
        )
    }

    pub fn site(&self) -> Site {
        let mut site = Site::new();
        site.database_url = Some(self.url.clone());
        site
    }
}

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
