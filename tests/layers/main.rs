//! Checks the structure of `src/` by reading its imports. docs/internals/architecture.md gives the reasons.
#![cfg(test)]

mod source;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    ops::RangeInclusive,
};

use self::source::Module;

/// The folders of `src/`, from the lowest layer up. A folder imports only from the layers below its own.
const LAYERS: [&[&str]; 12] = [
    &["util"],
    &["model"],
    &["coap", "policy", "pki"],
    &["dtls", "seal"],
    &["broker"],
    &["api"],
    &["node"],
    &["store", "client"],
    &["admin", "cluster", "kafka"],
    &["server", "bench"],
    &["library", "fuzz"],
    &["cli"],
];

/// These layers take bytes and the time as arguments, so that tests can run them on a simulated network.
const LAYERS_WITHOUT_IO: RangeInclusive<usize> = 1..=6;
const HIGHEST_LAYER_FOR_CLIENT: usize = 3;

const NETWORK: [&str; 7] =
    ["tokio", "socket2", "quinn_udp", "hyper", "UdpSocket", "TcpStream", "TcpListener"];
const CLOCK: [&str; 5] = ["Instant::now", "SystemTime::now", "Timestamp::now", "Now::read", "elapsed"];
const FILES_AND_TERMINAL: [&str; 9] =
    ["Path", "PathBuf", "std::fs", "std::env", "stdin", "stdout", "stderr", "println", "eprintln"];

#[test]
fn each_folder_imports_only_from_lower_layers() {
    let mut violations = BTreeSet::new();
    for module in source::modules() {
        let Some(folder) = module.folder() else { continue };
        let own_layer = layer_of(folder).unwrap_or_else(|| panic!("src/{folder} is in no layer"));
        let limit = if folder == "client" { HIGHEST_LAYER_FOR_CLIENT + 1 } else { own_layer };
        for import in module.imports() {
            let target = import.path.first().map_or("", String::as_str);
            if target != folder && layer_of(target).is_none_or(|layer| layer >= limit) {
                violations.insert(format!("{} imports crate::{}", module.file, import.path.join("::")));
            }
        }
    }
    assert_none(&violations);
}

#[test]
fn the_core_uses_no_runtime_socket_or_clock() {
    let is_core = |folder: &str| layer_of(folder).is_some_and(|layer| LAYERS_WITHOUT_IO.contains(&layer));
    assert_none(&uses(is_core, &[&NETWORK[..], &CLOCK[..]].concat()));
}

#[test]
fn only_the_store_uses_sqlx() {
    assert_none(&uses(|folder| folder != "store", &["sqlx"]));
}

#[test]
fn only_the_command_line_uses_clap_and_exit_codes() {
    assert_none(&uses(|folder| folder != "cli", &["clap", "ExitCode"]));
}

#[test]
fn admin_uses_no_paths_and_no_terminal() {
    assert_none(&uses(|folder| folder == "admin", &FILES_AND_TERMINAL));
}

/// Within each folder, every file and every subfolder counts as one unit. So does the folder's own `mod.rs`.
#[test]
fn no_folder_has_an_import_cycle() {
    let modules = source::modules();
    let mut cycles = BTreeSet::new();
    for parent in &modules {
        let graph = imports_between_children(parent, &modules);
        for start in graph.keys() {
            if let Some(cycle) = shortest_cycle(&graph, start) {
                cycles.insert(format!("in {}: {}", parent.file, cycle.join(" -> ")));
            }
        }
    }
    assert_none(&cycles);
}

#[test]
fn the_architecture_page_traces_a_publish_through_functions_that_exist() {
    let page = fs::read_to_string("docs/internals/architecture.md").unwrap();
    let (_, rest) = page.split_once("## One publish, step by step").unwrap();
    let (section, _) = rest.split_once("\n## ").unwrap();
    let mut steps = 0;
    for line in section.lines() {
        let [_, function, _, file, ..] = line.split('`').collect::<Vec<_>>()[..] else { continue };
        let source =
            fs::read_to_string(format!("src/{file}")).unwrap_or_else(|error| panic!("{file}: {error}"));
        let (owner, name) = function.split_once("::").unwrap_or(("", function));
        assert!(
            source.contains(owner) && source.contains(&format!("fn {name}(")),
            "{file} has no {function}"
        );
        steps += 1;
    }
    assert!(steps > 0);
}

fn layer_of(folder: &str) -> Option<usize> {
    LAYERS.iter().position(|folders| folders.contains(&folder))
}

/// Lists where the folders that pass `is_checked` use one of the `forbidden` names outside their tests.
fn uses(is_checked: impl Fn(&str) -> bool, forbidden: &[&str]) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for module in source::modules().iter().filter(|module| module.folder().is_some_and(&is_checked)) {
        for reference in module.references.iter().filter(|reference| !reference.is_test) {
            let path = format!("::{}::", reference.path.join("::"));
            for name in forbidden.iter().filter(|name| path.contains(&format!("::{name}::"))) {
                found.insert(format!("{} uses {name}", module.file));
            }
        }
    }
    found
}

/// For each unit, the units that it imports from.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// The parent's own file appears in the graph as `mod`.
fn imports_between_children(parent: &Module, modules: &[Module]) -> Graph {
    let unit_of = |path: &[String]| {
        let child = path.strip_prefix(&*parent.path)?.first().filter(|name| parent.children.contains(name));
        Some(child.cloned().unwrap_or_else(|| "mod".into()))
    };
    let mut graph = Graph::new();
    for module in modules {
        let Some(from) = unit_of(&module.path) else { continue };
        for import in module.imports().filter(|import| !import.is_test) {
            if let Some(to) = unit_of(&import.path).filter(|to| *to != from) {
                graph.entry(from.clone()).or_default().insert(to);
            }
        }
    }
    graph
}

/// Searches breadth first for a way from `start` back to itself.
fn shortest_cycle<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let mut routes = std::collections::VecDeque::from([vec![start]]);
    let mut visited = BTreeSet::new();
    while let Some(route) = routes.pop_front() {
        for next in graph.get(*route.last()?).into_iter().flatten() {
            let longer = [&route[..], &[next]].concat();
            if next == start {
                return Some(longer);
            }
            if visited.insert(next) {
                routes.push_back(longer);
            }
        }
    }
    None
}

#[track_caller]
fn assert_none(violations: &BTreeSet<String>) {
    assert!(violations.is_empty(), "\n{}\n", Vec::from_iter(violations.iter().cloned()).join("\n"));
}
