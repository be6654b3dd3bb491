//! Parses a list of devices in CSV, as spreadsheets save it.
//!
//! The parser finds the delimiter and the header row by itself, and forgives padding, title rows and repeated headers.
//! Where it would have to guess at a name or a role, it reports the line instead.

use std::collections::HashMap;

use super::roles::sorted_set;
use crate::{model::identity::check_name, util::text::closest};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header has to be among this many rows from the top, not counting empty ones.
const HEADER_SEARCH_ROWS: usize = 20;

#[derive(Debug)]
pub struct Sheet {
    pub rows: Vec<Row>,
    /// The headings of the columns that are not read.
    pub ignored_columns: Vec<String>,
}

/// One device of the list.
#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub line: u64,
    pub name: String,
    pub roles: Vec<String>,
}

/// What is wrong with one line of the file.
#[derive(Debug)]
pub struct LineError {
    pub line: u64,
    pub message: String,
}

/// Returns every device of the file or, if anything is wrong, every error.
pub fn parse(text: &str) -> Result<Sheet, Vec<LineError>> {
    let layout = Layout::detect(text).map_err(|error| vec![error])?;
    let mut rows = Vec::new();
    let mut errors = Vec::new();
    let mut first_lines = HashMap::new();
    for record in records(text, layout.delimiter) {
        // A header may be repeated where several exports were pasted together.
        if record.line <= layout.header.line || record.cells == layout.header.cells {
            continue;
        }
        let line = record.line;
        match layout.parse_row(&record) {
            Ok(row) => {
                let first_line = *first_lines.entry(row.name.clone()).or_insert(line);
                if first_line == line {
                    rows.push(row);
                } else {
                    errors.push(LineError {
                        line,
                        message: format!("{:?} is already on line {first_line}", row.name),
                    });
                }
            }
            Err(message) => errors.push(LineError { line, message }),
        }
    }
    if rows.is_empty() && errors.is_empty() {
        errors.push(LineError { line: layout.header.line, message: "no device follows the header".into() });
    }
    if errors.is_empty() { Ok(Sheet { rows, ignored_columns: layout.ignored_columns }) } else { Err(errors) }
}

/// How one file is laid out.
struct Layout {
    delimiter: u8,
    header: Record,
    name_column: usize,
    role_columns: Vec<usize>,
    ignored_columns: Vec<String>,
    /// Whether the file has an odd number of quotes, so that one of them is never closed.
    has_unpaired_quote: bool,
}

impl Layout {
    fn detect(text: &str) -> Result<Self, LineError> {
        let Some((delimiter, header)) = find_header(text) else {
            let message =
                "no header row with a column \"name\"; begin the file with the line: name,roles".into();
            return Err(LineError { line: 1, message });
        };
        let [name_column] = header.columns_headed(&["name"])[..] else {
            return Err(LineError { line: header.line, message: "two columns are headed \"name\"".into() });
        };
        let role_columns = header.columns_headed(&["roles", "role"]);
        let mut ignored_columns = Vec::new();
        for (index, heading) in header.cells.iter().enumerate() {
            if index != name_column && !role_columns.contains(&index) && !heading.is_empty() {
                ignored_columns.push(heading.clone());
            }
        }
        if role_columns.is_empty()
            && let Some(heading) = closest("roles", ignored_columns.iter().map(String::as_str))
        {
            let message = format!("is the column {heading:?} meant to be \"roles\"? Rename it either way");
            return Err(LineError { line: header.line, message });
        }
        let has_unpaired_quote = text.matches('"').count() % 2 == 1;
        Ok(Self { delimiter, header, name_column, role_columns, ignored_columns, has_unpaired_quote })
    }

    fn parse_row(&self, Record { line, cells }: &Record) -> Result<Row, String> {
        let role_cells = || self.role_columns.iter().filter_map(|index| cells.get(*index));
        if self.has_unpaired_quote && cells.iter().any(|cell| cell.contains('\n')) {
            return Err("a quote is never closed".into());
        }
        if role_cells().any(|cell| cell.contains('\n') && cell.contains(char::from(self.delimiter))) {
            return Err("quotes join this row with the next".into());
        }
        if cells.iter().skip(self.header.cells.len()).any(|cell| !cell.is_empty()) {
            return Err(
                "more cells than the header has; put quotes around a cell that lists several roles".into()
            );
        }

        let name = cells.get(self.name_column).cloned().unwrap_or_default();
        // A spreadsheet turns a long number such as an IMEI into 3.59E+14, and its other digits are lost.
        if name.to_uppercase().contains("E+") && name.replace(',', ".").parse::<f64>().is_ok() {
            return Err(format!(
                "the spreadsheet has rounded a long number to {name}; format the column as text and enter it again"
            ));
        }
        check_name(&name)?;

        let words =
            role_cells().flat_map(|cell| cell.split(|c: char| c.is_whitespace() || ",;|".contains(c)));
        let roles = sorted_set(words.filter(|word| !word.is_empty()).map(String::from).collect());
        for role in &roles {
            check_name(role)?;
        }
        Ok(Row { line: *line, name, roles })
    }
}

/// Returns the delimiter and the header: the first row with a column "name" under any delimiter. If several
/// delimiters find it on the same line, the one that gives it the most columns is taken.
fn find_header(text: &str) -> Option<(u8, Record)> {
    let candidates = DELIMITERS.into_iter().filter_map(|delimiter| {
        let mut top_rows = records(text, delimiter).take(HEADER_SEARCH_ROWS);
        Some((delimiter, top_rows.find(|record| !record.columns_headed(&["name"]).is_empty())?))
    });
    candidates.min_by_key(|(_, header)| (header.line, std::cmp::Reverse(header.cells.len())))
}

/// One row of the file as CSV, with the line on which it begins.
struct Record {
    line: u64,
    cells: Vec<String>,
}

impl Record {
    /// The indexes of the cells that are one of `headings`, in any case.
    fn columns_headed(&self, headings: &[&str]) -> Vec<usize> {
        let is_match = |cell: &String| headings.iter().any(|heading| cell.eq_ignore_ascii_case(heading));
        self.cells.iter().enumerate().filter(|(_, cell)| is_match(cell)).map(|(index, _)| index).collect()
    }
}

/// Yields the rows that are not empty.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Record> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    // The text is valid UTF-8 and rows may have any length, so the reader has no error to report.
    let records = reader.into_records().flatten().map(|record| Record {
        line: record.position().map_or(0, |position| line_at(text, position)),
        cells: record.iter().map(clean).collect(),
    });
    // A Markdown fence comes along when a list is copied from a chat or a wiki.
    records.filter(|record| record.cells.iter().any(|cell| !cell.is_empty() && !cell.starts_with("```")))
}

/// The line on which a record begins. The reader's own position lies before the empty lines that it has skipped.
fn line_at(text: &str, position: &csv::Position) -> u64 {
    let rest = text.get(position.byte() as usize..).unwrap_or_default();
    position.line() + rest.bytes().take_while(|byte| *byte == b'\n').count() as u64
}

/// Strips a cell of padding, of the quotes that padding hides from the reader, and of the `="..."` with which a
/// spreadsheet keeps leading zeros.
fn clean(cell: &str) -> String {
    let is_padding =
        |c: char| c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}');
    let cell = cell.trim_matches(is_padding);
    let quoted =
        cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.unwrap_or(cell).trim_matches(is_padding).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_devices() {
        for text in [
            "name,roles\n007,\"a,b\"\nkühl,\n",
            "Name;ROLES\n007;a,b\nkühl",
            "sep=;\nroles;name;site\n\"b; a\";007;x\n;kühl;y\n",
            "Fleet, by name\n\n,,\n NAME \t Role \n 007\u{a0}\ta b\n\t\n\u{200b}kühl\t\t\n",
            ",name,role,role,\n,=\"007\",a,b,\n,name,role,role,\n, \"kühl\",,,\n",
            "```csv\nname,roles\n007,a b\nkühl,\n```\n",
            "name|roles\n007|\"a\nb\"\nkühl|\n",
        ] {
            let rows = parse(text).unwrap().rows.into_iter().map(|row| (row.name, row.roles.join("+")));
            assert_eq!(
                Vec::from_iter(rows),
                [("007".into(), "a+b".into()), ("kühl".to_owned(), String::new())],
                "{text}"
            );
        }
    }

    #[test]
    fn what_cannot_be_read_for_sure_is_refused_with_its_line() {
        for (text, line, expected) in [
            ("t1,sensor\n", 1, "no header row"),
            ("name,rolse\nt1,a\n", 1, "meant to be \"roles\""),
            ("name,name\n", 1, "two columns"),
            ("\nname\n", 2, "no device"),
            ("name,roles\nt1,a,b\n", 2, "more cells"),
            ("name,roles\nt1,\"a\nt2,b\n", 2, "never closed"),
            ("name,roles\nt1,\"a\nt2,b\"\n", 2, "join this row"),
            ("name,roles\n\n\n,a\n", 4, "the name is empty"),
            ("name\nt1\n\nt2\nt1\n", 5, "already on line 2"),
            ("name;roles\n3,59E+14;a\n", 2, "rounded a long number"),
            ("name,roles\nt1,a/b\n", 2, "may not contain '/'"),
        ] {
            let errors = parse(text).unwrap_err();
            assert!(errors[0].line == line && errors[0].message.contains(expected), "{text}: {errors:?}");
        }
    }
}
