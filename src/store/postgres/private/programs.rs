//! Finds PostgreSQL's programs, and runs them as the owner of the private server's "home", which is the directory
//! `postgres` in the data directory.

use std::{
    env,
    fs::{self, File},
    os::{
        fd::AsRawFd,
        unix::{fs::MetadataExt, process::CommandExt},
    },
    path::{self, Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, ensure};
use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    unistd::geteuid,
};

/// The environment variable that names the one directory to take the programs from.
const OVERRIDE: &str = "COAPOST_POSTGRES_BIN";
/// Where packages put the programs: a directory, and how the name of each version's entry in it begins.
const INSTALL_DIRECTORIES: [(&str, &str); 5] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/lib", "postgresql"),
    ("/opt/homebrew/opt", "postgresql@"),
    ("/usr/local/opt", "postgresql@"),
];

/// The programs of one installed version of PostgreSQL, for one private server.
pub struct Programs {
    directory: PathBuf,
    /// The server's home. The programs inherit this descriptor, and reach their files through it.
    home: File,
    home_path: PathBuf,
}

impl Programs {
    /// Finds the programs of the major `version`, or the newest without one. `real_path` is the path of `home`.
    pub fn find(version: Option<&str>, home: &File, real_path: &Path) -> anyhow::Result<Self> {
        let fits = |directory: &PathBuf| {
            directory.join("initdb").is_file()
                && version.is_none_or(|major| major_version(directory).as_deref() == Some(major))
        };
        let directory = candidates().into_iter().find(fits).with_context(|| {
            let (needed, suffix) = version.map(|major| (format!(" {major}"), format!("-{major}"))).unwrap_or_default();
            format!(
                "the server programs of PostgreSQL{needed} are not installed. Install them with \
                 `sudo apt-get install postgresql{suffix}` (Debian, Ubuntu) or `sudo dnf install postgresql-server` \
                 (Fedora), set {OVERRIDE} to their directory, or name a database with --database-url"
            )
        })?;
        let home = home.try_clone()?;
        fcntl(&home, FcntlArg::F_SETFD(FdFlag::empty()))?;
        Ok(Self {
            directory: path::absolute(directory)?,
            home_path: path_of(&home, &path::absolute(real_path)?),
            home,
        })
    }

    /// Creates the directory `cluster` in the home, with `role` as its superuser.
    pub fn initdb(&self, cluster: &str, role: &str) -> anyhow::Result<()> {
        let mut command = self.command("initdb")?;
        command.args([
            "--auth-local=trust",
            "--auth-host=reject",
            "--encoding=UTF8",
            "--locale=C",
            "--username",
            role,
        ]);
        let output =
            command.arg("-D").arg(self.home_path.join(cluster)).output().context("cannot run initdb")?;
        ensure!(
            output.status.success(),
            "initdb failed:\n{}",
            String::from_utf8_lossy(&output.stderr).trim()
        );
        Ok(())
    }

    /// Starts the server on the directory `cluster` in the home, with its socket in the home.
    pub fn postgres(&self, cluster: &str, settings: &[&str], log: File) -> anyhow::Result<Child> {
        let mut command = self.command("postgres")?;
        command.arg("-D").arg(self.home_path.join(cluster)).arg("-k").arg(&self.home_path);
        command.args(settings.iter().flat_map(|setting| ["-c", setting]));
        // The server gets its own process group, so that Ctrl-C does not stop it before the broker has saved its
        // sessions.
        command.process_group(0).stdout(Stdio::null()).stderr(log).spawn().context("cannot run postgres")
    }

    /// Prepares a client program, which runs as the caller so that it can use the caller's files. It ignores the
    /// caller's `PG*` variables. The returned file is the descriptor of the home directory, and has to stay open until
    /// the program has started.
    pub fn client(self, name: &str, role: &str) -> (Command, File) {
        let mut command = Command::new(self.directory.join(name));
        for (variable, _) in env::vars_os() {
            if variable.as_encoded_bytes().starts_with(b"PG") {
                command.env_remove(variable);
            }
        }
        command.arg("--host").arg(self.home_path).args([
            "--port=5432",
            "--dbname=postgres",
            "--username",
            role,
        ]);
        (command, self.home)
    }

    /// Prepares a server program with a clean environment. Under root, it runs as the owner of the home.
    fn command(&self, name: &str) -> anyhow::Result<Command> {
        let mut command = Command::new(self.directory.join(name));
        command.env_clear().envs(env::var_os("LD_LIBRARY_PATH").map(|paths| ("LD_LIBRARY_PATH", paths)));
        command.env("LC_ALL", "C").env("TZ", "UTC").current_dir("/").stdin(Stdio::null());
        if geteuid().is_root() {
            let owner = self.home.metadata()?;
            command.uid(owner.uid()).gid(owner.gid());
        }
        Ok(command)
    }
}

/// Finds the newest installed version of a client program, which works with older servers too.
pub fn client_program(name: &str) -> anyhow::Result<Command> {
    let found = candidates().into_iter().map(|directory| directory.join(name)).find(|path| path.is_file());
    Ok(Command::new(found.with_context(|| {
        format!("{name} is not installed; on Debian and Ubuntu: `sudo apt-get install postgresql-client`")
    })?))
}

/// Returns a path to the open `directory` that passes through none of its parents, where the system offers one.
pub fn path_of(directory: &File, real_path: &Path) -> PathBuf {
    let by_descriptor = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
    if by_descriptor.is_dir() { by_descriptor } else { real_path.into() }
}

/// Lists the directories that may hold the programs: the packages' from the newest version down, and then `PATH`.
fn candidates() -> Vec<PathBuf> {
    if let Some(directory) = env::var_os(OVERRIDE) {
        return vec![directory.into()];
    }
    let mut versioned = Vec::new();
    for (parent, prefix) in INSTALL_DIRECTORIES {
        for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
            let major =
                entry.file_name().to_str().and_then(|name| name.strip_prefix(prefix)?.parse::<u32>().ok());
            if let Some(major) = major {
                versioned.push((major, entry.path().join("bin")));
            }
        }
    }
    versioned.sort();
    let on_path = env::var_os("PATH").unwrap_or_default();
    versioned.into_iter().rev().map(|(_, directory)| directory).chain(env::split_paths(&on_path)).collect()
}

/// Runs `postgres --version`, which prints a line such as `postgres (PostgreSQL) 15.8 (Debian 15.8-1)`.
fn major_version(directory: &Path) -> Option<String> {
    let output = Command::new(directory.join("postgres")).arg("--version").output().ok()?;
    let version = String::from_utf8(output.stdout).ok()?;
    Some(version.split_whitespace().nth(2)?.chars().take_while(char::is_ascii_digit).collect())
}
