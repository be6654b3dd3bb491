//! A queue that shares a resource by cost on two levels, such as among tenants and then among each tenant's devices.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    hash::Hash,
    time::Duration,
};

use super::turns::Turns;

/// Items that wait for a shared resource. Each belongs to a *member* `M` of a *group* `G`, and a member's items keep
/// their order. A queue that needs only one level has `()` as its members.
///
/// The owner takes an item with [`Self::pop`], and reports its cost with [`Self::charge`]: an estimate at once, the
/// measured time later, or both. The next item is from the group that has cost least, and within it from the member
/// that has cost least.
///
/// The queue has no limit of its own, so its owner has to bound it.
pub struct FairQueue<G, M, T> {
    groups: HashMap<G, Group<M, T>>,
    turns: Turns<G>,
    paused: HashSet<G>,
}

/// The items of a group that has any.
struct Group<M, T> {
    items: HashMap<M, VecDeque<T>>,
    turns: Turns<M>,
}

/// An item with the group and the member that it belongs to.
#[derive(Debug, PartialEq)]
pub struct Popped<G, M, T> {
    pub group: G,
    pub member: M,
    pub item: T,
}

impl<G, M, T> Default for FairQueue<G, M, T> {
    fn default() -> Self {
        Self { groups: HashMap::new(), turns: Turns::default(), paused: HashSet::new() }
    }
}

impl<G: Copy + Eq + Hash, M: Copy + Eq + Hash, T> FairQueue<G, M, T> {
    pub fn push(&mut self, group: G, member: M, item: T) {
        self.items_of(group, member).push_back(item);
    }

    /// Puts a popped item back in front of its member's others.
    pub fn put_back(&mut self, group: G, member: M, item: T) {
        self.items_of(group, member).push_front(item);
    }

    /// Returns the group that [`Self::pop`] would take an item from.
    pub fn next_group(&self) -> Option<G> {
        self.turns.next()
    }

    /// Takes the item whose turn it is. Its group and its member keep the turn until they are charged.
    pub fn pop(&mut self) -> Option<Popped<G, M, T>> {
        self.pop_from(self.next_group()?)
    }

    /// Takes the next item of this group, even if the group is paused or another has the turn.
    pub fn pop_from(&mut self, group: G) -> Option<Popped<G, M, T>> {
        let of_group = self.groups.get_mut(&group)?;
        let member = of_group.turns.next()?;
        let items = of_group.items.get_mut(&member)?;
        let item = items.pop_front()?;
        if items.is_empty() {
            of_group.items.remove(&member);
            of_group.turns.leave(member);
        }
        if of_group.items.is_empty() {
            self.groups.remove(&group);
            self.turns.leave(group);
        }
        Some(Popped { group, member, item })
    }

    /// Charges the member and its group. A group forgets what its members have cost once it has no items.
    pub fn charge(&mut self, group: G, member: M, cost: Duration) {
        self.turns.charge(group, cost);
        if let Some(of_group) = self.groups.get_mut(&group) {
            of_group.turns.charge(member, cost);
        }
    }

    /// Makes [`Self::pop`] skip the group until [`Self::resume`] is called, for example while the group has as many
    /// items in progress as it may.
    pub fn pause(&mut self, group: G) {
        self.paused.insert(group);
        self.turns.leave(group);
    }

    pub fn resume(&mut self, group: G) {
        if self.paused.remove(&group) && self.groups.contains_key(&group) {
            self.turns.join(group);
        }
    }

    /// Takes out every item for which `matches` holds, wherever it stands. This visits every item.
    pub fn take_all_where(&mut self, mut matches: impl FnMut(G, &T) -> bool) -> Vec<T> {
        let mut taken = vec![];
        self.groups.retain(|group, of_group| {
            of_group.items.retain(|member, items| {
                for item in std::mem::take(items) {
                    if matches(*group, &item) {
                        taken.push(item);
                    } else {
                        items.push_back(item);
                    }
                }
                if items.is_empty() {
                    of_group.turns.leave(*member);
                }
                !items.is_empty()
            });
            if of_group.items.is_empty() {
                self.turns.leave(*group);
            }
            !of_group.items.is_empty()
        });
        taken
    }

    /// Returns the member's items, and makes the member and its group wait for a turn.
    fn items_of(&mut self, group: G, member: M) -> &mut VecDeque<T> {
        if !self.paused.contains(&group) {
            self.turns.join(group);
        }
        let of_group = self
            .groups
            .entry(group)
            .or_insert_with(|| Group { items: HashMap::new(), turns: Turns::default() });
        of_group.turns.join(member);
        of_group.items.entry(member).or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Queue = FairQueue<char, u8, u32>;

    /// Pops `count` items, each of which costs a millisecond.
    fn serve(queue: &mut Queue, count: usize) -> Vec<u32> {
        let mut items = vec![];
        for _ in 0..count {
            let popped = queue.pop().unwrap();
            queue.charge(popped.group, popped.member, Duration::from_millis(1));
            items.push(popped.item);
        }
        items
    }

    #[test]
    fn groups_share_evenly_however_many_members_they_have_and_so_do_a_groups_members() {
        let mut queue = Queue::default();
        for number in 0..4 {
            queue.push('a', 1, 10 + number);
            queue.push('a', 2, 20 + number);
            queue.push('b', 1, 30 + number);
        }
        assert_eq!(serve(&mut queue, 8), [10, 30, 20, 31, 11, 32, 21, 33]);
    }

    #[test]
    fn a_paused_group_is_passed_over_and_its_items_can_still_be_taken_out() {
        let mut queue = Queue::default();
        queue.pause('a');
        for number in 0..3 {
            queue.push('a', 1, number);
        }
        queue.push('b', 1, 10);
        assert_eq!(serve(&mut queue, 1), [10]);
        assert_eq!(queue.pop(), None);

        assert_eq!(queue.take_all_where(|_, number| *number < 2), [0, 1]);
        queue.put_back('a', 1, 7);
        queue.resume('a');
        assert_eq!(serve(&mut queue, 2), [7, 2]);
        assert_eq!(queue.next_group(), None);
    }
}
