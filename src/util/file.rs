//! File operations that read the clock, on behalf of the layers that may not read it themselves.

use std::{fs::File, io, time::SystemTime};

/// Sets the file's modification time to the present, which also updates its status change time (ctime).
pub fn touch(file: &File) -> io::Result<()> {
    file.set_modified(SystemTime::now())
}
