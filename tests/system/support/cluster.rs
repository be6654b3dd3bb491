//! NATS servers on loopback, and brokers that share one private PostgreSQL.

use std::{net::SocketAddr, os::unix::fs::symlink, path::Path, process::Command, sync::Arc};

use super::{Device, Process, Site, Tenant, eventually};

/// It is killed when it is dropped.
pub struct Nats {
    pub process: Process,
    pub address: SocketAddr,
}

impl Nats {
    pub fn new() -> Self {
        Self::start("-p -1")
    }

    /// Debian has it outside an ordinary user's PATH.
    pub fn program() -> &'static str {
        Some("/usr/sbin/nats-server").filter(|path| Path::new(path).exists()).unwrap_or("nats-server")
    }

    pub fn start(flags: &str) -> Self {
        let process =
            Process::start(Command::new(Self::program()).args(["-a", "127.0.0.1"]).args(flags.split(' ')));
        process.expect("Server is ready");
        Self { address: logged_address(&process, "Listening for client connections on "), process }
    }

    /// Servers that have all found each other. Each has its HTTP monitor.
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

    pub fn monitor(&self, page: &str) -> serde_json::Value {
        use std::io::{Read, Write};
        let mut stream =
            std::net::TcpStream::connect(logged_address(&self.process, "http monitor on ")).unwrap();
        let mut answer = String::new();
        write!(stream, "GET /{page} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    pub fn flag(&self) -> String {
        format!("--nats nats://{}", self.address)
    }
}

fn logged_address(process: &Process, prefix: &str) -> SocketAddr {
    process.stderr().lines().find_map(|line| line.split_once(prefix)?.1.parse().ok()).unwrap()
}

impl Site {
    /// Another site with this one's data directory, and no broker yet.
    pub fn sibling_site(&self) -> Self {
        let mut site = Self::new();
        site.binary.clone_from(&self.binary);
        site.directories.extend(self.directories.iter().cloned());
        symlink(self.path("data"), site.path("data")).unwrap();
        site
    }

    /// A further running broker on this one's database.
    pub fn add_node(&self, flags: &str) -> Arc<Self> {
        let site = self.sibling_site();
        site.start(flags);
        Arc::new(site)
    }
}

impl Tenant {
    /// A new device, connected to that node.
    pub fn device_at(&self, node: &Site, name: &str) -> Device {
        self.enroll(name, &format!("--role {name}")).via(node.address()).connect()
    }
}
