//! A list of devices in CSV, as spreadsheets save it.

use std::collections::HashMap;

use super::distinct;
use crate::{model::identity::check_name, util::text::closest};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many rows that are not empty may stand above the header.
const TITLE_ROWS: usize = 20;

#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub line: u64,
    pub name: String,
    pub roles: Vec<String>,
}

#[derive(Debug)]
pub struct Sheet {
    pub rows: Vec<Row>,
    /// The headings of the columns that are not read.
    pub ignored: Vec<String>,
}

/// Either every row, or every fault, each with its line.
pub fn parse(text: &str) -> Result<Sheet, Vec<(u64, String)>> {
    let header_of = |delimiter: u8| {
        records(text, delimiter).take(TITLE_ROWS).find(|(_, cells)| column(cells, &["name"]).next().is_some())
    };
    let headers = DELIMITERS.into_iter().filter_map(|delimiter| Some((delimiter, header_of(delimiter)?)));
    let missing =
        || vec![(1, "no header row with a column \"name\"; begin the file with the line: name,roles".into())];
    let (delimiter, (top, header)) =
        headers.min_by_key(|(_, (line, cells))| (*line, usize::MAX - cells.len())).ok_or_else(missing)?;
    let (names, roles): (Vec<usize>, Vec<usize>) =
        (column(&header, &["name"]).collect(), column(&header, &["roles", "role"]).collect());
    let [name] = names[..] else { return Err(vec![(top, "two columns are headed \"name\"".into())]) };
    let ignored = header
        .iter()
        .enumerate()
        .filter(|(place, heading)| *place != name && !roles.contains(place) && !heading.is_empty());
    let ignored: Vec<String> = ignored.map(|(_, heading)| heading.clone()).collect();
    if let Some(heading) = closest("roles", ignored.iter().map(String::as_str)).filter(|_| roles.is_empty()) {
        return Err(vec![(
            top,
            format!("is the column {heading:?} meant to be \"roles\"? Rename it either way"),
        )]);
    }

    let (mut rows, mut faults, mut lines) = (Vec::new(), Vec::new(), HashMap::new());
    let has_stray_quote = text.matches('"').count() % 2 == 1;
    for (line, cells) in records(text, delimiter).filter(|(line, cells)| *line > top && *cells != header) {
        let row = match cells.iter().skip(header.len()).any(|cell| !cell.is_empty()) {
            _ if has_stray_quote && cells.iter().any(|cell| cell.contains('\n')) => {
                Err("a quote is never closed".into())
            }
            _ if roles
                .iter()
                .filter_map(|place| cells.get(*place))
                .any(|cell| cell.contains('\n') && cell.contains(char::from(delimiter))) =>
            {
                Err("quotes join this row with the next".into())
            }
            true => {
                Err("more cells than the header has; put quotes around a cell that lists several roles"
                    .into())
            }
            false => row(line, &cells, name, &roles),
        };
        match row.map(|row| (*lines.entry(row.name.clone()).or_insert(line), row)) {
            Ok((first, row)) if first == line => rows.push(row),
            Ok((first, row)) => faults.push((line, format!("{:?} is already on line {first}", row.name))),
            Err(fault) => faults.push((line, fault)),
        }
    }
    if rows.is_empty() && faults.is_empty() {
        faults.push((top, "no device follows the header".into()));
    }
    if faults.is_empty() { Ok(Sheet { rows, ignored }) } else { Err(faults) }
}

fn row(line: u64, cells: &[String], name: usize, role_columns: &[usize]) -> Result<Row, String> {
    let name = cells.get(name).cloned().unwrap_or_default();
    if name.to_uppercase().contains("E+") && name.replace(',', ".").parse::<f64>().is_ok() {
        return Err(format!(
            "the spreadsheet has rounded a long number to {name}; format the column as text and enter it again"
        ));
    }
    let listed = role_columns.iter().filter_map(|place| cells.get(*place));
    let roles = listed.flat_map(|cell| cell.split(|c: char| c.is_whitespace() || ",;|".contains(c)));
    let roles = distinct(roles.filter(|role| !role.is_empty()).map(String::from).collect());
    [&name].into_iter().chain(&roles).try_for_each(|name| check_name(name))?;
    Ok(Row { line, name, roles })
}

fn column(header: &[String], headings: &[&str]) -> impl Iterator<Item = usize> {
    let fits = |heading: &String| headings.iter().any(|wanted| heading.eq_ignore_ascii_case(wanted));
    header.iter().enumerate().filter(move |(_, heading)| fits(heading)).map(|(place, _)| place)
}

/// The rows that are not empty, each with its line.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = (u64, Vec<String>)> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes());
    // Valid text in rows of any length holds nothing that the reader could refuse.
    let records = reader.into_records().flatten().map(|record| {
        // The reader's position lies before the empty lines that it skips.
        let (line, rest) = record
            .position()
            .map_or((0, ""), |at| (at.line(), text.get(at.byte() as usize..).unwrap_or_default()));
        (
            line + rest.bytes().take_while(|byte| *byte == b'\n').count() as u64,
            record.iter().map(clean).collect::<Vec<_>>(),
        )
    });
    // A Markdown fence comes along when a list is copied from a chat or a wiki.
    records.filter(|(_, cells)| cells.iter().any(|cell| !cell.is_empty() && !cell.starts_with("```")))
}

/// Without padding, the quotes that padding hides from the reader, or the `="..."` that keeps leading zeros.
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
        for (text, line, naming) in [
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
            let faults = parse(text).unwrap_err();
            assert!(faults[0].0 == line && faults[0].1.contains(naming), "{text}: {faults:?}");
        }
    }
}
