//! Compiles the text of a policy, and runs the tests that it holds.

use serde::Serialize;

use crate::{
    admin::{
        error::{AdminError, Result},
        upload::Upload,
    },
    policy::{MAX_FILE_BYTES, PolicyFile},
    util::text::counted,
};

/// How many failed tests an error message quotes. It only counts the others.
const FAILURES_SHOWN: usize = 20;

/// The text of a policy that compiles and passes its own tests. Only such a text is ever stored.
pub struct CheckedPolicy {
    pub(super) source: String,
    pub(super) file: PolicyFile,
}

/// How many rules and tests a policy has.
#[derive(Serialize)]
pub struct PolicySize {
    pub rules: usize,
    pub tests: usize,
}

impl PolicySize {
    pub(super) fn of(file: &PolicyFile) -> Self {
        Self { rules: file.rules().len(), tests: file.test_count() }
    }
}

impl CheckedPolicy {
    /// Checks a policy file. That needs no database.
    pub fn parse(file: Upload) -> Result<Self> {
        let label = file.label();
        Self::new(&label, file.into_text(MAX_FILE_BYTES)?, "")
    }

    /// Compiles `source` and runs its tests. Error messages refer to the text as `label`, and `advice` is appended to
    /// the message if a test fails.
    pub(super) fn new(label: &str, source: String, advice: &str) -> Result<Self> {
        let file = compile(label, &source)?;
        let failures = file.failed_tests();
        if failures.is_empty() {
            return Ok(Self { source, file });
        }
        let mut message = String::new();
        for (_, failure) in failures.iter().take(FAILURES_SHOWN) {
            message += &failure.render(label, &source);
            message += "\n";
        }
        message += &format!("{} of {} failed{advice}", failures.len(), counted(file.test_count(), "test"));
        Err(AdminError::refused(message))
    }

    pub fn size(&self) -> PolicySize {
        PolicySize::of(&self.file)
    }
}

/// Compiles a policy that was read from the store, without running its tests.
pub fn compile_stored(source: &str) -> Result<PolicyFile> {
    compile("the stored policy", source)
}

fn compile(label: &str, source: &str) -> Result<PolicyFile> {
    PolicyFile::parse(source).map_err(|error| AdminError::refused(error.render(label, source)))
}
