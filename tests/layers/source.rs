//! Reads the crate's modules, and the names that each of them refers to.

use std::{fs, path::Path};

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Attribute, Item, UseTree};

/// One file of `src/`.
pub struct Module {
    pub file: String,
    /// The module's path below `crate`.
    pub path: Vec<String>,
    /// The names of the submodules that have files of their own.
    pub children: Vec<String>,
    pub references: Vec<Reference>,
}

/// A path in a `use` or in code. One that leads into this crate is spelt out, and begins with `crate`.
pub struct Reference {
    pub path: Vec<String>,
    /// The reference is compiled only for tests or fuzz targets.
    pub is_test: bool,
}

/// Reads `src/lib.rs` and every file that it leads to.
pub fn modules() -> Vec<Module> {
    let mut modules = Vec::new();
    read_module(Vec::new(), false, &mut modules);
    modules
}

impl Module {
    /// The folder of `src/` that the module lies in. `lib.rs` lies in none.
    pub fn folder(&self) -> Option<&str> {
        self.path.first().map(String::as_str)
    }

    /// The references into this crate, without the leading `crate`.
    pub fn imports(&self) -> impl Iterator<Item = Reference> {
        self.references.iter().filter_map(|reference| match reference.path.split_first() {
            Some((first, rest @ [_, ..])) if first == "crate" => {
                Some(Reference { path: rest.to_vec(), is_test: reference.is_test })
            }
            _ => None,
        })
    }

    /// Collects the references of `items`, which lie in the module `scope`: this one, or an inline module in it.
    fn collect(&mut self, items: &[Item], scope: &[String], is_test: bool) {
        for item in items {
            let is_test = is_test || is_for_tests(item);
            let mut paths = Vec::new();
            match item {
                Item::Use(import) => paths_in_use(&import.tree, &[], &mut paths),
                Item::Mod(inline) => {
                    if let Some((_, items)) = &inline.content {
                        self.collect(items, &[scope, &[inline.ident.to_string()]].concat(), is_test);
                    }
                }
                _ => paths_in_code(item.to_token_stream(), &mut paths),
            }
            for path in paths {
                self.references.push(Reference { path: self.resolve(path, scope), is_test });
            }
        }
    }

    /// Spells out a path that begins with `self`, with `super` or with the name of a submodule.
    fn resolve(&self, path: Vec<String>, scope: &[String]) -> Vec<String> {
        let levels_up = path.iter().take_while(|segment| *segment == "super").count();
        let (base, rest) = match &path[..] {
            [first, rest @ ..] if first == "self" && !rest.is_empty() => (scope, rest),
            [first, _, ..] if self.children.contains(first) => (scope, &path[..]),
            _ if levels_up > 0 && levels_up < path.len() => {
                (&scope[..scope.len() - levels_up], &path[levels_up..])
            }
            _ => return path,
        };
        [&["crate".to_owned()], base, rest].concat()
    }
}

fn read_module(path: Vec<String>, is_test: bool, modules: &mut Vec<Module>) {
    let stem = if path.is_empty() { "lib".into() } else { path.join("/") };
    let mut candidates = [format!("src/{stem}.rs"), format!("src/{stem}/mod.rs")].into_iter();
    let file =
        candidates.find(|file| Path::new(file).exists()).unwrap_or_else(|| panic!("no file for {stem}"));
    let items = syn::parse_file(&fs::read_to_string(&file).unwrap()).unwrap().items;

    let mut module = Module { file, path: path.clone(), children: Vec::new(), references: Vec::new() };
    for item in &items {
        if let Item::Mod(child) = item
            && child.content.is_none()
        {
            let name = child.ident.to_string();
            module.children.push(name.clone());
            read_module([&path[..], &[name]].concat(), is_test || is_for_tests(item), modules);
        }
    }
    module.collect(&items, &path, is_test);
    modules.push(module);
}

fn is_for_tests(item: &Item) -> bool {
    let attributes: &[Attribute] = match item {
        Item::Mod(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        _ => &[],
    };
    attributes.iter().any(|attribute| {
        let text = attribute.meta.to_token_stream().to_string().replace(' ', "");
        text == "cfg(test)" || text == r#"cfg(any(test,feature="fuzzing"))"#
    })
}

fn paths_in_use(tree: &UseTree, prefix: &[String], paths: &mut Vec<Vec<String>>) {
    let extended = |segment: String| [prefix, &[segment]].concat();
    match tree {
        UseTree::Path(step) => paths_in_use(&step.tree, &extended(step.ident.to_string()), paths),
        UseTree::Name(name) => paths.push(extended(name.ident.to_string())),
        UseTree::Rename(rename) => paths.push(extended(rename.ident.to_string())),
        UseTree::Glob(_) => paths.push(extended("*".into())),
        UseTree::Group(group) => {
            for tree in &group.items {
                paths_in_use(tree, prefix, paths);
            }
        }
    }
}

/// Works on tokens and not on the syntax tree, so that the arguments of macros are read too.
fn paths_in_code(tokens: TokenStream, paths: &mut Vec<Vec<String>>) {
    let mut colons = 0;
    let mut previous_word = String::new();
    for token in tokens {
        match &token {
            TokenTree::Punct(punct) if punct.as_char() == ':' => {
                colons += 1;
                continue;
            }
            // A visibility such as `pub(in crate::store)` names a module without importing from it.
            TokenTree::Group(_) if previous_word == "pub" => {}
            TokenTree::Group(group) => paths_in_code(group.stream(), paths),
            TokenTree::Ident(ident) => match paths.last_mut() {
                Some(path) if colons == 2 && !previous_word.is_empty() => path.push(ident.to_string()),
                _ => paths.push(vec![ident.to_string()]),
            },
            TokenTree::Punct(_) | TokenTree::Literal(_) => {}
        }
        previous_word = if let TokenTree::Ident(ident) = token { ident.to_string() } else { String::new() };
        colons = 0;
    }
}
