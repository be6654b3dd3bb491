//! Edits a policy's text, and leaves the rest of it as it is, comments included. The caller parses the result to
//! check it.

use std::collections::HashSet;

use anyhow::Context;
use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, Table, value};

use super::rule::Rule;

/// Returns `source` with `rule` added after its last rule.
pub fn with_rule(source: &str, rule: &Rule) -> anyhow::Result<String> {
    let mut document: DocumentMut = source.parse()?;
    let mut table = Table::new();
    table.insert("name", value(&rule.name));
    table.insert("effect", value(rule.effect.name()));
    table.insert("who", value(rule.who.iter().map(ToString::to_string).collect::<Array>()));
    table.insert("actions", value(Array::from_iter(rule.action_words())));
    table.insert("topics", value(rule.topics.iter().map(ToString::to_string).collect::<Array>()));
    tables(&mut document, "rule")?.push(table);
    Ok(document.to_string().trim_start().into())
}

/// Returns `source` without the `[[key]]` tables at `indexes`, which count from 0.
pub fn without(source: &str, key: &str, indexes: &[usize]) -> anyhow::Result<String> {
    let mut document: DocumentMut = source.parse()?;
    let indexes: HashSet<usize> = indexes.iter().copied().collect();
    let mut kept_comments = String::new();
    let mut index = 0;
    tables(&mut document, key)?.retain(|table| {
        let is_removed = indexes.contains(&index);
        index += 1;
        if is_removed && let Some(comment) = detached_comment(table) {
            kept_comments.push_str(comment);
            kept_comments.push('\n');
        }
        !is_removed
    });
    Ok((kept_comments + &document.to_string()).trim_start().into())
}

/// The comment above `table` that a blank line sets apart from it. Such a comment is about more than that table, so
/// it stays when the table is removed.
fn detached_comment(table: &Table) -> Option<&str> {
    let (above_blank_line, _) = table.decor().prefix()?.as_str()?.rsplit_once("\n\n")?;
    above_blank_line.contains('#').then(|| above_blank_line.trim())
}

/// The `[[key]]` tables of the document. A list of inline tables is first converted to that form, and a missing one
/// is created.
fn tables<'a>(document: &'a mut DocumentMut, key: &str) -> anyhow::Result<&'a mut ArrayOfTables> {
    if !document.get(key).is_some_and(Item::is_array_of_tables) {
        let above = document.key(key).and_then(|key| key.leaf_decor().prefix().cloned());
        let mut tables =
            document.remove(key).and_then(|item| item.into_array_of_tables().ok()).unwrap_or_default();
        if let Some((first, comments)) = tables.get_mut(0).zip(above) {
            first.decor_mut().set_prefix(comments);
        }
        document.insert(key, Item::ArrayOfTables(tables));
    }
    document.get_mut(key).and_then(Item::as_array_of_tables_mut).context("the policy has no list of tables")
}
