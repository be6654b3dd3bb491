//! What a scan of topics can leave out, because it cannot match a filter.

use std::ops::Range;

use super::range_scan::{below, just_after, only};
use crate::{
    model::{
        filter::{MULTI_LEVEL, SINGLE_LEVEL, TopicFilter},
        path::{MAX_SEGMENTS, TopicPath},
    },
    policy::Scope,
};

/// Returns ranges that hold all paths after `after` that the scope covers. They hold only the subtrees in which the
/// policy could allow something.
///
/// A subtree takes two ranges, one for its root and one for the paths below it, because other paths can sort between
/// them: `a-b` lies between `a` and `a/b`.
pub fn path_ranges(scope: &Scope, after: &TopicPath) -> Vec<Range<String>> {
    let prefix = scope.filter().prefix();
    let subtrees = scope.access().subtrees(scope.action(), &prefix);
    let roots = subtrees.iter().filter(|root| **root != prefix).chain([&prefix]);
    let first = after.just_after();
    let mut ranges = vec![];
    for range in roots.map(|root| only(root.as_str())).chain(subtrees.iter().map(below)) {
        if range.start >= first {
            ranges.push(range);
        } else if range.end > first {
            ranges.push(first.clone()..range.end);
        }
    }
    ranges
}

/// A condition that PostgreSQL checks quickly, and that every path which matches a filter meets. If the filter has no
/// `#`, almost no other path meets it, because the limit on segments keeps a `%` from matching a slash.
pub struct PathCondition {
    /// A pattern for `LIKE`.
    pub pattern: String,
    pub max_segments: i32,
}

impl PathCondition {
    pub fn of(filter: &TopicFilter) -> Self {
        let mut pattern = String::new();
        for (index, segment) in filter.segments().enumerate() {
            if segment == MULTI_LEVEL {
                return Self { pattern: pattern + "%", max_segments: MAX_SEGMENTS as i32 };
            }
            if index > 0 {
                pattern.push('/');
            }
            if segment == SINGLE_LEVEL {
                pattern.push('%');
            } else {
                pattern += &segment.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_");
            }
        }
        Self { pattern, max_segments: filter.segments().count() as i32 }
    }
}

/// Returns where a scan goes on after `path`. No path in between matches the filter.
pub fn next_possible_match(filter: &TopicFilter, path: &str) -> String {
    let mut expected_segments = filter.segments();
    // The segments of `path` that have matched so far, each followed by a slash.
    let mut matched = String::new();
    for segment in path.split('/') {
        match expected_segments.next() {
            Some(MULTI_LEVEL) => break,
            Some(expected) if expected == SINGLE_LEVEL || expected == segment => {
                matched += &format!("{segment}/")
            }
            Some(expected) => {
                let sibling = format!("{matched}{expected}");
                let below_sibling = format!("{sibling}/");
                let next = [sibling, below_sibling].into_iter().find(|start| start.as_str() > path);
                return next.unwrap_or_else(|| end_of_subtree(&matched, path));
            }
            None => return end_of_subtree(&matched, path),
        }
    }
    just_after(path)
}

/// Returns the first string after all paths that start with `prefix`, which ends with a slash. An empty prefix stands
/// for the root, which has no end, and so the scan goes on just after `path`.
fn end_of_subtree(prefix: &str, path: &str) -> String {
    prefix.strip_suffix('/').map_or_else(|| just_after(path), |parent| format!("{parent}0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_match_is_ever_skipped() {
        let names = ["a", "a-", "a0", "b"];
        let mut paths: Vec<String> = names.map(String::from).into();
        for depth in 1..4 {
            let parents: Vec<_> =
                paths.iter().filter(|path| path.split('/').count() == depth).cloned().collect();
            paths.extend(parents.iter().flat_map(|parent| names.map(|name| format!("{parent}/{name}"))));
        }
        paths.sort();
        for filter in ["+", "#", "+/a", "a/+/a", "+/a0/#", "+/+/b", "a-/+", "+/a/+/a-"] {
            let filter = TopicFilter::parse(filter).unwrap();
            for (index, path) in paths.iter().enumerate() {
                let next = next_possible_match(&filter, path);
                assert!(next > *path, "{filter} {path}");
                for skipped in paths[index + 1..].iter().take_while(|later| **later < next) {
                    assert!(
                        !filter.matches(&TopicPath::parse(skipped).unwrap()),
                        "{filter} {path} {skipped}"
                    );
                }
            }
        }
    }

    #[test]
    fn a_subtree_that_cannot_match_is_skipped_whole() {
        let next = |path| next_possible_match(&TopicFilter::parse("s/+/m").unwrap(), path);
        assert_eq!([next("s/1/a/7"), next("s/1/m/7"), next("s/1/z")], ["s/1/m", "s/1/m0", "s/10"]);
    }

    #[test]
    fn the_pattern_escapes_what_like_would_take_for_a_wildcard() {
        let condition = PathCondition::of(&TopicFilter::parse(r"5%/+/a_\").unwrap());
        assert_eq!((&*condition.pattern, condition.max_segments), (r"5\%/%/a\_\\", 3));
        assert_eq!(PathCondition::of(&TopicFilter::parse("a/#").unwrap()).pattern, "a%");
    }
}
