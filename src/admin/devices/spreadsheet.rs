//! Parses a list of devices in CSV, as spreadsheets save it.
//!
//! The parser finds the delimiter and the header row by itself, and forgives padding, title rows and repeated headers.
//! Where it would have to guess at a name or a role, it reports the line instead.

use std::{
    collections::HashMap,
    io::{Read, Take},
};

use super::roles::sorted_set;
use crate::{model::identity::check_name, util::text::closest};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header has to be among this many rows from the top, not counting empty ones.
const HEADER_SEARCH_ROWS: usize = 20;
/// The longest row. It has room for the 16,384 columns that a spreadsheet can have.
const MAX_ROW_BYTES: u64 = 64 << 10;
/// The most devices in a file.
const MAX_DEVICES: usize = 2_000_000;
/// How many faults are kept with their messages. The others are only counted.
const MAX_FAULTS_KEPT: usize = 20;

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
    /// The roles with a space between them. One string takes far less memory than many short ones.
    roles: String,
}

impl Row {
    /// The device's roles, sorted and without duplicates.
    pub fn roles(&self) -> Vec<String> {
        self.roles.split_whitespace().map(String::from).collect()
    }

    /// The size of the name and the roles together.
    pub fn bytes(&self) -> usize {
        self.name.len() + self.roles.len()
    }
}

/// All that is wrong with a file.
#[derive(Debug, Default)]
pub struct LineErrors {
    /// The first few faults, in the order of their lines.
    pub first: Vec<LineError>,
    pub count: usize,
}

impl LineErrors {
    pub fn push(&mut self, error: LineError) {
        self.count += 1;
        if self.first.len() < MAX_FAULTS_KEPT {
            self.first.push(error);
        }
    }
}

/// What is wrong with one line of the file.
#[derive(Debug)]
pub struct LineError {
    pub line: u64,
    pub message: String,
}

/// Returns every device of the file or, if anything is wrong, its faults.
pub fn parse(text: &str) -> Result<Sheet, LineErrors> {
    let layout = Layout::detect(text).map_err(|error| LineErrors { first: vec![error], count: 1 })?;
    let mut rows = Vec::new();
    let mut faults = LineErrors::default();
    let mut first_lines = HashMap::new();
    for record in Records::new(text, layout.delimiter) {
        let record = match record {
            Ok(record) => record,
            Err(error) => {
                faults.push(error);
                break;
            }
        };
        // A header may be repeated where several exports were pasted together.
        if record.line <= layout.header.line || record.cells == layout.header.cells {
            continue;
        }
        let line = record.line;
        if rows.len() + faults.count == MAX_DEVICES {
            let message = format!("a file may have {MAX_DEVICES} devices; import the rest from another");
            faults.push(LineError { line, message });
            break;
        }
        match layout.parse_row(&record) {
            Ok(row) => {
                let first_line = *first_lines.entry(row.name.clone()).or_insert(line);
                if first_line == line {
                    rows.push(row);
                } else {
                    faults.push(LineError {
                        line,
                        message: format!("{:?} is already on line {first_line}", row.name),
                    });
                }
            }
            Err(message) => faults.push(LineError { line, message }),
        }
    }
    if rows.is_empty() && faults.count == 0 {
        faults.push(LineError { line: layout.header.line, message: "no device follows the header".into() });
    }
    if faults.count == 0 { Ok(Sheet { rows, ignored_columns: layout.ignored_columns }) } else { Err(faults) }
}

/// How one file is laid out.
struct Layout {
    delimiter: u8,
    header: Record,
    name_column: usize,
    /// The indexes of the columns that hold roles, in ascending order.
    role_columns: Vec<usize>,
    ignored_columns: Vec<String>,
    /// Whether the file has an odd number of quotes, so that one of them is never closed.
    has_unpaired_quote: bool,
}

impl Layout {
    fn detect(text: &str) -> Result<Self, LineError> {
        let (delimiter, header) = find_header(text)?;
        let [name_column] = header.columns_headed(&["name"])[..] else {
            return Err(LineError { line: header.line, message: "two columns are headed \"name\"".into() });
        };
        let role_columns = header.columns_headed(&["roles", "role"]);
        let mut ignored_columns = Vec::new();
        for (index, heading) in header.cells.iter().enumerate() {
            if index != name_column && role_columns.binary_search(&index).is_err() && !heading.is_empty() {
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
        let role_cells = || self.role_columns.iter().map_while(|index| cells.get(*index));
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
        Ok(Row { line: *line, name, roles: roles.join(" ") })
    }
}

/// Returns the delimiter and the header: the first row with a column "name" under any delimiter. If several
/// delimiters find it on the same line, the one that gives it the most columns is taken.
fn find_header(text: &str) -> Result<(u8, Record), LineError> {
    let message = "no header row with a column \"name\"; begin the file with the line: name,roles".into();
    let mut failure = LineError { line: 1, message };
    let mut candidates = Vec::new();
    for delimiter in DELIMITERS {
        for record in Records::new(text, delimiter).take(HEADER_SEARCH_ROWS) {
            match record {
                Ok(record) if record.columns_headed(&["name"]).is_empty() => {}
                Ok(header) => {
                    candidates.push((delimiter, header));
                    break;
                }
                Err(error) => {
                    failure = error;
                    break;
                }
            }
        }
    }
    let best =
        candidates.into_iter().min_by_key(|(_, header)| (header.line, std::cmp::Reverse(header.cells.len())));
    best.ok_or(failure)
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

/// Yields the rows that are not empty. A row that is too long is an error, after which the caller has to stop.
struct Records<'a> {
    text: &'a str,
    /// The `Take` limit on the reader's input is set anew for each row, so that the reader never buffers much more than
    /// [`MAX_ROW_BYTES`].
    reader: csv::Reader<Take<&'a [u8]>>,
    buffer: csv::StringRecord,
}

impl<'a> Records<'a> {
    fn new(text: &'a str, delimiter: u8) -> Self {
        let reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(text.as_bytes().take(0));
        Self { text, reader, buffer: csv::StringRecord::new() }
    }
}

impl Iterator for Records<'_> {
    type Item = Result<Record, LineError>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            // The reader's position lies before the empty lines that it is going to skip.
            let before = self.reader.position().clone();
            let rest = self.text.get(before.byte() as usize..).unwrap_or_default();
            let empty_lines = rest.bytes().take_while(|byte| *byte == b'\n').count() as u64;
            let line = before.line() + empty_lines;

            self.reader.get_mut().set_limit(empty_lines + MAX_ROW_BYTES + 1);
            let outcome = self.reader.read_record(&mut self.buffer);
            if self.reader.position().byte() - before.byte() > empty_lines + MAX_ROW_BYTES {
                let message =
                    format!("the row is longer than {MAX_ROW_BYTES} bytes, or a quote is never closed");
                return Some(Err(LineError { line, message }));
            }
            // The text is valid UTF-8 and rows may have any number of cells, so a whole row gives no error.
            if !outcome.ok()? {
                return None;
            }
            // A Markdown fence comes along when a list is copied from a chat or a wiki.
            if self.buffer.iter().map(clean).any(|cell| !cell.is_empty() && !cell.starts_with("```")) {
                return Some(Ok(Record {
                    line,
                    cells: self.buffer.iter().map(|cell| clean(cell).into()).collect(),
                }));
            }
        }
    }
}

/// Strips a cell of padding, of the quotes that padding hides from the reader, and of the `="..."` with which a
/// spreadsheet keeps leading zeros.
fn clean(cell: &str) -> &str {
    let is_padding =
        |c: char| c.is_whitespace() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}');
    let cell = cell.trim_matches(is_padding);
    let quoted =
        cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.unwrap_or(cell).trim_matches(is_padding)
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
            let rows =
                parse(text).unwrap().rows.into_iter().map(|row| (row.name.clone(), row.roles().join("+")));
            assert_eq!(
                Vec::from_iter(rows),
                [("007".into(), "a+b".into()), ("kühl".to_owned(), String::new())],
                "{text}"
            );
        }
    }

    #[test]
    fn a_row_is_limited_however_many_lines_it_has_and_empty_lines_do_not_count() {
        let limit = MAX_ROW_BYTES as usize;
        let padded =
            |length: usize| format!("name\n{}a{}\nb\n", "\n".repeat(2 * limit), ",".repeat(length - 2));
        assert_eq!(parse(&padded(limit)).unwrap().rows.len(), 2);
        for (text, line) in [
            (padded(limit + 1), 2 * limit + 2),
            (",".repeat(10 * limit), 1),
            (format!("name\na\n{}", "\"\n\",".repeat(limit)), 3),
            (format!("name\n\"{}", "ü".repeat(limit)), 2),
        ] {
            let faults = parse(&text).unwrap_err();
            assert_eq!((faults.count, faults.first[0].line), (1, line as u64));
            assert!(faults.first[0].message.contains("longer than 65536 bytes"), "{faults:?}");
        }
    }

    #[test]
    fn only_the_first_faults_are_kept() {
        let faults = parse(&format!("name\n{}", "a/b\n".repeat(1000))).unwrap_err();
        assert_eq!((faults.first.len(), faults.count), (MAX_FAULTS_KEPT, 1000));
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
            let errors = parse(text).unwrap_err().first;
            assert!(errors[0].line == line && errors[0].message.contains(expected), "{text}: {errors:?}");
        }
    }
}
