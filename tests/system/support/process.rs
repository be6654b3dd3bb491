//! Child processes: their output, and their end.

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

/// A process that is killed when it is dropped.
pub struct Process {
    child: Child,
    output: [Arc<Mutex<Vec<u8>>>; 2],
    readers: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = started
            .unwrap_or_else(|error| panic!("cannot run {command:?} (`make test` installs it): {error}"));
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let output: [Arc<Mutex<Vec<u8>>>; 2] = Default::default();
        let read = |(mut pipe, collected): (Box<dyn Read + Send>, Arc<Mutex<Vec<u8>>>)| {
            thread::spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok(size @ 1..) = pipe.read(&mut buffer) {
                    collected.lock().unwrap().extend(&buffer[..size]);
                }
            })
        };
        Self { child, readers: pipes.into_iter().zip(output.clone()).map(read).collect(), output }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.output[0].lock().unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.output[1].lock().unwrap()).into()
    }

    /// Waits until the process has printed `text` on either stream.
    #[track_caller]
    pub fn expect(&self, text: &str) {
        eventually(text, || {
            let over = self.readers.iter().all(JoinHandle::is_finished);
            let found = self.stdout().contains(text) || self.stderr().contains(text);
            assert!(found || !over, "it ended without {text:?}");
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

    /// Closes its input and waits for its end.
    pub fn finish(mut self) -> Finished {
        drop(self.child.stdin.take());
        self.readers.drain(..).for_each(|reader| {
            eventually("the process ends", || reader.is_finished());
        });
        let (code, bytes) = (self.child.wait().unwrap().code(), self.output[0].lock().unwrap().clone());
        Finished { code, bytes, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- stdout\n{}\n--- stderr\n{}", self.stdout(), self.stderr());
        }
        let _ = (self.child.kill(), self.child.wait());
    }
}

pub fn run(command: &mut Command) -> Finished {
    Process::start(command).finish()
}

impl Finished {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, code: i32, naming: &str) {
        assert!(
            self.code == Some(code) && self.stderr.contains(naming),
            "expected exit {code} and {naming:?}: {self:?}"
        );
    }
}
