//! Finds what one device gains and loses between two policies.
//!
//! There are infinitely many topics, but few have to be tried. A device can only gain a topic where a new allow rule
//! covers it, or where an allow rule overlaps a deny rule that is gone. Those patterns and intersections are the
//! candidates, and each is a [`Region`], which is tried with its most general topic of each length. The losses are
//! found by the same search with the two policies swapped.

use std::{
    cell::Cell,
    collections::{BTreeMap, BTreeSet, HashSet},
};

use crate::{
    model::path::MAX_BYTES,
    policy::{
        engine::Rights,
        region::Region,
        rule::{Action, RuleEffect},
    },
};

/// Reading one region counts as this many steps towards [`Limits::steps`].
const STEPS_PER_REGION: usize = 20;

/// Some actions on some topics, which a device gains or loses.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Difference {
    /// Whether the device gains the actions. Otherwise it loses them.
    pub gained: bool,
    /// The pattern of the topics.
    pub topics: String,
    /// Whether the difference holds for only some of the pattern's topics.
    pub partly: bool,
    pub actions: Vec<Action>,
}

/// Identifies either the gains or the losses in one region, whatever their actions are.
#[derive(PartialEq, Eq, Hash)]
pub struct DifferenceKey {
    gained: bool,
    topics: String,
}

impl Difference {
    pub(super) fn side(&self) -> DifferenceKey {
        DifferenceKey { gained: self.gained, topics: self.topics.clone() }
    }
}

/// How much work and memory a comparison may still use.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The steps that the searches may take, which bounds the time.
    pub steps: usize,
    /// The number of regions that may be kept, which bounds the memory.
    pub regions: usize,
}

/// The error of a comparison that has reached one of its [`Limits`].
#[derive(Debug, thiserror::Error)]
#[error("the change makes too many differences to list them")]
pub struct TooManyDifferences;

/// Both policies as they apply to one device.
pub struct View<'a> {
    old: Version<'a>,
    new: Version<'a>,
    /// How many segments the longest pattern of either policy has.
    depth: usize,
    regions_read: Cell<usize>,
    /// The steps that have been taken off the limits so far.
    steps_charged: Cell<usize>,
}

/// One of the two policies as it applies to one device.
pub struct Version<'a> {
    pub all: Rights<'a>,
    /// The rights from only those patterns that the other policy does not have with the same `who` list, effect and
    /// actions. The other policy may still give the device such a pattern through another rule.
    pub changed: Rights<'a>,
}

/// A search for the topics on which `to` allows `action` and `from` does not.
#[derive(Clone, Copy)]
struct Search<'v, 'a> {
    /// Whether `to` is the new policy.
    gained: bool,
    from: &'v Version<'a>,
    to: &'v Version<'a>,
    action: Action,
}

/// How many of a region's topics a search finds.
#[derive(PartialEq, Eq)]
enum Extent {
    None,
    Some,
    All,
}

impl<'a> View<'a> {
    pub fn new(old: Version<'a>, new: Version<'a>, depth: usize) -> Self {
        Self { old, new, depth, regions_read: Cell::default(), steps_charged: Cell::default() }
    }

    /// The same view, in which [`Self::all_regions`] leaves out the rules for `any`.
    pub fn without_any(mut self) -> Self {
        self.old.all = self.old.all.without_any();
        self.new.all = self.new.all.without_any();
        self
    }

    pub fn all_regions(&self) -> impl Iterator<Item = Region<'a>> {
        self.old.all.all_regions().chain(self.new.all.all_regions())
    }

    pub fn placeholder_regions(&self) -> impl Iterator<Item = Region<'a>> {
        self.old.all.placeholder_regions().chain(self.new.all.placeholder_regions())
    }

    pub fn regions_read(&self) -> usize {
        self.regions_read.get()
    }

    /// Returns what the device gains and loses. With a `focus`, it returns only the differences that overlap one of the
    /// regions in it.
    pub fn differences(
        &self,
        focus: Option<&[Region<'_>]>,
        left: &mut Limits,
    ) -> Result<Vec<Difference>, TooManyDifferences> {
        let mut found = BTreeMap::<_, Vec<Action>>::new();
        for search in self.searches() {
            for region in self.candidates(search, focus, left)? {
                let extent = self.extent(search, &region, left)?;
                if extent != Extent::None {
                    let key = (search.gained, region.to_string(), extent == Extent::Some);
                    found.entry(key).or_default().push(search.action);
                }
            }
            left.regions.checked_sub(found.len()).ok_or(TooManyDifferences)?;
        }
        left.regions -= found.len();
        let differences = found.into_iter().map(|((gained, topics, partly), actions)| Difference {
            gained,
            topics,
            partly,
            actions,
        });
        Ok(differences.collect())
    }

    /// Returns the [`DifferenceKey`] of every possible difference that overlaps a region of `focus`, without checking
    /// whether the rights really differ there.
    pub fn candidate_keys(
        &self,
        focus: &[Region<'_>],
        left: &mut Limits,
    ) -> Result<HashSet<DifferenceKey>, TooManyDifferences> {
        let mut sides = HashSet::new();
        for search in self.searches() {
            for region in self.candidates(search, Some(focus), left)? {
                sides.insert(DifferenceKey { gained: search.gained, topics: region.to_string() });
            }
        }
        left.regions = left.regions.checked_sub(sides.len()).ok_or(TooManyDifferences)?;
        Ok(sides)
    }

    fn searches(&self) -> impl Iterator<Item = Search<'_, 'a>> {
        Action::ALL.into_iter().flat_map(|action| {
            [
                Search { gained: true, from: &self.old, to: &self.new, action },
                Search { gained: false, from: &self.new, to: &self.old, action },
            ]
        })
    }

    fn candidates(
        &self,
        search: Search<'_, 'a>,
        focus: Option<&[Region<'_>]>,
        left: &mut Limits,
    ) -> Result<BTreeSet<Region<'a>>, TooManyDifferences> {
        let mut candidates = BTreeSet::new();
        match focus {
            None => self.add_candidates(search, None, &mut candidates, left)?,
            Some(regions) => {
                for within in regions {
                    self.add_candidates(search, Some(within), &mut candidates, left)?;
                }
            }
        }
        Ok(candidates)
    }

    fn add_candidates(
        &self,
        Search { from, to, action, .. }: Search<'_, 'a>,
        within: Option<&Region<'_>>,
        candidates: &mut BTreeSet<Region<'a>>,
        left: &mut Limits,
    ) -> Result<(), TooManyDifferences> {
        for allow in to.changed.regions(action, RuleEffect::Allow, within) {
            self.count_region(left)?;
            if !from.all.has_region(action, RuleEffect::Allow, &allow) {
                candidates.insert(allow);
            }
        }
        // Where a deny rule is gone, the device may gain the topics that it shared with any allow rule.
        for deny in from.changed.regions(action, RuleEffect::Deny, within) {
            self.count_region(left)?;
            if to.all.has_region(action, RuleEffect::Deny, &deny) {
                continue;
            }
            let Some(lifted) = deny.intersect(within.unwrap_or(&deny)) else { continue };
            for allow in to.all.regions(action, RuleEffect::Allow, Some(&lifted)) {
                self.count_region(left)?;
                candidates.extend(allow.intersect(&deny));
            }
            left.regions.checked_sub(candidates.len()).ok_or(TooManyDifferences)?;
        }
        self.charge_steps(left)
    }

    fn extent(
        &self,
        search: Search<'_, 'a>,
        region: &Region<'a>,
        left: &mut Limits,
    ) -> Result<Extent, TooManyDifferences> {
        self.count_region(left)?;
        if !self.try_examples(search, region).any(|is_found| is_found) {
            return Ok(Extent::None);
        }
        if !self.try_examples(search, region).all(|is_found| is_found) {
            return Ok(Extent::Some);
        }
        // A more specific topic can be decided differently only where an allow rule of `from` or a deny rule of `to`
        // overlaps the region.
        let allows = search.from.all.regions(search.action, RuleEffect::Allow, Some(region));
        let denies = search.to.all.regions(search.action, RuleEffect::Deny, Some(region));
        for overlap in allows.chain(denies).filter_map(|other| region.intersect(&other)) {
            self.count_region(left)?;
            if !self.try_examples(search, &overlap).all(|is_found| is_found) {
                return Ok(Extent::Some);
            }
        }
        Ok(Extent::All)
    }

    /// Tells for the region's most general topic of each length whether the search finds it.
    fn try_examples(&self, search: Search<'_, 'a>, region: &Region<'a>) -> impl Iterator<Item = bool> {
        let Search { from, to, action, .. } = search;
        let fits =
            |length: &usize| region.example(*length).map(str::len).sum::<usize>() + length - 1 <= MAX_BYTES;
        region.lengths(self.depth).filter(fits).map(move |length| {
            to.all.allows_at(action, region.example(length))
                && !from.all.allows_at(action, region.example(length))
        })
    }

    fn count_region(&self, left: &mut Limits) -> Result<(), TooManyDifferences> {
        self.regions_read.set(self.regions_read() + 1);
        self.charge_steps(left)
    }

    /// Subtracts the steps that were taken since the last call from `left`, and fails if too few are left.
    fn charge_steps(&self, left: &mut Limits) -> Result<(), TooManyDifferences> {
        let rights = [&self.old.all, &self.old.changed, &self.new.all, &self.new.changed];
        let steps = rights.map(Rights::steps).iter().sum::<usize>() + STEPS_PER_REGION * self.regions_read();
        left.steps =
            left.steps.checked_sub(steps - self.steps_charged.replace(steps)).ok_or(TooManyDifferences)?;
        Ok(())
    }
}
