//! How commands print results and ask for confirmation.
//!
//! Names, payloads and certificates come from users, so control characters are escaped on their way to a terminal.

use std::io::{self, IsTerminal, Write};

use anyhow::bail;
use serde::Serialize;

use crate::util::text::{is_unprintable, printable};

/// Prints results in the form that the global options ask for, and asks before a destructive change.
pub struct Terminal {
    /// Results are printed as JSON (`--json`).
    pub json: bool,
    /// Every confirmation counts as given (`--yes`).
    pub yes: bool,
}

/// The user answered a confirmation with no.
#[derive(Debug, thiserror::Error)]
#[error("nothing was changed")]
pub struct Declined;

/// The reader of stdout has closed the pipe, as `head` does. The command stops, and exits with success.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub struct StdoutClosed;

impl Terminal {
    /// Prints `value` with `--json`, and else `text`.
    pub fn show(&self, value: &impl Serialize, text: &str) -> anyhow::Result<()> {
        if self.json { print_json(value) } else { print(text) }
    }

    /// Prints `rows` as a JSON array with `--json`, and else as a table.
    pub fn table<T: Serialize, const N: usize>(
        &self,
        rows: &[T],
        header: [&str; N],
        cells: impl Fn(&T) -> [String; N],
    ) -> anyhow::Result<()> {
        if self.json {
            return print_json(&rows);
        }
        print(&columns_with_header(header, rows.iter().map(cells))?)
    }

    /// Succeeds only with `--yes`, or with a yes at the terminal. `action` completes the sentence "This will ...".
    pub fn confirm(&self, action: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("this would {action}; add --yes to go ahead");
        }
        write!(io::stderr(), "This will {}. Go ahead? [y/N] ", printable(action))?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            Ok(())
        } else {
            Err(Declined.into())
        }
    }
}

/// Formats rows as lines with aligned columns. An empty cell is shown as a dash.
pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> anyhow::Result<String> {
    let mut table = tabwriter::TabWriter::new(vec![]);
    for row in rows {
        let cells = row.map(|cell| if cell.is_empty() { "-".into() } else { printable(&cell) });
        writeln!(table, "{}", cells.join("\t"))?;
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}

/// Formats rows like [`columns`], below a line of headings.
pub fn columns_with_header<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<String> {
    columns([header.map(String::from)].into_iter().chain(rows))
}

/// Formats one line for each pair of a label and a value, with the values aligned.
pub fn labelled<'a>(lines: impl IntoIterator<Item = (&'a str, String)>) -> anyhow::Result<String> {
    columns(lines.into_iter().map(|(label, value)| [label.into(), value]))
}

/// The cell for a value that may be missing.
pub fn optional_cell(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Prints lines of text to stdout, with control characters escaped.
pub fn print(text: &str) -> anyhow::Result<()> {
    write_out(text.lines().map(|line| printable(line) + "\n").collect::<String>().as_bytes())
}

/// Prints a file's text: as it is to a pipe, and escaped to a terminal.
pub fn print_file(text: &str) -> anyhow::Result<()> {
    if io::stdout().is_terminal() { print(&text.replace('\t', "    ")) } else { write_out(text.as_bytes()) }
}

/// Prints one line of JSON.
pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut line = String::new();
    // `serde_json` escapes only the control characters below U+0020, so the other unprintable ones are escaped here.
    for c in serde_json::to_string(value)?.chars() {
        if is_unprintable(c) {
            line.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            line.push(c);
        }
    }
    line.push('\n');
    write_out(line.as_bytes())
}

/// Writes bytes to stdout as they are.
pub fn write_out(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(StdoutClosed.into()),
        other => Ok(other?),
    }
}

/// Prints a note or an error to stderr, where it does not mix with the results.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "{}", text.lines().map(printable).collect::<Vec<_>>().join("\n"));
}
