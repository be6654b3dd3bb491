//! How commands print and ask. Whatever users have named is escaped on its way to a terminal.

use std::io::{self, IsTerminal, Write};

use anyhow::bail;
use serde::Serialize;
use serde_json::Value;

use crate::{
    store::control::verdict::no,
    util::text::{is_unprintable, printable},
};

pub struct Terminal {
    pub json: bool,
    pub yes: bool,
}

/// Whoever read our output has stopped, as `head` does. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub struct ReaderGone;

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
            print_json(&rows)
        } else {
            print(&columns([header.map(String::from)].into_iter().chain(rows.iter().map(cells)))?)
        }
    }

    /// Goes on only with `--yes`, or with a yes at the terminal.
    pub fn confirm(&self, what: &str) -> anyhow::Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("this would {what}; add --yes to go ahead");
        }
        write!(io::stderr(), "This will {}. Go ahead? [y/N] ", printable(what))?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            Ok(())
        } else {
            Err(no("nothing was changed"))
        }
    }
}

/// Lines whose cells stand below each other. An empty cell shows as a dash.
pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> anyhow::Result<String> {
    let mut table = tabwriter::TabWriter::new(vec![]);
    for row in rows {
        writeln!(
            table,
            "{}",
            row.map(|cell| if cell.is_empty() { "-".into() } else { printable(&cell) }).join("\t")
        )?;
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}

/// The fields `keys` of a JSON object, as a table shows them.
pub fn cells<const N: usize>(row: &Value, keys: [&str; N]) -> [String; N] {
    fn text(value: &Value) -> String {
        match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
            other => other.to_string(),
        }
    }
    keys.map(|key| row.get(key).map(text).unwrap_or_default())
}

/// A stored time in RFC 3339.
pub fn time(milliseconds: i64) -> String {
    crate::util::time::Timestamp(milliseconds).to_string()
}

/// Such as `1 rule` or `2 rules`.
pub fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Prints lines of text.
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
    // JSON itself escapes only the controls below the space.
    for c in serde_json::to_string(value)?.chars() {
        match is_unprintable(c) {
            true => line.push_str(&format!("\\u{:04x}", u32::from(c))),
            false => line.push(c),
        }
    }
    line.push('\n');
    write_out(line.as_bytes())
}

/// Writes bytes to stdout as they are.
pub fn write_out(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        other => Ok(other?),
    }
}

/// Says something that is no result.
pub fn remark(text: &str) {
    let _ = writeln!(io::stderr(), "{}", text.lines().map(printable).collect::<Vec<_>>().join("\n"));
}
