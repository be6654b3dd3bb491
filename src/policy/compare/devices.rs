//! The devices that one difference affects.

use std::{collections::HashSet, sync::Arc};

/// A set of positions in a list of devices. Many sets share the same lists of positions, so that N differences that
/// each affect N devices do not take N² memory.
#[derive(Debug, Default)]
pub struct DeviceSet {
    /// No device is in two parts.
    parts: Vec<Part>,
}

#[derive(Debug)]
struct Part {
    /// The positions of the part's devices in ascending order, including those in `except`.
    members: Arc<[usize]>,
    /// Disjoint lists of those members that are not in the set.
    except: Vec<Arc<[usize]>>,
}

impl DeviceSet {
    pub(super) fn add(&mut self, members: Arc<[usize]>, except: Vec<Arc<[usize]>>) {
        self.parts.push(Part { members, except });
    }

    pub fn count(&self) -> usize {
        let count =
            |part: &Part| part.members.len() - part.except.iter().map(|list| list.len()).sum::<usize>();
        self.parts.iter().map(count).sum()
    }

    /// The lowest `limit` positions, in ascending order.
    pub fn first(&self, limit: usize) -> Vec<usize> {
        let mut positions = Vec::new();
        for part in &self.parts {
            let except: HashSet<&usize> = part.except.iter().flat_map(|list| list.iter()).collect();
            positions.extend(part.members.iter().filter(|position| !except.contains(position)).take(limit));
        }
        positions.sort_unstable();
        positions.truncate(limit);
        positions
    }
}
