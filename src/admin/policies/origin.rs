//! Keeps an operator who edits a copy of a policy from undoing a change that someone else has made meanwhile.
//!
//! `show` ends the text with a comment that holds the text's fingerprint. `apply` takes that origin line out again,
//! and looks in the history for versions that were applied after the one with that fingerprint.

use data_encoding::HEXLOWER;

use crate::store::control::policies::PolicyVersion;

const ORIGIN_PREFIX: &str = "# Started from policy ";

/// Returns `source` with its origin line appended.
pub fn append_line(source: &str) -> String {
    let origin = fingerprint_of(source);
    format!("{source}{ORIGIN_PREFIX}{origin}. Keep this line, and `policy apply` notices others' changes.\n")
}

/// Returns the fingerprint in the first origin line of `text`.
pub fn find(text: &str) -> Option<&str> {
    text.lines().find_map(|line| line.strip_prefix(ORIGIN_PREFIX)?.split('.').next())
}

/// Returns `text` without its origin lines, and with a line end after every line.
pub fn strip_lines(text: &str) -> String {
    text.lines().filter(|line| !line.starts_with(ORIGIN_PREFIX)).flat_map(|line| [line, "\n"]).collect()
}

/// Returns the versions that were applied after the policy with the fingerprint `origin`, which `source` was edited
/// from. `history` is the tenant's, oldest first.
pub fn versions_since<'a>(history: &'a [PolicyVersion], origin: &str, source: &str) -> &'a [PolicyVersion] {
    // A copy that was not edited is a backup, and whoever applies it means to go back.
    if fingerprint_of(source) == origin {
        return &[];
    }
    match history.iter().rposition(|version| fingerprint(&version.digest) == origin) {
        Some(index) => history.get(index + 1..).unwrap_or_default(),
        // The empty policy that a tenant starts with is not in the history.
        None if origin == fingerprint_of("") => history,
        // The copy is of another tenant's policy, and has nothing to do with this history.
        None => &[],
    }
}

fn fingerprint_of(source: &str) -> String {
    fingerprint(&openssl::sha::sha256(source.as_bytes()))
}

/// The first 6 bytes of a SHA-256, in hexadecimal.
fn fingerprint(digest: &[u8]) -> String {
    HEXLOWER.encode(digest.get(..6).unwrap_or_default())
}
