//! Every released command, flag, environment variable and configuration key still exists.

use std::{collections::BTreeSet, fs};

use super::{Release, TODAY, site_of};
use crate::support::*;

/// The commands that `--help` does not list.
const HIDDEN: [&str; 1] = ["man-pages"];

#[test]
fn every_released_command_flag_and_variable_exists() {
    for release in Release::all() {
        let released = interface(&site_of(release.binary()));
        // One of each kind, so that a change in the layout of the help cannot leave the comparison empty.
        for line in [
            "tenant trust crl: --issuer takes a value",
            "tenant trust add: argument 2 is optional",
            "stream tail: -n stands for --lines",
            "stream tail: --count stands for --lines",
            "stream add: --keep is 7d by default",
            "serve: --nats reads COAPOST_NATS",
            "serve: --log-format may be json",
            "bench: argument 1 may be notify",
            "man-pages: --json takes no value",
        ] {
            assert!(released.contains(line), "{line} is not in {released:#?}");
        }
        release.expect_kept(&released, &interface(&site_of(TODAY)));
    }
}

#[test]
fn the_variable_that_no_flag_shows_still_names_the_postgresql_programs() {
    for binary in Release::all().iter().map(Release::binary).chain([TODAY.into()]) {
        let site = site_of(binary);
        run(site.command("tenant add a").env("COAPOST_POSTGRES_BIN", "nowhere"))
            .fails(2, "COAPOST_POSTGRES_BIN");
    }
}

#[test]
fn every_released_configuration_key_exists_and_takes_its_sample_value() {
    for release in Release::all() {
        let released = configuration_keys(&site_of(release.binary()));
        let today = site_of(TODAY);
        assert!(released.contains("data-dir") && released.contains("log_level"), "{released:?}");
        release.expect_kept(&released, &configuration_keys(&today));

        let sample = fs::read_to_string(release.path("source/deploy/coapost.toml")).unwrap();
        let settings: Vec<&str> = sample
            .lines()
            .map(|line| line.trim_start_matches('#'))
            .filter(|line| line.starts_with(char::is_alphabetic))
            .collect();
        assert!(settings.len() > 20, "{settings:?}");
        today.write("sample.toml", settings.join("\n"));
        // This command reads the file, and opens nothing that the file names.
        today.run("completions bash --config sample.toml").ok();
    }
}

/// The error for an unknown key lists the known ones, each in backticks.
fn configuration_keys(site: &Site) -> BTreeSet<String> {
    site.write("unknown.toml", "unknown = 1");
    let error = site.run("completions bash --config unknown.toml").stderr;
    let (_, known) = error.split_once("expected one of").unwrap_or_else(|| panic!("no keys in {error}"));
    known.split('`').skip(1).step_by(2).map(String::from).collect()
}

/// The `--help` of one command.
pub struct Page {
    /// Such as `tenant trust add`. It is empty for the first page.
    pub command: String,
    pub has_subcommands: bool,
    /// Each argument and each flag, with its description on the same line.
    entries: Vec<String>,
}

/// The pages of all commands of the site's binary.
pub fn pages(site: &Site) -> Vec<Page> {
    let mut pages = vec![];
    let mut commands: Vec<String> = HIDDEN.into_iter().chain([""]).map(String::from).collect();
    while let Some(command) = commands.pop() {
        let text = site.run(&format!("{command} --help")).ok();
        let subcommands = subcommands(&text);
        commands.extend(subcommands.iter().map(|name| format!("{command} {name}").trim().to_owned()));
        pages.push(Page { command, has_subcommands: !subcommands.is_empty(), entries: entries(&text) });
    }
    pages
}

fn subcommands(text: &str) -> Vec<&str> {
    let section = text.lines().skip_while(|line| *line != "Commands:").skip(1);
    section
        .take_while(|line| !line.is_empty())
        .filter(|line| indentation(line) == 2)
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect()
}

/// An entry begins within six columns of the margin, and its description goes on further to the right.
fn entries(text: &str) -> Vec<String> {
    let mut entries: Vec<String> = vec![];
    for line in text.lines().filter(|line| indentation(line) > 0) {
        if indentation(line) <= 6 && line.trim_start().starts_with(['-', '<', '[']) {
            entries.push(line.trim().into());
        } else if let Some(entry) = entries.last_mut() {
            // Two spaces end the entry's names, as they do where the description begins beside them.
            let gap = if entry.contains("  ") { " " } else { "  " };
            *entry = format!("{entry}{gap}{}", line.trim());
        }
    }
    entries
}

fn indentation(line: &str) -> usize {
    line.len() - line.trim_start().len()
}

/// All that a script can depend on in the help of the site's binary, one fact to a line. Descriptions and the
/// names of values are left out, since they may be reworded.
fn interface(site: &Site) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for page in pages(site) {
        for (index, entry) in page.entries.iter().enumerate() {
            // Arguments come before flags, so the index of an argument is its position.
            lines.extend(facts(entry, index + 1).iter().map(|fact| format!("{}: {fact}", page.command)));
        }
    }
    lines
}

fn facts(entry: &str, position: usize) -> Vec<String> {
    let (names, description) = entry.split_once("  ").unwrap_or((entry, ""));
    let names: Vec<&str> = names.split([',', ' ']).collect();
    let mut facts = vec![];
    let subject = match names.iter().find(|name| name.starts_with("--")) {
        Some(flag) => {
            let takes_value = names.iter().any(|name| name.starts_with('<'));
            facts.push(format!("{flag} takes {} value", if takes_value { "a" } else { "no" }));
            flag.to_string()
        }
        None => {
            facts.push(format!("argument {position} exists"));
            if entry.starts_with('[') {
                facts.push(format!("argument {position} is optional"));
            }
            format!("argument {position}")
        }
    };

    let short = names.iter().copied().filter(|name| name.len() == 2 && name.starts_with('-'));
    for alias in short.chain(note(description, "alias")).chain(note(description, "aliases")) {
        facts.push(format!("{alias} stands for {subject}"));
    }
    for variable in note(description, "env") {
        facts.push(format!("{subject} reads {}", variable.split('=').next().unwrap()));
    }
    // A default of several words is a description.
    if let [default] = note(description, "default")[..]
        && !default.contains(' ')
    {
        facts.push(format!("{subject} is {default} by default"));
    }
    let (_, described) = description.split_once("Possible values:").unwrap_or_default();
    let described = described.split(" - ").filter_map(|item| Some(item.split_once(':')?.0));
    for value in described.chain(note(description, "possible values")) {
        facts.push(format!("{subject} may be {value}"));
    }
    facts
}

/// The items of a note such as `[possible values: text, json]`.
fn note<'a>(description: &'a str, label: &str) -> Vec<&'a str> {
    let Some((_, rest)) = description.split_once(&format!("[{label}: ")) else { return vec![] };
    rest.split(']').next().unwrap().split(", ").collect()
}
