//! Keeps the files that root creates in a service user's directory usable for that user.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{MetadataExt, fchown},
    path::Path,
};

use nix::unistd::geteuid;

/// Gives `file` the owner and the group of `directory`, if this process runs as root.
pub fn give_to_owner_of(directory: &Path, file: &File) -> io::Result<()> {
    let owner = fs::metadata(directory)?;
    if geteuid().is_root() { fchown(file, Some(owner.uid()), Some(owner.gid())) } else { Ok(()) }
}
