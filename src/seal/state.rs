//! The files in which an identity keeps its state for one group, in `groups/NAME` of its directory.
//!
//! Each file is one byte with its format's number, and then CBOR whose field names are part of the format. A file
//! is always replaced whole, and is on disk before anything that depends on it is sent or handed out.

use std::{
    fs::{DirBuilder, File, OpenOptions},
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::PathBuf,
};

use anyhow::{Context, anyhow};
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use crate::{
    model::identity::check_name,
    pki::IdentityDir,
    util::{atomic_file::AtomicFile, text},
};

const FORMAT: u8 = 1;
/// The largest file that is read. It has room for the most members that a group can have, several times over.
const MAX_FILE_BYTES: usize = 64 << 20;

/// The directory of one group. To change a file, take its [`Self::lock`], then [`Self::load`] and [`Self::save`]
/// it.
#[derive(Clone)]
pub struct StateDir(pub PathBuf);

/// An exclusive lock on a file. Other processes wait for it until it is dropped, or until its process ends.
pub struct Lock(pub File);

impl StateDir {
    pub fn new(identity: &IdentityDir, group: &str) -> anyhow::Result<Self> {
        check_name(group).map_err(|reason| anyhow!("no group can be named so: {reason}"))?;
        Ok(Self(identity.0.join("groups").join(group)))
    }

    /// Waits for the lock with this name, and creates the directory if it is missing.
    pub fn lock(&self, name: &str) -> anyhow::Result<Lock> {
        let take = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            let file = OpenOptions::new()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(self.0.join(name).with_extension("lock"))?;
            file.lock().map(|()| Lock(file))
        };
        take().with_context(|| format!("cannot keep the group's state in {}", self.0.display()))
    }

    /// Reads the file `name`. Returns `None` only if there is no such file: a damaged one is an error.
    pub fn load<T: DeserializeOwned>(&self, name: &str) -> anyhow::Result<Option<T>> {
        let path = self.0.join(name);
        let bytes = match text::read_bytes(&path, MAX_FILE_BYTES) {
            Err(error) if error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::NotFound) => {
                return Ok(None);
            }
            other => Zeroizing::new(other?),
        };
        let value = bytes.strip_prefix(&[FORMAT]).and_then(|body| ciborium::from_reader(body).ok());
        value.map(Some).with_context(|| format!("{} is damaged, or from a newer version", path.display()))
    }

    /// Replaces the file `name`, atomically and durably.
    pub fn save(&self, name: &str, value: &impl Serialize) -> anyhow::Result<()> {
        let path = self.0.join(name);
        let mut bytes = Zeroizing::new(vec![FORMAT]);
        ciborium::into_writer(value, &mut *bytes)?;
        let write = || {
            let mut target = AtomicFile::create(&path)?;
            target.file.write_all(&bytes)?;
            target.finish()
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
