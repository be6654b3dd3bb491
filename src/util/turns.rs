//! Decides whose turn it is at a shared resource, from what each party has cost so far.

use std::{
    collections::{BTreeMap, HashMap},
    hash::Hash,
    time::Duration,
};

/// Gives the next turn to the waiting party that has used the least time. This is start-time fair queueing.
///
/// The owner calls [`Self::join`] when a party has work and [`Self::leave`] when it has none. It serves
/// [`Self::next`], and then calls [`Self::charge`] with the measured or estimated cost.
///
/// Times are counted on a *virtual clock*, which shows what a party would have got if all had shared the resource
/// evenly. A party that joins starts at that clock, so it earns no credit by being idle. A party that leaves while it
/// is ahead of the clock is remembered until the clock has caught up, so it cannot escape a charge by leaving either.
pub struct Turns<K> {
    parties: HashMap<K, Party>,
    waiting: BTreeMap<Place, K>,
    /// The parties that do not wait, but are still ahead of the clock.
    resting: BTreeMap<Place, K>,
    clock: Duration,
    next_ticket: u64,
}

#[derive(Clone, Copy)]
struct Party {
    place: Place,
    is_waiting: bool,
}

/// A party's position in the order of turns. `ticket` is a sequence number, which orders the parties that have used the
/// same time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    used: Duration,
    ticket: u64,
}

impl<K> Default for Turns<K> {
    fn default() -> Self {
        Self {
            parties: HashMap::new(),
            waiting: BTreeMap::new(),
            resting: BTreeMap::new(),
            clock: Duration::ZERO,
            next_ticket: 0,
        }
    }
}

impl<K: Copy + Eq + Hash> Turns<K> {
    /// Returns the party whose turn it is.
    pub fn next(&self) -> Option<K> {
        self.waiting.first_key_value().map(|(_, key)| *key)
    }

    /// Returns all waiting parties, in the order of their turns.
    pub fn waiting(&self) -> impl Iterator<Item = K> {
        self.waiting.values().copied()
    }

    /// Makes the party wait for a turn. A party that waits already keeps its place.
    pub fn join(&mut self, key: K) {
        if !self.parties.get(&key).is_some_and(|party| party.is_waiting) {
            let used = self.take_out(key).map_or(self.clock, |party| party.place.used.max(self.clock));
            self.put_in(key, used, true);
        }
    }

    pub fn leave(&mut self, key: K) {
        if let Some(party) = self.take_out(key) {
            self.put_in(key, party.place.used, false);
        }
    }

    /// Adds `cost` to the party's time, and puts it behind all that have used no more. The party need not be waiting.
    pub fn charge(&mut self, key: K, cost: Duration) {
        let party = self.take_out(key);
        let used = party.map_or(self.clock, |party| party.place.used).saturating_add(cost);
        let sharers = u32::try_from(self.waiting.len() + 1).unwrap_or(u32::MAX);
        self.clock = self.clock.saturating_add(cost / sharers);
        self.put_in(key, used, party.is_some_and(|party| party.is_waiting));

        // The clock is kept from falling behind all waiting parties. Otherwise a party that joins later would start far
        // behind them, and get every turn until it had caught up.
        if let Some((least, _)) = self.waiting.first_key_value() {
            self.clock = self.clock.max(least.used);
        }
        while let Some(entry) = self.resting.first_entry()
            && entry.key().used <= self.clock
        {
            self.parties.remove(&entry.remove());
        }
    }

    fn take_out(&mut self, key: K) -> Option<Party> {
        let party = self.parties.remove(&key)?;
        let line = if party.is_waiting { &mut self.waiting } else { &mut self.resting };
        line.remove(&party.place);
        Some(party)
    }

    fn put_in(&mut self, key: K, used: Duration, is_waiting: bool) {
        if !is_waiting && used <= self.clock {
            return;
        }
        let place = Place { used, ticket: self.next_ticket };
        self.next_ticket += 1;
        let line = if is_waiting { &mut self.waiting } else { &mut self.resting };
        line.insert(place, key);
        self.parties.insert(key, Party { place, is_waiting });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn a_party_that_costs_ten_times_as_much_gets_a_tenth_of_the_turns() {
        let mut turns = Turns::default();
        turns.join("costly");
        turns.join("cheap");
        let mut costly_turns = 0;
        for _ in 0..1100 {
            let key = turns.next().unwrap();
            costly_turns += usize::from(key == "costly");
            turns.charge(key, if key == "costly" { ms(10) } else { ms(1) });
        }
        assert_eq!(costly_turns, 100);
    }

    #[test]
    fn leaving_cancels_no_cost_and_being_idle_saves_nothing_up() {
        let mut turns = Turns::default();
        turns.join("steady");
        turns.charge("bursty", ms(10));
        turns.join("bursty");
        assert_eq!(turns.next(), Some("steady"));

        turns.leave("bursty");
        turns.charge("steady", ms(1000));
        turns.join("bursty");
        turns.charge("bursty", ms(1));
        assert_eq!(turns.next(), Some("steady"));
    }

    #[test]
    fn a_stream_of_new_parties_neither_starves_an_old_one_nor_piles_up() {
        let mut turns = Turns::default();
        turns.join(0);
        turns.charge(0, ms(10));
        let mut turns_of_old = 0;
        for newcomer in 1..1000 {
            turns.join(newcomer);
            while let Some(key) = turns.next() {
                turns.charge(key, ms(1));
                if key == newcomer {
                    turns.leave(key);
                    break;
                }
                turns_of_old += 1;
            }
        }
        assert!(turns_of_old >= 450, "{turns_of_old}");
        assert!(turns.parties.len() <= 3);
    }
}
