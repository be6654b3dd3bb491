//! A proxy on loopback that stands between the broker and PostgreSQL, and injects network faults.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    os::unix::net::UnixStream,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::Duration,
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
