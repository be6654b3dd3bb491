//! Tests of the manual: its examples run beside a broker and print what the pages show, and its links resolve.
//!
//! CONTRIBUTING.md lists the kinds of code block that a page can have.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
};

use crate::support::*;

// Each list is a sequence of pages, in which a page goes on where the one before it has ended.
const README: &[&str] = &["README.md"];
const TUTORIAL: &[&str] = &["docs/tutorial.md"];
const OPERATOR_GUIDES: &[&str] = &[
    "docs/guides/tenants.md",
    "docs/guides/devices.md",
    "docs/guides/certificate-authorities.md",
    "docs/guides/topics.md",
    "docs/guides/monitoring.md",
    "docs/guides/backup.md",
];
const POLICY_GUIDE: &[&str] = &["docs/guides/policy.md"];
const OWN_CA_GUIDE: &[&str] = &["certs/README.md"];
const SEALING_GUIDE: &[&str] = &["README.md", "docs/guides/sealing.md"];
const STREAMS_GUIDE: &[&str] = &["README.md", "docs/guides/streams.md"];

#[test]
fn the_readme_leads_to_a_published_value() {
    assert!(run_examples(README).ends_with("21.5"));
}

#[test]
fn the_tutorial_leads_to_a_subscriber_a_policy_and_a_stream() {
    let printed = run_examples(TUTORIAL);
    for expected in ["1 test passed", "41\n39\n36\n", "beds/probe1/moisture 33\nbeds/probe1/moisture 58\n"] {
        assert!(printed.contains(expected), "{expected}: {printed}");
    }
}

#[test]
fn the_operators_guides_lead_to_an_imported_fleet_a_tested_policy_and_a_revoked_device() {
    let printed = run_examples(OPERATOR_GUIDES);
    for expected in [
        "imported 3 devices",
        "tests passed",
        "revoked device",
        "refused, as it should be",
        "restored 1 tenant",
    ] {
        assert!(printed.contains(expected), "{expected}: {printed}");
    }
}

#[test]
fn the_policy_page_edits_and_explains() {
    assert!(run_examples(POLICY_GUIDE).contains("the nearest is rule"));
}

#[test]
fn the_profiles_for_an_own_ca_give_a_device_that_publishes() {
    assert!(run_examples(OWN_CA_GUIDE).ends_with("3.2"));
}

#[test]
fn the_sealing_page_leads_from_the_readme_to_an_opened_value_and_a_removal() {
    let printed = run_examples(SEALING_GUIDE);
    assert!(printed.contains("72 bpm") && printed.contains("base_iv"), "{printed}");
}

#[test]
fn the_streams_page_leads_from_the_readme_to_a_replay() {
    let printed = run_examples(STREAMS_GUIDE);
    assert_eq!(printed.matches("sensors/t1/temperature 22.5").count(), 3, "{printed}");
}

#[test]
fn every_page_with_examples_is_run_by_a_test() {
    let sequences =
        [README, TUTORIAL, OPERATOR_GUIDES, POLICY_GUIDE, OWN_CA_GUIDE, SEALING_GUIDE, STREAMS_GUIDE];
    let followed: BTreeSet<PathBuf> = sequences.concat().into_iter().map(source).collect();
    let has_examples = |path: &PathBuf| {
        Page::read(path).blocks.iter().any(|block| block.kind.split(' ').next() == Some("sh"))
    };
    assert_eq!(all_pages().into_iter().filter(has_examples).collect::<BTreeSet<_>>(), followed);
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = vec![];
    for path in all_pages() {
        for link in Page::read(&path).relative_links() {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let resolves =
                target.exists() && (anchor.is_empty() || Page::read(&target).anchors().contains(anchor));
            if !resolves {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_links_to_every_page_of_the_manual() {
    let index = Page::read(&source("docs/README.md"));
    let links = index.relative_links();
    for path in markdown_files(&source("docs")) {
        let name = path.strip_prefix(source("docs")).unwrap().to_str().unwrap();
        assert!(name == "README.md" || links.contains(&name), "the index lacks {name}");
    }
}

/// Runs the examples of `pages` in order beside a new broker, and checks each output that the pages show.
/// Returns all that the examples printed on stdout.
fn run_examples(pages: &[&str]) -> String {
    let shell = Shell::new();
    let mut all_stdout = String::new();
    let mut last_output = String::new();
    let mut background: Option<Process> = None;
    let mut previous_kind = String::new();
    for page in pages {
        for Block { kind, text } in Page::read(&source(page)).blocks {
            match kind.as_str() {
                "sh" | "sh fails" => {
                    let finished = run(&mut shell.command(&text));
                    let expected_code = if kind == "sh" { 0 } else { 1 };
                    assert_eq!(finished.code, Some(expected_code), "{page}:\n{text}{finished:?}");
                    all_stdout += &finished.stdout;
                    last_output = finished.stdout + &finished.stderr;
                }
                "sh background" => background = Some(Process::start(&mut shell.command(&text))),
                "output" if previous_kind == "sh background" => {
                    // Waiting for this output keeps the next example from overtaking the subscriber.
                    let process = background.as_ref().unwrap();
                    process.expect(&text);
                    assert_shows(page, &text, &process.stdout());
                }
                "output" => assert_shows(page, &text, &last_output),
                "output background" => {
                    let stdout = background.take().unwrap().finish().ok();
                    assert_shows(page, &text, &stdout);
                    all_stdout += &stdout;
                }
                _ => {}
            }
            previous_kind = kind;
        }
    }
    assert!(background.is_none(), "no page shows how the background command ends");
    all_stdout
}

#[track_caller]
fn assert_shows(page: &str, shown: &str, printed: &str) {
    assert_eq!(normalise(shown), normalise(printed), "{page} shows:\n{shown}\nThe output is:\n{printed}");
}

/// Evens out the spaces in each line, and replaces the words that differ from run to run with placeholders.
fn normalise(output: &str) -> Vec<String> {
    let mut lines = vec![];
    for line in output.lines() {
        let mut words: Vec<&str> = vec![];
        for word in line.split_whitespace() {
            let bare = word.trim_matches(|c: char| c.is_ascii_punctuation());
            let is_hex = !bare.is_empty() && bare.chars().all(|c| c.is_ascii_hexdigit());
            // Serial numbers and fingerprints are long. The name of a CA ends with four random digits.
            let is_random = is_hex && (bare.len() >= 16 || words.last() == Some(&"CA"));
            if is_random {
                words.push("<hex>");
            } else if humantime::parse_rfc3339(bare).is_ok() {
                words.push("<time>");
            } else {
                words.push(word);
            }
        }
        lines.push(words.join(" "));
    }
    lines
}

/// A directory beside a running broker, with the files of the repository that the examples use.
struct Shell {
    site: Arc<Site>,
}

impl Shell {
    fn new() -> Self {
        let site = Site::running("");
        let policies = fs::read_dir(source("policies")).unwrap().map(|entry| entry.unwrap().path());
        for file in policies.chain([source("certs/profiles.cnf")]) {
            site.write(file.strip_prefix(source("")).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
        }
        Self { site }
    }

    /// Returns a command that runs `script` against this broker's port, and stops at the first failure.
    fn command(&self, script: &str) -> Command {
        let broker = format!("coaps://localhost:{}", self.site.address().port());
        let binaries = self.site.binary.parent().unwrap().display();
        let mut command = self.site.program("bash");
        command.args(["-euc", &script.replace("coaps://localhost", &broker)]);
        command.env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()));
        command
    }
}

/// A Markdown file, split into its fenced code blocks and the text around them.
struct Page {
    prose: String,
    blocks: Vec<Block>,
}

struct Block {
    /// What follows the opening fence, such as `sh` or `output`.
    kind: String,
    text: String,
}

impl Page {
    fn read(path: &Path) -> Self {
        let mut page = Self { prose: String::new(), blocks: vec![] };
        let mut open: Option<Block> = None;
        for line in fs::read_to_string(path).unwrap().split_inclusive('\n') {
            match (line.strip_prefix("```"), &mut open) {
                (Some(kind), None) => open = Some(Block { kind: kind.trim().into(), text: String::new() }),
                (Some(_), Some(_)) => page.blocks.extend(open.take()),
                (None, Some(block)) => block.text += line,
                (None, None) => page.prose += line,
            }
        }
        assert!(open.is_none(), "a code block in {} is never closed", path.display());
        page
    }

    /// Returns the targets of the links and images that stay inside the repository.
    fn relative_links(&self) -> Vec<&str> {
        let targets = self.prose.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        targets.filter(|target| !target.contains("://")).collect()
    }

    /// Returns the anchors that Markdown renderers derive from the headings.
    fn anchors(&self) -> BTreeSet<String> {
        let anchor = |heading: &str| {
            let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            words.chars().filter(|c| c.is_alphanumeric() || matches!(c, '-' | '_')).collect()
        };
        self.prose.lines().filter(|line| line.starts_with('#')).map(anchor).collect()
    }
}

fn all_pages() -> Vec<PathBuf> {
    let mut pages = markdown_files(&source("docs"));
    pages.extend(["README.md", "CONTRIBUTING.md", "SECURITY.md", "certs/README.md"].map(source));
    pages
}

fn markdown_files(directory: &Path) -> Vec<PathBuf> {
    let mut files = vec![];
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(markdown_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            files.push(path);
        }
    }
    files
}
