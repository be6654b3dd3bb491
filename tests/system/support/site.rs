//! An installation of coapost in a temporary directory, and the tenants in it.
//!
//! A test that only sends requests takes [`Tenant::open`], a new tenant on a broker that it shares with other
//! tests. A test that stops the broker, sets its flags or counts with its metrics takes
//! `Tenant::on(&Site::running(flags))`.

use std::{
    fs,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering},
    },
};

use nix::sys::signal::Signal;
use sqlx::{ConnectOptions, postgres::PgConnectOptions};
use tempfile::TempDir;

use super::{Device, Dial, Finished, Process, allow, run};

/// An installation of coapost: a temporary working directory with the data directory `data`, and at most one
/// broker.
///
/// [`Site::run`] runs a command of the binary there. [`Site::start`], [`Site::stop`] and [`Site::crash`]
/// control the broker. Dropping the site stops the broker, and checks that it has not panicked.
pub struct Site {
    /// The binary that runs the broker and all commands.
    pub binary: PathBuf,
    /// The URL of an external database, or `None` for the private one in the data directory.
    pub database_url: Option<String>,
    broker: Mutex<Option<Process>>,
    /// Where the broker listens. A restart keeps the CoAP and the Kafka address, so that clients find it
    /// again.
    addresses: Mutex<Addresses>,
    /// The site's own directory, and then those of the sites whose data directory it shares, to keep them
    /// alive.
    pub(super) directories: Vec<Arc<TempDir>>,
}

/// The addresses of a broker's listeners. Each has the port 0 until the broker has printed the real one.
#[derive(Clone, Copy)]
struct Addresses {
    coap: SocketAddr,
    admin: SocketAddr,
    kafka: SocketAddr,
}

impl Site {
    /// Returns an empty site. Its broker is not started.
    pub fn new() -> Self {
        let any_port = "127.0.0.1:0".parse().unwrap();
        Self {
            binary: env!("CARGO_BIN_EXE_coapost").into(),
            database_url: None,
            broker: Mutex::default(),
            addresses: Mutex::new(Addresses { coap: any_port, admin: any_port, kafka: any_port }),
            directories: vec![Arc::new(tempfile::tempdir().unwrap())],
        }
    }

    /// Returns a new site whose broker has been started with `flags`.
    pub fn running(flags: &str) -> Arc<Self> {
        let site = Self::new();
        site.start(flags);
        Arc::new(site)
    }

    /// Returns the running site that tests share. It has a Kafka listener, and lives while any test uses it.
    pub fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Site>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let site = shared.upgrade().unwrap_or_else(|| Self::running("KAFKA"));
        *shared = Arc::downgrade(&site);
        site
    }

    /// Returns the path of `name` in the site's directory.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directories[0].path().join(name)
    }

    /// Writes a file in the site's directory, and creates its parent directories.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Returns a command that runs `program` in the site's directory, with the site's settings in its
    /// environment in place of the user's.
    pub fn program(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        for (name, _) in std::env::vars() {
            if name.starts_with("COAPOST_") && name != "COAPOST_POSTGRES_BIN" {
                command.env_remove(name);
            }
        }
        command.current_dir(self.path("")).env("COAPOST_DATA_DIR", self.path("data"));
        if let Some(url) = &self.database_url {
            command.env("COAPOST_DATABASE_URL", url);
        }
        command
    }

    /// Returns a command that runs coapost with the arguments in `line`, which is split as a shell would
    /// split it.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(&self.binary);
        command.args(shlex::split(line).unwrap());
        command
    }

    /// Runs [`Site::command`] to its end.
    pub fn run(&self, line: &str) -> Finished {
        run(&mut self.command(line))
    }

    /// Starts the broker, and waits until it listens. The word `KAFKA` in `flags` opens the Kafka listener.
    pub fn start(&self, flags: &str) {
        let flags = flags.replace("KAFKA", &format!("--kafka-listen {}", self.kafka()));
        let listen =
            if flags.contains("--listen") { String::new() } else { format!("--listen {}", self.address()) };
        let broker =
            Process::start(&mut self.command(&format!("serve {listen} --admin-listen 127.0.0.1:0 {flags}")));
        broker.expect("listening on coaps://");
        let printed =
            |prefix: &str| broker.stdout().lines().find_map(|line| line.strip_prefix(prefix)?.parse().ok());
        let before = *self.addresses.lock().unwrap();
        *self.addresses.lock().unwrap() = Addresses {
            coap: printed("listening on coaps://").unwrap_or(before.coap),
            admin: printed("admin listener on http://").unwrap_or(before.admin),
            kafka: printed("Kafka listener on ssl://").unwrap_or(before.kafka),
        };
        *self.broker.lock().unwrap() = Some(broker);
    }

    /// Calls `action` with the broker's process, for example to send it a signal.
    pub fn broker<T>(&self, action: impl FnOnce(&mut Process) -> T) -> T {
        action(self.broker.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).as_mut().unwrap())
    }

    /// Sends `signal` to the broker, and waits for its end.
    pub fn end(&self, signal: Signal) -> Finished {
        let mut broker = self.broker.lock().unwrap().take().unwrap();
        if broker.is_running() {
            broker.signal(signal);
        }
        broker.finish()
    }

    /// Stops the broker cleanly, and checks that it exits with 0.
    pub fn stop(&self) {
        self.end(Signal::SIGTERM).ok();
    }

    /// Kills the broker with SIGKILL. The private PostgreSQL stays up.
    pub fn crash(&self) {
        assert_eq!(self.end(Signal::SIGKILL).code, None);
    }

    /// Returns the address of the CoAP listener.
    pub fn address(&self) -> SocketAddr {
        self.addresses.lock().unwrap().coap
    }

    /// Returns the address of the Kafka listener.
    pub fn kafka(&self) -> SocketAddr {
        self.addresses.lock().unwrap().kafka
    }

    /// Returns all that the running broker has logged.
    pub fn log(&self) -> String {
        self.broker(|broker| broker.stderr())
    }

    /// Waits until one line of the broker's log contains all of `parts`.
    #[track_caller]
    pub fn expect_log(&self, parts: &[&str]) {
        super::eventually(&parts.join(" + "), || {
            self.log().lines().any(|line| parts.iter().all(|part| line.contains(part)))
        });
    }

    /// Sends a request to the admin listener.
    pub fn http(&self, method: &str, path: &str) -> HttpResponse {
        let mut stream = TcpStream::connect(self.addresses.lock().unwrap().admin).unwrap();
        let mut answer = String::new();
        write!(stream, "{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        let status = answer.split(' ').nth(1).unwrap().parse().unwrap();
        let (_head, body) = answer.split_once("\r\n\r\n").unwrap();
        HttpResponse { status, body: body.into() }
    }

    /// Returns the value of a metric. `name` includes the labels, and leaves out the prefix `coapost_`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let prefix = format!("coapost_{name} ");
        let text = self.http("GET", "/metrics").body;
        text.lines()
            .find_map(|line| line.strip_prefix(&prefix)?.parse().ok())
            .unwrap_or_else(|| panic!("no {name} in {text}"))
    }

    /// Runs SQL on the private server, which must be running, and returns the first column as text.
    pub fn sql(&self, database: &str, statement: &str) -> Vec<String> {
        let options = PgConnectOptions::new_without_pgpass()
            .socket(self.path("data/postgres"))
            .port(5432)
            .username("coapost");
        #[allow(clippy::disallowed_methods, reason = "a test may run any SQL")]
        let query = sqlx::query_scalar(sqlx::AssertSqlSafe(statement.to_owned()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            query.fetch_all(&mut options.database(database).connect().await.unwrap()).await.unwrap()
        })
    }
}

/// A response of the admin listener.
pub struct HttpResponse {
    pub status: u16,
    pub body: String,
}

impl Drop for Site {
    fn drop(&mut self) {
        if let Some(mut broker) =
            self.broker.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner()).take()
            && !std::thread::panicking()
            && broker.is_running()
        {
            broker.signal(Signal::SIGTERM);
            let Finished { stderr, .. } = broker.finish();
            assert!(!stderr.contains("panicked"), "{stderr}");
        }
        // After a crash the private PostgreSQL is still running. Any command stops it on exit, even one that
        // fails.
        if self.path("data/postgres/data/postmaster.pid").exists() {
            let _ = self.command("tenant set nobody --publish-rate 1").output();
        }
    }
}

/// A tenant that belongs to one test, which keeps that test apart from the others on the same broker.
///
/// The constructors give it a unique name, no publish rate limit per device, and a policy that allows
/// everything on `#`. Its files, such as identity directories, are in the site's subdirectory of that name,
/// written `TENANT`.
pub struct Tenant {
    pub site: Arc<Site>,
    pub name: String,
}

impl Tenant {
    /// Adds a tenant to the shared site.
    pub fn open() -> Self {
        Self::on(&Site::shared())
    }

    /// Adds a tenant to `site`.
    pub fn on(site: &Arc<Site>) -> Self {
        Self::with(site, "")
    }

    /// Adds a tenant to `site`, and passes `flags` to `tenant add`.
    pub fn with(site: &Arc<Site>, flags: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let tenant =
            Self { site: site.clone(), name: format!("tenant{}", COUNT.fetch_add(1, Ordering::Relaxed)) };
        tenant.run(&format!("tenant add TENANT {flags}")).ok();
        tenant.run("tenant set TENANT --publish-rate 0").ok();
        tenant.apply_policy(&allow("any", "all", "#"));
        tenant
    }

    /// Like [`Site::command`]. In `line`, `TENANT` stands for the tenant's name, and `URL` for the broker's
    /// URL.
    pub fn command(&self, line: &str) -> Command {
        self.site.command(
            &line.replace("TENANT", &self.name).replace("URL", &format!("coaps://{}", self.site.address())),
        )
    }

    /// Runs [`Tenant::command`] to its end.
    pub fn run(&self, line: &str) -> Finished {
        run(&mut self.command(line))
    }

    /// Replaces the tenant's policy. Open sessions see it a moment later, or after
    /// [`Tenant::wait_for_changes`].
    pub fn apply_policy(&self, policy: &str) {
        self.site.write(&format!("{}/policy.toml", self.name), policy);
        self.run("policy apply TENANT TENANT/policy.toml").ok();
    }

    /// Writes the file `TENANT/name`.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        self.site.write(&format!("{}/{name}", self.name), content);
    }

    /// Enrols a device, with `flags` for `device add`. Its identity directory is `TENANT/name`.
    pub fn enroll(&self, name: &str, flags: &str) -> Dial {
        self.run(&format!("device add TENANT {name} --out TENANT/{name} {flags}")).ok();
        self.dial(name)
    }

    /// Returns the settings for connecting to the broker with the identity directory `TENANT/name`.
    pub fn dial(&self, name: &str) -> Dial {
        Dial::new(self.site.path(&self.name).join(name), self.site.address())
    }

    /// Enrols a device whose role is its own name, and connects it.
    pub fn device(&self, name: &str) -> Device {
        self.enroll(name, &format!("--role {name}")).connect()
    }

    /// Runs `stream add TENANT` with the arguments in `line`, and waits until the broker knows the stream.
    pub fn add_stream(&self, line: &str) {
        self.run(&format!("stream add TENANT {line}")).ok();
        self.wait_for_changes();
    }

    /// Waits until the broker has applied every change to the tenant's settings, policy, CAs and streams. One handshake
    /// is enough for that, because the broker applies those changes before it admits a session of the tenant.
    pub fn wait_for_changes(&self) {
        if !self.site.path(&self.name).join("witness").exists() {
            self.enroll("witness", "--psk");
        }
        self.dial("witness").connect().close();
    }
}
