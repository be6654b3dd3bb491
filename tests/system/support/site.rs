//! An installation of coapost in a temporary directory, and tenants in it.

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

pub struct Site {
    pub binary: PathBuf,
    pub database_url: Option<String>,
    broker: Mutex<Option<Process>>,
    /// Of the broker, its admin listener and its Kafka listener. A restart keeps the first and the last.
    addresses: Mutex<Addresses>,
    /// Its own, and then those that it has a link to.
    pub(super) directories: Vec<Arc<TempDir>>,
}

#[derive(Clone, Copy)]
struct Addresses {
    coap: SocketAddr,
    admin: SocketAddr,
    kafka: SocketAddr,
}

impl Site {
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

    /// A site of its own, with a running broker.
    pub fn running(flags: &str) -> Arc<Self> {
        let site = Self::new();
        site.start(flags);
        Arc::new(site)
    }

    /// A running broker that tests share for as long as any of them uses it.
    pub fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Site>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let site = shared.upgrade().unwrap_or_else(|| Self::running("KAFKA"));
        *shared = Arc::downgrade(&site);
        site
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directories[0].path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// `program` in the site's directory, with the site's settings in its environment.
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

    /// `line` is split as a shell would.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(&self.binary);
        command.args(shlex::split(line).unwrap());
        command
    }

    pub fn run(&self, line: &str) -> Finished {
        run(&mut self.command(line))
    }

    /// `KAFKA` in `flags` opens that listener.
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

    pub fn broker<T>(&self, action: impl FnOnce(&mut Process) -> T) -> T {
        action(self.broker.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).as_mut().unwrap())
    }

    pub fn end(&self, signal: Signal) -> Finished {
        let mut broker = self.broker.lock().unwrap().take().unwrap();
        if broker.is_running() {
            broker.signal(signal);
        }
        broker.finish()
    }

    pub fn stop(&self) {
        self.end(Signal::SIGTERM).ok();
    }

    pub fn crash(&self) {
        assert_eq!(self.end(Signal::SIGKILL).code, None);
    }

    pub fn address(&self) -> SocketAddr {
        self.addresses.lock().unwrap().coap
    }

    pub fn kafka(&self) -> SocketAddr {
        self.addresses.lock().unwrap().kafka
    }

    pub fn log(&self) -> String {
        self.broker(|broker| broker.stderr())
    }

    #[track_caller]
    pub fn expect_log(&self, parts: &[&str]) {
        super::eventually(&parts.join(" + "), || {
            self.log().lines().any(|line| parts.iter().all(|part| line.contains(part)))
        });
    }

    /// The status and the body of an answer from the admin listener.
    pub fn http(&self, method: &str, path: &str) -> HttpResponse {
        let mut stream = TcpStream::connect(self.addresses.lock().unwrap().admin).unwrap();
        let mut answer = String::new();
        write!(stream, "{method} {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        let status = answer.split(' ').nth(1).unwrap().parse().unwrap();
        let (_head, body) = answer.split_once("\r\n\r\n").unwrap();
        HttpResponse { status, body: body.into() }
    }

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
        let query = sqlx::query_scalar(sqlx::AssertSqlSafe(statement.to_owned()));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            query.fetch_all(&mut options.database(database).connect().await.unwrap()).await.unwrap()
        })
    }
}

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
        // After a crash the private server is still there. Any command stops it on its way out.
        if self.path("data/postgres/data/postmaster.pid").exists() {
            let _ = self.command("tenant set nobody --publish-rate 1").output();
        }
    }
}

/// A tenant of its own for one test, with no rate limit.
pub struct Tenant {
    pub site: Arc<Site>,
    pub name: String,
}

impl Tenant {
    /// On the shared broker, with a policy that allows everything.
    pub fn open() -> Self {
        Self::on(&Site::shared())
    }

    pub fn on(site: &Arc<Site>) -> Self {
        Self::with(site, "")
    }

    /// `flags` are those of `tenant add`.
    pub fn with(site: &Arc<Site>, flags: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let tenant =
            Self { site: site.clone(), name: format!("tenant{}", COUNT.fetch_add(1, Ordering::Relaxed)) };
        tenant.run(&format!("tenant add TENANT {flags}")).ok();
        tenant.run("tenant set TENANT --publish-rate 0").ok();
        tenant.apply_policy(&allow("any", "all", "#"));
        tenant
    }

    /// In `line`, `TENANT` stands for the tenant's name and `URL` for the broker's.
    pub fn command(&self, line: &str) -> Command {
        self.site.command(
            &line.replace("TENANT", &self.name).replace("URL", &format!("coaps://{}", self.site.address())),
        )
    }

    pub fn run(&self, line: &str) -> Finished {
        run(&mut self.command(line))
    }

    pub fn apply_policy(&self, policy: &str) {
        self.site.write(&format!("{}/policy.toml", self.name), policy);
        self.run("policy apply TENANT TENANT/policy.toml").ok();
    }

    /// A file in the tenant's directory, `TENANT/name`.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        self.site.write(&format!("{}/{name}", self.name), content);
    }

    /// Enrols a device, whose identity is then in `TENANT/NAME`.
    pub fn enroll(&self, name: &str, flags: &str) -> Dial {
        self.run(&format!("device add TENANT {name} --out TENANT/{name} {flags}")).ok();
        self.dial(name)
    }

    pub fn dial(&self, name: &str) -> Dial {
        Dial::new(self.site.path(&self.name).join(name), self.site.address())
    }

    /// A new, connected device with the role of its own name.
    pub fn device(&self, name: &str) -> Device {
        self.enroll(name, &format!("--role {name}")).connect()
    }

    /// `line` is what follows `stream add TENANT`. It returns when the broker knows the stream.
    pub fn add_stream(&self, line: &str) {
        self.run(&format!("stream add TENANT {line}")).ok();
        self.wait_for_changes();
    }

    /// Returns once every change made so far is in force: a broker catches up before it admits anyone.
    pub fn wait_for_changes(&self) {
        if !self.site.path(&self.name).join("witness").exists() {
            self.enroll("witness", "--psk");
        }
        self.dial("witness").connect().close();
    }
}
