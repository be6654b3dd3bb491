//! Errors in a policy file, each with its position and its likely fix.

use std::{borrow::Cow, fmt::Write, ops::Range};

use crate::util::text::{closest, printable};

/// How many characters of a line are shown on either side of the error's start.
const CONTEXT: usize = 80;
/// The most bytes of a message or a fix. Both may quote the file, in which one name can have megabytes.
const MAX_MESSAGE_BYTES: usize = 1000;

/// An error in a policy, or a test in it that fails. `Display` gives only the message, and [`Self::render`] shows
/// it within the source.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct PolicyError {
    pub message: String,
    pub fix: Option<String>,
    /// The bytes of the source that the error is about.
    pub span: Range<usize>,
}

impl PolicyError {
    pub(super) fn new(message: impl Into<String>) -> Self {
        Self { message: abbreviated(&message.into()).into(), fix: None, span: 0..0 }
    }

    pub(super) fn fix(self, fix: impl Into<String>) -> Self {
        Self { fix: Some(abbreviated(&fix.into()).into()), ..self }
    }

    pub(super) fn at(self, span: Range<usize>) -> Self {
        Self { span, ..self }
    }

    /// The error for a `word` that is none of `known`, with the closest of those as its fix. `what` names the kind
    /// of word.
    pub(super) fn unknown(what: &str, word: &str, known: &[&str]) -> Self {
        Self::new(format!("unknown {what} {word:?}")).fix(match closest(word, known.iter().copied()) {
            Some(meant) => format!("did you mean {meant:?}?"),
            None => format!("use one of: {}", known.join(", ")),
        })
    }

    /// The message and the fix on one line, for an error in a command's argument.
    pub fn one_line(self) -> String {
        match self.fix {
            Some(fix) => format!("{}; {fix}", self.message),
            None => self.message,
        }
    }

    /// Shows the error as a compiler would: its position, the line of `source` with the span marked, and the fix.
    pub fn render(&self, file: &str, source: &str) -> String {
        let (before, after) = source.split_at(source.floor_char_boundary(self.span.start));
        let line = 1 + before.matches('\n').count();
        let left = before.rsplit('\n').next().unwrap_or("");
        let right = after.lines().next().unwrap_or("");
        let column = left.chars().count();
        let shown = |text: String| printable(&text.replace('\t', " "));
        let left = shown(left.chars().skip(column.saturating_sub(CONTEXT)).collect());
        let marked = right.char_indices().take(CONTEXT).take_while(|(at, _)| *at < self.span.len()).count();
        let right = shown(right.chars().take(CONTEXT).collect());
        let mut text = format!("{}:{line}:{}: {}\n", printable(file), column + 1, printable(&self.message));
        let _ = write!(
            text,
            "  {left}{right}\n  {}{}",
            " ".repeat(left.chars().count()),
            "^".repeat(marked.max(1))
        );
        if let Some(fix) = &self.fix {
            let _ = write!(text, "\n  fix: {}", printable(fix));
        }
        text
    }
}

/// Cuts `text` off after [`MAX_MESSAGE_BYTES`].
pub(super) fn abbreviated(text: &str) -> Cow<'_, str> {
    match text.split_at(text.floor_char_boundary(MAX_MESSAGE_BYTES)) {
        (whole, "") => whole.into(),
        (start, _) => format!("{start}...").into(),
    }
}
