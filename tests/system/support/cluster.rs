//! NATS servers on loopback, and further brokers on the database of a [`Site`].
//!
//! A test builds a cluster by giving [`Nats::flag`] to [`Site::running`] for the first node, and to
//! [`Site::add_node`] for each further one.

use std::{net::SocketAddr, os::unix::fs::symlink, path::Path, process::Command, sync::Arc};

use super::{Device, Process, Site, Tenant, eventually};

/// A running `nats-server`. Dropping this kills the server.
pub struct Nats {
    pub process: Process,
    /// Where clients connect.
    pub address: SocketAddr,
}

impl Nats {
    /// Starts a server on a free port.
    pub fn new() -> Self {
        Self::start("-p -1")
    }

    /// Returns the path of `nats-server`, which Debian installs outside an ordinary user's PATH.
    pub fn program() -> &'static str {
        Some("/usr/sbin/nats-server").filter(|path| Path::new(path).exists()).unwrap_or("nats-server")
    }

    /// Starts a server with `flags`, and waits until it is ready. NATS takes the port -1 for any free port.
    pub fn start(flags: &str) -> Self {
        let process =
            Process::start(Command::new(Self::program()).args(["-a", "127.0.0.1"]).args(flags.split(' ')));
        process.expect("Server is ready");
        Self { address: logged_address(&process, "Listening for client connections on "), process }
    }

    /// Starts `count` servers with HTTP monitors, and waits until each has a route to all the others.
    pub fn cluster(count: usize) -> Vec<Self> {
        let mut servers: Vec<Self> = vec![];
        for _ in 0..count {
            let routes = servers.first().map(|first| {
                format!(" --routes nats://{}", logged_address(&first.process, "route connections on "))
            });
            servers.push(Self::start(&format!(
                "-p -1 -m -1 --cluster_name test --cluster nats://127.0.0.1:-1{}",
                routes.unwrap_or_default()
            )));
        }
        eventually("the servers are joined", || {
            servers
                .iter()
                .all(|server| server.monitor("routez")["num_routes"].as_u64() >= Some(count as u64 - 1))
        });
        servers
    }

    /// Fetches a page of the server's HTTP monitor, such as `routez`.
    pub fn monitor(&self, page: &str) -> serde_json::Value {
        use std::io::{Read, Write};
        let mut stream =
            std::net::TcpStream::connect(logged_address(&self.process, "http monitor on ")).unwrap();
        let mut answer = String::new();
        write!(stream, "GET /{page} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    /// Returns the flag that connects `coapost serve` to this server.
    pub fn flag(&self) -> String {
        format!("--nats nats://{}", self.address)
    }
}

/// Returns the address that follows `prefix` in the server's log.
fn logged_address(process: &Process, prefix: &str) -> SocketAddr {
    process.stderr().lines().find_map(|line| line.split_once(prefix)?.1.parse().ok()).unwrap()
}

impl Site {
    /// Returns a new site that shares this one's data directory, and so its database. Its broker is not
    /// started.
    pub fn sibling_site(&self) -> Self {
        let mut site = Self::new();
        site.binary.clone_from(&self.binary);
        site.directories.extend(self.directories.iter().cloned());
        symlink(self.path("data"), site.path("data")).unwrap();
        site
    }

    /// Starts a further broker on this site's database.
    pub fn add_node(&self, flags: &str) -> Arc<Self> {
        let site = self.sibling_site();
        site.start(flags);
        Arc::new(site)
    }
}

impl Tenant {
    /// Like [`Tenant::device`], but connects to `node`.
    pub fn device_at(&self, node: &Site, name: &str) -> Device {
        self.enroll(name, &format!("--role {name}")).via(node.address()).connect()
    }
}
