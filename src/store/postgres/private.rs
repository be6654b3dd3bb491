//! The private PostgreSQL, which lives in the data directory, listens only on a Unix socket, and runs while any
//! process uses it.
//!
//! Each such process holds a shared lock on the file `postgres.users`. It starts or stops the server only under the
//! control lock, an exclusive lock on `postgres.lock`. The kernel drops both when a process dies, so nothing is left
//! to clean up after a `kill -9`. "Cluster" has PostgreSQL's meaning here: the directory that `initdb` makes.

mod programs;

use std::{
    fs::{self, DirBuilder, File, OpenOptions},
    io::{self, Read, Seek},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown},
    path::{Path, PathBuf},
    process::{Child, Command},
    sync::Mutex,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, User},
};
use sqlx::{ConnectOptions, Connection, postgres::PgConnectOptions};
use tokio::{net::UnixStream, time::sleep};

use self::programs::Programs;
pub use self::programs::client_program;
use super::ownership::give_to_owner_of;

const ROLE: &str = "coapost";
const SOCKET: &str = ".s.PGSQL.5432";
/// How often a starting or stopping server is looked at.
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long a start, with its recovery after a crash, or a stop may take. After this time a start fails, and a stop no
/// longer waits for the server to exit.
const START_STOP_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a start is retried while the processes of a server that was killed are still exiting.
const RESTART_TIMEOUT: Duration = Duration::from_secs(10);
/// The log is emptied at a start once it is larger than this.
const MAX_LOG_BYTES: u64 = 1 << 20;
const SETTINGS: [&str; 6] = [
    "listen_addresses=",
    "port=5432",
    "log_checkpoints=off",
    // Statements and the details of errors can hold payloads.
    "log_min_error_statement=panic",
    "log_error_verbosity=terse",
    "logging_collector=off",
];

/// One process's use of the private server, from [`Self::join`] to [`Self::leave`].
pub struct PrivateServer {
    data_dir: PathBuf,
    /// The server's "home": the directory `postgres` in the data directory, which holds the cluster and the socket.
    home: File,
    /// The file `postgres.users`, on which this process holds a shared lock.
    users: File,
    /// The server, if this process started it, so that its exit can be collected.
    child: Mutex<Option<Child>>,
}

/// The process that listens on the server's socket.
struct Listener {
    /// The process id is `None` if the system does not report it, as for a process in another PID namespace.
    pid: Option<Pid>,
}

impl PrivateServer {
    /// Becomes a user of the server, which is set up and started if need be.
    pub async fn join(data_dir: &Path) -> anyhow::Result<Self> {
        let context = || format!("cannot use the data directory {}", data_dir.display());
        let _control = lock_control(data_dir).await.with_context(context)?;
        let users = open_data_file(data_dir, "postgres.users").with_context(context)?;
        users.lock_shared().with_context(context)?;
        let home = open_home(data_dir).with_context(context)?;
        let server = Self { data_dir: data_dir.to_owned(), home, users, child: Mutex::default() };
        server.start().await?;
        Ok(server)
    }

    pub fn options(&self) -> PgConnectOptions {
        let options = PgConnectOptions::new_without_pgpass().socket(self.home_path()).port(5432);
        options.username(ROLE).database("postgres").ssl_mode(sqlx::postgres::PgSslMode::Disable)
    }

    /// Prepares one of PostgreSQL's client programs to connect to this server. The program reaches the socket
    /// through the returned file, which has to stay open until the program has started.
    pub fn client(&self, name: &str) -> anyhow::Result<(Command, File)> {
        Ok(self.programs(self.cluster_version().as_deref())?.client(name, ROLE))
    }

    /// The major version of PostgreSQL that made the cluster, or `None` if there is no cluster yet.
    fn cluster_version(&self) -> Option<String> {
        let version = fs::read_to_string(self.home_path().join("data/PG_VERSION")).ok()?;
        Some(version.trim().to_owned())
    }

    fn programs(&self, version: Option<&str>) -> anyhow::Result<Programs> {
        Programs::find(version, &self.home, &self.data_dir.join("postgres"))
    }

    /// Starts the server again whenever it has stopped. A start that fails, as on a full disk, is tried again each
    /// second and logged once. This function never returns.
    pub async fn supervise(&self) {
        let mut failing = false;
        loop {
            sleep(Duration::from_secs(1)).await;
            if self.listener().await.is_none() {
                if !failing {
                    tracing::warn!("the private PostgreSQL has stopped; starting it again");
                }
                let _control = lock_control(&self.data_dir).await;
                let outcome = self.start().await;
                if !failing && let Err(error) = &outcome {
                    tracing::error!("{error:#}");
                }
                failing = outcome.is_err();
            }
        }
    }

    /// Stops using the server. The last user also stops the server, and waits until it has exited.
    pub async fn leave(&self) {
        let Ok(_control) = lock_control(&self.data_dir).await else { return };
        let is_last = self.users.unlock().is_ok() && self.users.try_lock().is_ok();
        // The process id comes from the socket's peer credentials, because `postmaster.pid` may be stale.
        if let Some(Listener { pid: Some(pid) }) = self.listener().await
            && is_last
            && kill(pid, Signal::SIGINT).is_ok()
        {
            let deadline = Instant::now() + START_STOP_TIMEOUT;
            while is_live_server(pid) && !self.reap_child() && Instant::now() < deadline {
                sleep(POLL_INTERVAL).await;
            }
            self.reap_child();
        }
        let _ = self.users.unlock();
    }

    /// Returns a short path to the directory `home`. The real path may be too long for a Unix socket, or lead through
    /// directories that the server's user may not enter.
    fn home_path(&self) -> PathBuf {
        programs::path_of(&self.home, &self.data_dir.join("postgres"))
    }

    /// Returns `None` if nothing listens on the socket.
    async fn listener(&self) -> Option<Listener> {
        let stream = UnixStream::connect(self.home_path().join(SOCKET)).await.ok()?;
        let pid = stream.peer_cred().ok().and_then(|peer| peer.pid());
        Some(Listener { pid: pid.filter(|pid| *pid > 1).map(Pid::from_raw) })
    }

    /// Collects the exit status of the server that this process started. Returns whether this call has done so.
    fn reap_child(&self) -> bool {
        let Ok(mut child) = self.child.lock() else { return false };
        child.take_if(|child| !matches!(child.try_wait(), Ok(None))).is_some()
    }

    /// Starts the server unless it runs, and returns when it takes connections. The caller holds the control lock.
    async fn start(&self) -> anyhow::Result<()> {
        self.reap_child();
        let began = Instant::now();
        let mut starting = false;
        loop {
            if self.listener().await.is_some() {
                match self.options().connect().await {
                    Ok(connection) => return Ok(connection.close().await?),
                    Err(error) if began.elapsed() > START_STOP_TIMEOUT || !is_transient(&error) => {
                        return Err(error).context("the private PostgreSQL takes no connection");
                    }
                    Err(_) => {}
                }
            } else if !starting {
                self.spawn()?;
                starting = true;
            } else if self.reap_child() || began.elapsed() > START_STOP_TIMEOUT {
                let log_tail = self.log_tail();
                // PostgreSQL exits with the same status for every failure, so only its log tells that an earlier
                // server still holds the lock file or the shared memory.
                let is_blocked = log_tail.contains("already exists") || log_tail.contains("still in use");
                if !is_blocked || began.elapsed() > RESTART_TIMEOUT {
                    bail!(
                        "the private PostgreSQL did not start; postgres.log in the data directory ends with:\n{log_tail}"
                    );
                }
                starting = false;
                sleep(20 * POLL_INTERVAL).await;
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Runs `postgres`, after `initdb` if there is no cluster yet.
    fn spawn(&self) -> anyhow::Result<()> {
        let home = self.home_path();
        let version = self.cluster_version();
        let programs = self.programs(version.as_deref())?;
        if version.is_none() {
            // `initdb` writes to `data.new`, which is renamed only once it is complete, so that an interrupted run
            // leaves no partial cluster in `data`.
            let _ = fs::remove_dir_all(home.join("data.new"));
            programs.initdb("data.new", ROLE)?;
            fs::rename(home.join("data.new"), home.join("data"))
                .context("cannot put the new PostgreSQL cluster in place")?;
            self.home.sync_all()?;
        }
        // Stale lock files are removed here, because PostgreSQL would take a zombie, or an unrelated process that has
        // reused the id, for a running server.
        for lock in [home.join("data/postmaster.pid"), home.join(format!("{SOCKET}.lock"))] {
            let pid = fs::read_to_string(&lock).ok().and_then(|text| text.lines().next()?.parse().ok());
            if !pid.is_some_and(|pid| is_live_server(Pid::from_raw(pid))) {
                let _ = fs::remove_file(lock);
            }
        }
        let log = open_data_file(&self.data_dir, "postgres.log")?;
        if log.metadata()?.len() > MAX_LOG_BYTES {
            log.set_len(0)?;
        }
        let child = programs.postgres("data", &SETTINGS, log)?;
        if let Ok(mut slot) = self.child.lock() {
            *slot = Some(child);
        }
        Ok(())
    }

    /// Returns the last three lines of the server's log.
    fn log_tail(&self) -> String {
        let mut tail = Vec::new();
        if let Ok(mut log) = File::open(self.data_dir.join("postgres.log")) {
            let _ = log.seek(io::SeekFrom::End(-2048));
            let _ = log.read_to_end(&mut tail);
        }
        let tail = String::from_utf8_lossy(&tail);
        let lines: Vec<&str> = tail.lines().collect();
        lines.rchunks(3).next().unwrap_or_default().join("\n")
    }
}

/// Tells whether a connection failed only because the server is starting up, recovering or shutting down.
fn is_transient(error: &sqlx::Error) -> bool {
    error.as_database_error().is_none_or(|error| error.code().is_some_and(|code| code.starts_with("57P")))
}

/// Tells whether the process is a PostgreSQL server and no zombie. Without `/proc`, any live process counts.
fn is_live_server(pid: Pid) -> bool {
    match fs::read_to_string(format!("/proc/{pid}/stat")) {
        Ok(stat) => stat.split_once("(postgres) ").is_some_and(|(_, state)| !state.starts_with('Z')),
        Err(_) => !cfg!(target_os = "linux") && kill(pid, None).is_ok(),
    }
}

/// Waits for the control lock, which is held until the returned file is dropped.
async fn lock_control(data_dir: &Path) -> io::Result<File> {
    let file = open_data_file(data_dir, "postgres.lock")?;
    tokio::task::spawn_blocking(move || file.lock().map(|()| file)).await?
}

/// Opens or creates a file in the data directory for appending. It follows no symbolic link, since root may be
/// opening it in another user's directory.
fn open_data_file(data_dir: &Path, name: &str) -> io::Result<File> {
    let mut options = OpenOptions::new();
    let file = options
        .append(true)
        .create(true)
        .mode(0o600)
        .custom_flags(nix::libc::O_NOFOLLOW)
        .open(data_dir.join(name))?;
    give_to_owner_of(data_dir, &file)?;
    Ok(file)
}

/// Opens or creates the server's home, the directory `postgres`. The server runs as that directory's owner, who must
/// not be root. So if root owns it, it is given to the data directory's owner, or else to an unprivileged user.
fn open_home(data_dir: &Path) -> anyhow::Result<File> {
    let path = data_dir.join("postgres");
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    let home = OpenOptions::new()
        .read(true)
        .custom_flags(nix::libc::O_NOFOLLOW | nix::libc::O_DIRECTORY)
        .open(&path)?;
    if home.metadata()?.uid() == 0 {
        give_to_owner_of(data_dir, &home)?;
    }
    if home.metadata()?.uid() == 0 {
        let user = ["coapost", "postgres", "nobody"]
            .into_iter()
            .find_map(|name| User::from_name(name).ok().flatten());
        let user = user
            .context("PostgreSQL does not run as root, and there is no user coapost, postgres or nobody")?;
        fchown(&home, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    }
    Ok(home)
}
