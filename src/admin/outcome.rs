//! The wrappers in which use cases return a planned change ([`Plan`]) and a committed one ([`Committed`]).

/// A destructive change that has been looked up but not made. It holds no lock, so a user can take their time to
/// confirm it. Only a `plan_` function can make one.
pub struct Plan<T> {
    /// What would happen. It completes the sentence "This will ...".
    pub description: String,
    pub(super) target: T,
}

/// The result of a change that has been committed.
pub struct Committed<T> {
    pub result: T,
    /// What was changed, as a phrase. The audit entry has the same words.
    pub detail: String,
}
