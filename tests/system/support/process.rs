//! Child processes whose output a test can read.
//!
//! [`run`] runs a command to its end. [`Process::start`] leaves it running beside the test.

use std::{
    io::{Read, Write},
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use super::eventually;

/// A running child process, whose output is captured in the background.
///
/// Dropping this kills the process. If the test is failing, the output is printed first.
pub struct Process {
    child: Child,
    stdout: Captured,
    stderr: Captured,
    /// The threads that fill `stdout` and `stderr`. They end when the process closes its pipes.
    readers: Vec<JoinHandle<()>>,
}

/// The bytes that a child has written to one of its pipes so far.
type Captured = Arc<Mutex<Vec<u8>>>;

/// The exit code and the output of a process that has ended. A test usually checks it with [`Finished::ok`],
/// [`Finished::json`] or [`Finished::fails`].
#[derive(Debug)]
pub struct Finished {
    /// The exit code, or `None` if a signal ended the process.
    pub code: Option<i32>,
    /// The exact bytes of stdout, for output that is not text.
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = started
            .unwrap_or_else(|error| panic!("cannot run {command:?} (`make test` installs it): {error}"));
        let stdout = Captured::default();
        let stderr = Captured::default();
        let readers = vec![
            capture(child.stdout.take().unwrap(), stdout.clone()),
            capture(child.stderr.take().unwrap(), stderr.clone()),
        ];
        Self { child, stdout, stderr, readers }
    }

    /// Writes to the process's stdin.
    pub fn write(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout.lock().unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.stderr.lock().unwrap()).into()
    }

    /// Waits until the process has printed `text` on stdout or stderr. Panics if it ends without doing so.
    #[track_caller]
    pub fn expect(&self, text: &str) {
        eventually(text, || {
            let has_ended = self.readers.iter().all(JoinHandle::is_finished);
            let found = self.stdout().contains(text) || self.stderr().contains(text);
            assert!(found || !has_ended, "it ended without {text:?}");
            found
        });
    }

    pub fn id(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.id(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Closes the process's stdin, and waits for its end.
    pub fn finish(mut self) -> Finished {
        drop(self.child.stdin.take());
        for reader in self.readers.drain(..) {
            eventually("the process ends", || reader.is_finished());
        }
        let code = self.child.wait().unwrap().code();
        let bytes = self.stdout.lock().unwrap().clone();
        Finished { code, bytes, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- stdout\n{}\n--- stderr\n{}", self.stdout(), self.stderr());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Starts a thread that appends what comes from `pipe` to `captured`, until the pipe is closed.
fn capture(mut pipe: impl Read + Send + 'static, captured: Captured) -> JoinHandle<()> {
    thread::spawn(move || {
        let mut buffer = [0; 8192];
        while let Ok(size @ 1..) = pipe.read(&mut buffer) {
            captured.lock().unwrap().extend(&buffer[..size]);
        }
    })
}

/// Runs `command` to its end, with an empty stdin.
pub fn run(command: &mut Command) -> Finished {
    Process::start(command).finish()
}

impl Finished {
    /// Checks that the exit code is 0, and returns stdout.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    /// Checks that the exit code is 0, and parses stdout as JSON.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Checks that the exit code is `code`, and that stderr contains `message`.
    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        assert!(
            self.code == Some(code) && self.stderr.contains(message),
            "expected exit {code} and {message:?}: {self:?}"
        );
    }
}
