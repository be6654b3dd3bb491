//! The private PostgreSQL: inside the data directory, on a Unix socket only, running while anyone uses it.
//!
//! Each user holds a shared lock on one file, and starts or stops the server under an exclusive lock on
//! another. The kernel drops both when a process dies, so nothing is left to clean up after a `kill -9`.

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
    unistd::{Pid, User, geteuid},
};
use sqlx::{ConnectOptions, Connection, postgres::PgConnectOptions};
use tokio::{net::UnixStream, time::sleep};

use self::programs::Programs;
pub use self::programs::client_program;

const ROLE: &str = "coapost";
const SOCKET: &str = ".s.PGSQL.5432";
const POLL: Duration = Duration::from_millis(10);
/// How long a start, with its recovery after a crash, or a stop may take.
const PATIENCE: Duration = Duration::from_secs(300);
/// How long the processes of a server that was killed get to go away.
const LINGERING: Duration = Duration::from_secs(10);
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

pub struct PrivateServer {
    data_dir: PathBuf,
    /// `postgres` in the data directory. It holds the cluster and the socket.
    home: File,
    users: File,
    /// The server, if this process started it, so that its exit can be collected.
    child: Mutex<Option<Child>>,
}

impl PrivateServer {
    /// Becomes a user of the server, which is set up and started if need be.
    pub async fn join(data_dir: &Path) -> anyhow::Result<Self> {
        let cannot = || format!("cannot use the data directory {}", data_dir.display());
        let _control = take_control(data_dir).await.with_context(cannot)?;
        let users = open_own(data_dir, "postgres.users").with_context(cannot)?;
        users.lock_shared().with_context(cannot)?;
        let home = open_home(data_dir).with_context(cannot)?;
        let server = Self { data_dir: data_dir.to_owned(), home, users, child: Mutex::default() };
        server.start().await?;
        Ok(server)
    }

    pub fn options(&self) -> PgConnectOptions {
        let options = PgConnectOptions::new_without_pgpass().socket(self.home_path()).port(5432);
        options.username(ROLE).database("postgres").ssl_mode(sqlx::postgres::PgSslMode::Disable)
    }

    /// One of PostgreSQL's client programs, aimed at this server. The file has to stay open until it has started.
    pub fn client(&self, name: &str) -> anyhow::Result<(Command, File)> {
        Ok(self.programs()?.0.client(name, ROLE))
    }

    /// Those that fit the cluster, and whether there is one yet.
    fn programs(&self) -> anyhow::Result<(Programs, bool)> {
        let version = fs::read_to_string(self.home_path().join("data/PG_VERSION")).ok();
        Ok((
            Programs::find(version.as_deref().map(str::trim), &self.home, &self.data_dir.join("postgres"))?,
            version.is_some(),
        ))
    }

    /// While the server does not start, as on a full disk, it is tried again each second and reported once.
    pub async fn supervise(&self) {
        let mut failing = false;
        loop {
            sleep(Duration::from_secs(1)).await;
            if self.listener().await.is_none() {
                if !failing {
                    tracing::warn!("the private PostgreSQL has stopped; starting it again");
                }
                let _control = take_control(&self.data_dir).await;
                let outcome = self.start().await;
                if let Some(error) = outcome.as_ref().err().filter(|_| !failing) {
                    tracing::error!("{error:#}");
                }
                failing = outcome.is_err();
            }
        }
    }

    /// Stops being a user. The last one stops the server and waits until it has.
    pub async fn leave(&self) {
        let Ok(_control) = take_control(&self.data_dir).await else { return };
        let last = self.users.unlock().is_ok() && self.users.try_lock().is_ok();
        // The socket names the server's process more surely than a file that may be stale.
        if let Some(Some(pid)) = self.listener().await.filter(|_| last)
            && kill(pid, Signal::SIGINT).is_ok()
        {
            let deadline = Instant::now() + PATIENCE;
            while is_live_server(pid) && !self.has_exited() && Instant::now() < deadline {
                sleep(POLL).await;
            }
            self.has_exited();
        }
        let _ = self.users.unlock();
    }

    /// A short path to the home, which works however long and however closed to others its real path is.
    fn home_path(&self) -> PathBuf {
        programs::path_of(&self.home, &self.data_dir.join("postgres"))
    }

    /// `None` if nothing listens on the socket, else the process that does, if it can be named.
    async fn listener(&self) -> Option<Option<Pid>> {
        let stream = UnixStream::connect(self.home_path().join(SOCKET)).await.ok()?;
        Some(stream.peer_cred().ok().and_then(|peer| peer.pid()).filter(|pid| *pid > 1).map(Pid::from_raw))
    }

    fn has_exited(&self) -> bool {
        self.child
            .lock()
            .is_ok_and(|mut child| child.take_if(|child| !matches!(child.try_wait(), Ok(None))).is_some())
    }

    /// Returns when the server takes connections. The caller has control.
    async fn start(&self) -> anyhow::Result<()> {
        self.has_exited();
        let (began, mut starting) = (Instant::now(), false);
        loop {
            if self.listener().await.is_some() {
                match self.options().connect().await {
                    Ok(connection) => return Ok(connection.close().await?),
                    Err(error) if began.elapsed() > PATIENCE || !is_transient(&error) => {
                        return Err(error).context("the private PostgreSQL takes no connection");
                    }
                    Err(_) => {}
                }
            } else if !starting {
                self.spawn()?;
                starting = true;
            } else if self.has_exited() || began.elapsed() > PATIENCE {
                let said = self.last_words();
                let in_the_way = said.contains("already exists") || said.contains("still in use");
                if !in_the_way || began.elapsed() > LINGERING {
                    bail!(
                        "the private PostgreSQL did not start; postgres.log in the data directory ends with:\n{said}"
                    );
                }
                starting = false;
                sleep(20 * POLL).await;
            }
            sleep(POLL).await;
        }
    }

    fn spawn(&self) -> anyhow::Result<()> {
        let home = self.home_path();
        let (programs, has_cluster) = self.programs()?;
        if !has_cluster {
            // The cluster gets its name only when it is whole.
            let _ = fs::remove_dir_all(home.join("data.new"));
            programs.initdb("data.new", ROLE)?;
            fs::rename(home.join("data.new"), home.join("data"))
                .context("cannot put the new PostgreSQL cluster in place")?;
            self.home.sync_all()?;
        }
        // PostgreSQL would take a zombie, or a stranger that now has the same id, for a running server.
        for lock in [home.join("data/postmaster.pid"), home.join(format!("{SOCKET}.lock"))] {
            let pid = fs::read_to_string(&lock).ok().and_then(|text| text.lines().next()?.parse().ok());
            if !pid.is_some_and(|pid| is_live_server(Pid::from_raw(pid))) {
                let _ = fs::remove_file(lock);
            }
        }
        let log = open_own(&self.data_dir, "postgres.log")?;
        if log.metadata()?.len() > MAX_LOG_BYTES {
            log.set_len(0)?;
        }
        let child = programs.postgres("data", &SETTINGS, log)?;
        self.child.lock().into_iter().zip([child]).for_each(|(mut slot, child)| *slot = Some(child));
        Ok(())
    }

    fn last_words(&self) -> String {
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

/// Whether the server is only starting up, recovering or shutting down.
fn is_transient(error: &sqlx::Error) -> bool {
    error.as_database_error().is_none_or(|error| error.code().is_some_and(|code| code.starts_with("57P")))
}

fn is_live_server(pid: Pid) -> bool {
    match fs::read_to_string(format!("/proc/{pid}/stat")) {
        Ok(stat) => stat.split_once("(postgres) ").is_some_and(|(_, state)| !state.starts_with('Z')),
        Err(_) => !cfg!(target_os = "linux") && kill(pid, None).is_ok(),
    }
}

async fn take_control(data_dir: &Path) -> io::Result<File> {
    let file = open_own(data_dir, "postgres.lock")?;
    tokio::task::spawn_blocking(move || file.lock().map(|()| file)).await?
}

fn open_own(data_dir: &Path, name: &str) -> io::Result<File> {
    let mut options = OpenOptions::new();
    let file = options
        .append(true)
        .create(true)
        .mode(0o600)
        .custom_flags(nix::libc::O_NOFOLLOW)
        .open(data_dir.join(name))?;
    give_to_owner_of(data_dir, &file).map(|()| file)
}

/// What root makes in a service user's directory must stay usable for that user.
pub fn give_to_owner_of(directory: &Path, file: &File) -> io::Result<()> {
    let owner = fs::metadata(directory)?;
    if geteuid().is_root() { fchown(file, Some(owner.uid()), Some(owner.gid())) } else { Ok(()) }
}

/// The server runs as the owner of its home, who is never root.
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
