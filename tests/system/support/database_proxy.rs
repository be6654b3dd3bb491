//! A proxy on loopback that stands between the broker and PostgreSQL, and injects faults and delay.

use std::{
    collections::HashMap,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    os::unix::net::UnixStream,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering},
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use super::{Site, sleep_ms};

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
    state: Arc<Mutex<ProxyState>>,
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
        let state = Arc::new(Mutex::new(ProxyState {
            mode: ProxyMode::Forward,
            round_trip_time: Duration::ZERO,
            round_trips: HashMap::new(),
        }));
        listener.set_nonblocking(true).unwrap();
        let url = format!("postgres://coapost@{}/{name}", listener.local_addr().unwrap());
        let socket = host.path("data/postgres/.s.PGSQL.5432");
        let weak = Arc::downgrade(&state);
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
        Self { url, state, name, host }
    }

    /// Changes the mode of all connections, open and new. Bytes that were held back pass when the mode allows
    /// it.
    pub fn set(&self, mode: ProxyMode) {
        self.state.lock().unwrap().mode = mode;
    }

    /// Sets the round-trip time to the database. Each direction of every connection is delayed by half of
    /// `milliseconds`.
    pub fn set_round_trip_time(&self, milliseconds: u64) {
        self.state.lock().unwrap().round_trip_time = Duration::from_millis(milliseconds);
    }

    /// Returns how many round trips the connections whose `application_name` starts with `prefix` have begun.
    pub fn round_trips(&self, prefix: &str) -> usize {
        let state = self.state.lock().unwrap();
        state.round_trips.iter().filter(|(name, _)| name.starts_with(prefix)).map(|(_, count)| count).sum()
    }

    /// Like [`Site::sql`]. The statement bypasses the proxy.
    pub fn sql(&self, statement: &str) -> Vec<String> {
        self.host.sql(&self.name, statement)
    }

    /// Makes PostgreSQL refuse every new connection to the database, and keep those that are open.
    pub fn refuse_new_connections(&self) {
        self.host.sql("postgres", &format!("ALTER DATABASE {} ALLOW_CONNECTIONS false", self.name));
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

/// What a test and the threads of its proxy share. The threads end when it is dropped.
struct ProxyState {
    mode: ProxyMode,
    round_trip_time: Duration,
    /// The round trips so far, by the `application_name` of their connection.
    round_trips: HashMap<String, usize>,
}

/// Bytes on their way through the proxy.
struct Chunk {
    bytes: Vec<u8>,
    due: Instant,
}

/// Starts the threads that copy a connection's bytes in both directions.
fn relay(client: &TcpStream, server: &UnixStream, state: &Weak<Mutex<ProxyState>>) {
    client.set_nonblocking(false).unwrap();
    client.set_nodelay(true).unwrap();
    for is_response in [false, true] {
        let (sender, chunks) = mpsc::channel();
        let source: Box<dyn Read + Send> = if is_response {
            Box::new(server.try_clone().unwrap())
        } else {
            Box::new(client.try_clone().unwrap())
        };
        let state_of_reader = state.clone();
        thread::spawn(move || read_chunks(source, &sender, is_response, &state_of_reader));

        let client = client.try_clone().unwrap();
        let server = server.try_clone().unwrap();
        let state = state.clone();
        thread::spawn(move || {
            let sink: &mut dyn Write = if is_response { &mut &client } else { &mut &server };
            write_chunks(sink, &chunks, is_response, &state);
            let _ = client.shutdown(Shutdown::Both);
            let _ = server.shutdown(Shutdown::Both);
        });
    }
}

fn read_chunks(
    mut source: impl Read,
    chunks: &Sender<Chunk>,
    is_response: bool,
    state: &Weak<Mutex<ProxyState>>,
) {
    let mut counter = RoundTripCounter::default();
    let mut buffer = vec![0; 1 << 16];
    while let Ok(size @ 1..) = source.read(&mut buffer)
        && let Some(state) = state.upgrade()
    {
        let bytes = buffer[..size].to_vec();
        let mut state = state.lock().unwrap();
        if !is_response {
            let count = counter.count(&bytes);
            *state.round_trips.entry(counter.application_name.clone()).or_default() += count;
        }
        let _ = chunks.send(Chunk { bytes, due: Instant::now() + state.round_trip_time / 2 });
    }
}

/// Passes each chunk on when it is due and the mode allows it. Returns when the connection is to be closed.
fn write_chunks(
    sink: &mut dyn Write,
    chunks: &Receiver<Chunk>,
    is_response: bool,
    state: &Weak<Mutex<ProxyState>>,
) {
    let mode = || state.upgrade().map_or(ProxyMode::Reset, |state| state.lock().unwrap().mode);
    loop {
        let received = chunks.recv_timeout(Duration::from_millis(20));
        if let Ok(chunk) = &received {
            thread::sleep(chunk.due.saturating_duration_since(Instant::now()));
        }
        while mode() == ProxyMode::Stall || (is_response && mode() == ProxyMode::StallResponses) {
            sleep_ms(5);
        }
        match received {
            _ if mode() == ProxyMode::Reset => return,
            Ok(chunk) if sink.write_all(&chunk.bytes).is_ok() => {}
            Err(RecvTimeoutError::Timeout) => {}
            _ => return,
        }
    }
}

/// Counts the messages after which a client waits for PostgreSQL: `Sync` and `Query`.
#[derive(Default)]
struct RoundTripCounter {
    /// This is empty until the startup message has been read.
    application_name: String,
    has_started: bool,
    /// The start of a message whose rest has not arrived.
    unread: Vec<u8>,
}

impl RoundTripCounter {
    /// Takes the client's next bytes, and returns how many `Sync` and `Query` messages end in them.
    fn count(&mut self, bytes: &[u8]) -> usize {
        self.unread.extend(bytes);
        let mut count = 0;
        loop {
            // The messages up to the startup message have no type byte before their length.
            let start = usize::from(self.has_started);
            let Some(length) = self.unread.get(start..start + 4) else { return count };
            let end = start + u32::from_be_bytes(length.try_into().unwrap()) as usize;
            if self.unread.len() < end {
                return count;
            }
            let message: Vec<u8> = self.unread.drain(..end).collect();
            if self.has_started {
                count += usize::from(matches!(message[0], b'S' | b'Q'));
            } else if message[4..].starts_with(&[0, 3]) {
                // The startup message has the protocol's version 3, and then names and values that end in NUL.
                self.has_started = true;
                let parameters = String::from_utf8_lossy(&message[8..]);
                let mut from_name = parameters.split('\0').skip_while(|text| *text != "application_name");
                self.application_name = from_name.nth(1).unwrap_or_default().into();
            }
        }
    }
}
