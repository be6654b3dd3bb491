//! The owner of a group, which decides who is in it, makes its keys and signs the bundles.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    bundle::{Bundle, BundleHeader, GroupId, GroupKey, Publisher, SenderPrefix, bundle_topic},
    cipher::Algorithm,
    error::SealError,
    signer::{PublicIdentity, Signer},
    state::{Lock, StateDir},
};
use crate::{
    model::{
        identity::{PublicKey, Secret},
        path::TopicPath,
    },
    pki::IdentityDir,
    util::random,
};

/// The name of the owner's state file, and of its lock.
const FILE: &str = "owner";
/// How many of the latest keys a bundle holds, for a member that was offline during some rekeys. The owner drops older
/// ones.
const BUNDLED_KEYS: usize = 16;
/// The most publishers in a group, each of which adds about 110 bytes to every bundle. One more is refused.
const MAX_PUBLISHERS: usize = 1000;
/// The most members in a group. One more is refused.
const MAX_MEMBERS: usize = 10_000;

/// A group as its owner manages it. It holds the group's lock, so one command at a time changes the group.
///
/// Get one from [`Self::create`] or [`Self::open`], and make changes with [`Self::add`], [`Self::remove`] or
/// [`Self::rekey`]. Then call [`Self::check_against`] and [`Self::commit`], publish the bundles, and call
/// [`Self::delivered`]. Nothing is stored before the commit.
pub struct Owner {
    signer: Signer,
    name: String,
    group: OwnerState,
    state: StateDir,
    _lock: Lock,
}

/// The content of the `owner` file. The field names are part of the stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct OwnerState {
    owner: PublicKey,
    id: GroupId,
    alg: Algorithm,
    version: u64,
    /// The group's latest keys, oldest first.
    keys: Vec<GroupKey>,
    /// How many sender prefixes have been assigned. A prefix is never assigned twice.
    senders_assigned: u16,
    members: BTreeMap<String, MemberEntry>,
    /// The removed members that have yet to be sent a bundle that tells them so.
    removed: BTreeMap<String, PublicKey>,
    /// The members whose bundle on the broker may be out of date.
    pending: BTreeSet<String>,
    /// Whether the group's creation is complete, which it is once all bundles of some version have reached the broker.
    announced: bool,
}

#[derive(Serialize, Deserialize)]
struct MemberEntry {
    key: PublicKey,
    /// The member's sender prefix, or `None` if it may only read.
    sender: Option<SenderPrefix>,
    /// The epoch in which the member joined. It gets no key from before.
    since: u64,
}

/// What a member may do in its group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberRole {
    /// The member may only open payloads.
    Reader,
    /// The member may also seal payloads.
    Publisher,
}

/// A signed bundle, and the topic to publish it on.
pub struct AddressedBundle {
    pub topic: TopicPath,
    pub bundle: Vec<u8>,
}

impl Owner {
    /// Creates a group whose first member is the owner, as a publisher. If an earlier creation never reached the
    /// broker, this continues that one.
    pub fn create(identity: &IdentityDir, name: &str, alg: Algorithm) -> Result<Self, SealError> {
        let LockedState { signer, state, lock, group: existing } = LockedState::read(identity, name)?;
        if existing.as_ref().is_some_and(|group| group.announced) || state.0.join("member").exists() {
            return Err(SealError::Refused(format!("this identity already has a group {name:?}")));
        }
        let group = OwnerState {
            owner: signer.public.key,
            id: random::bytes().into(),
            alg,
            version: 0,
            keys: vec![],
            senders_assigned: 0,
            members: BTreeMap::new(),
            removed: BTreeMap::new(),
            pending: BTreeSet::new(),
            announced: false,
        };
        let mut owner = Self { signer, name: name.into(), group, state, _lock: lock };
        match existing {
            Some(unfinished) => owner.group = unfinished,
            None => {
                owner.rekey();
                owner.add(&owner.signer.public.clone(), MemberRole::Publisher)?;
            }
        }
        Ok(owner)
    }

    /// Opens a group that this identity owns, and waits for its lock.
    pub fn open(identity: &IdentityDir, name: &str) -> Result<Self, SealError> {
        let LockedState { signer, state, lock, group } = LockedState::read(identity, name)?;
        let group = group.ok_or_else(|| {
            SealError::Refused(format!(
                "this identity owns no group {name:?}; `coapost group create` makes one"
            ))
        })?;
        Ok(Self { signer, name: name.into(), group, state, _lock: lock })
    }

    /// Adds a member, or changes its role. A new key under a member's name also rekeys, to shut out the old one.
    pub fn add(&mut self, member: &PublicIdentity, role: MemberRole) -> Result<(), SealError> {
        let is_publisher = role == MemberRole::Publisher;
        if let Some((other, _)) =
            self.group.members.iter().find(|(name, entry)| entry.key == member.key && **name != member.name)
        {
            return Err(SealError::Refused(format!("member {other:?} has this key already")));
        }
        let earlier = self.group.members.remove(&member.name);
        if earlier.as_ref().is_some_and(|entry| entry.key != member.key) {
            self.rekey();
        }
        let group = &mut self.group;
        let old_sender = earlier.as_ref().and_then(|entry| entry.sender);
        let has_same_key = earlier.as_ref().is_some_and(|entry| entry.key == member.key);
        let mut sender = if is_publisher && has_same_key { old_sender } else { None };
        if is_publisher && sender.is_none() {
            let next =
                group.senders_assigned.checked_add(1).filter(|_| group.publishers().count() < MAX_PUBLISHERS);
            group.senders_assigned = next.ok_or_else(|| {
                SealError::Refused(format!(
                    "a group has at most {MAX_PUBLISHERS} publishers, and 65,535 in its life"
                ))
            })?;
            sender = Some(group.senders_assigned.to_be_bytes().into());
        }
        if group.members.len() >= MAX_MEMBERS {
            return Err(SealError::Refused(format!("a group has at most {MAX_MEMBERS} members")));
        }
        let since = earlier.map_or(group.epoch(), |entry| entry.since);
        group.members.insert(member.name.clone(), MemberEntry { key: member.key, sender, since });
        group.removed.remove(&member.name);
        group.pending.insert(member.name.clone());
        // Every bundle lists the publishers, so a change among them concerns every member.
        if sender != old_sender {
            group.pending.extend(group.members.keys().cloned());
        }
        Ok(())
    }

    /// Removes every member that has the name or the key of one of `leaving`, and rekeys.
    pub fn remove(&mut self, leaving: &[PublicIdentity]) -> Result<(), SealError> {
        let OwnerState { members, removed, .. } = &mut self.group;
        for member in leaving {
            if member.name == self.signer.public.name || member.key == self.signer.public.key {
                return Err(SealError::Refused("the owner makes the keys, so it cannot be removed".into()));
            }
            let is_meant = |name: &String, key: &PublicKey| *name == member.name || *key == member.key;
            removed.extend(
                members
                    .extract_if(.., |name, entry| is_meant(name, &entry.key))
                    .map(|(name, entry)| (name, entry.key)),
            );
            if !removed.iter().any(|(name, key)| is_meant(name, key)) {
                return Err(SealError::Refused(format!(
                    "{:?} is no member of group {:?}",
                    member.name, self.name
                )));
            }
        }
        self.rekey();
        Ok(())
    }

    /// Adds a new group key, which publishers use from their next bundle on.
    pub fn rekey(&mut self) {
        let group = &mut self.group;
        let epoch = group.keys.last().map_or(0, |key| key.epoch + 1);
        group.keys.push(GroupKey {
            epoch,
            kid: random::bytes::<4>().into(),
            secret: Secret::new(random::bytes::<32>().into()),
        });
        group.keys.drain(..group.keys.len().saturating_sub(BUNDLED_KEYS));
        group.pending.extend(group.members.keys().cloned());
    }

    /// The topic of the owner's own bundle. Every version replaces that bundle first, so it shows the newest
    /// version.
    pub fn own_bundle_topic(&self) -> anyhow::Result<TopicPath> {
        Ok(bundle_topic(&self.name, &self.signer.public.name)?)
    }

    /// Fails if the stored state is older than `published`, the owner's own bundle on the broker. Such a state
    /// comes from a backup or a copy, and would leave out members and assign their sender prefixes again.
    pub fn check_against(&self, published: &[u8]) -> Result<(), SealError> {
        match Bundle::verify(published, &self.group.owner) {
            Ok(bundle) if bundle.id == self.group.id && bundle.version > self.group.version => {
                Err(SealError::Refused(format!(
                    "the group is at version {}, and {} only at {}; use the newest copy of this identity, or create another group",
                    bundle.version,
                    self.state.0.display(),
                    self.group.version
                )))
            }
            _ => Ok(()),
        }
    }

    /// Stores the changes as a new version, and makes the bundles that are out of date.
    ///
    /// The owner's bundle comes first, and the readers' come before the publishers', so that readers can open
    /// whatever is sealed next. The removed members' come last. Until [`Self::delivered`] is called, the next
    /// commit makes all these bundles again.
    pub fn commit(&mut self) -> Result<impl Iterator<Item = Result<AddressedBundle, SealError>>, SealError> {
        self.group.version += 1;
        self.group.pending.insert(self.signer.public.name.clone());
        self.state.save(FILE, &self.group)?;
        let this = &*self;
        let group = &this.group;
        let mut outdated: Vec<_> =
            group.members.iter().filter(|(name, _)| group.pending.contains(*name)).collect();
        outdated.sort_by_key(|(name, entry)| (**name != this.signer.public.name, entry.sender.is_some()));
        let members = outdated.into_iter().map(move |(name, entry)| {
            let keys: Vec<GroupKey> =
                group.keys.iter().filter(|key| key.epoch >= entry.since).cloned().collect();
            this.make_bundle(
                PublicIdentity { name: name.clone(), key: entry.key },
                entry.sender,
                group.publishers().collect(),
                &keys,
            )
        });
        let removed = group.removed.iter().map(move |(name, key)| {
            this.make_bundle(PublicIdentity { name: name.clone(), key: *key }, None, vec![], &[])
        });
        Ok(members.chain(removed))
    }

    fn make_bundle(
        &self,
        member: PublicIdentity,
        sender: Option<SenderPrefix>,
        publishers: Vec<Publisher>,
        keys: &[GroupKey],
    ) -> Result<AddressedBundle, SealError> {
        let header = BundleHeader {
            group: &self.name,
            id: self.group.id,
            version: self.group.version,
            alg: self.group.alg,
        };
        let bundle = Bundle::new(&header, &member, sender, publishers, keys)?.sign(&self.signer)?;
        Ok(AddressedBundle {
            topic: bundle_topic(&self.name, &member.name).map_err(anyhow::Error::from)?,
            bundle,
        })
    }

    /// Notes that the broker has every bundle of the last commit.
    pub fn delivered(&mut self) -> anyhow::Result<()> {
        self.group.pending.clear();
        self.group.removed.clear();
        self.group.announced = true;
        self.state.save(FILE, &self.group)
    }

    pub fn version(&self) -> u64 {
        self.group.version
    }

    pub fn algorithm(&self) -> Algorithm {
        self.group.alg
    }

    /// The members' names, each with whether it is a publisher.
    pub fn members(&self) -> impl Iterator<Item = (&str, bool)> {
        self.group.members.iter().map(|(name, entry)| (&**name, entry.sender.is_some()))
    }
}

impl OwnerState {
    fn epoch(&self) -> u64 {
        self.keys.last().map_or(0, |key| key.epoch)
    }

    fn publishers(&self) -> impl Iterator<Item = Publisher> {
        self.members.iter().filter_map(|(name, entry)| {
            Some(Publisher { sender: entry.sender?, name: name.clone(), key: entry.key })
        })
    }
}

/// An owner's key and state, read under the group's lock.
struct LockedState {
    signer: Signer,
    state: StateDir,
    lock: Lock,
    /// `None` if this identity has stored no group of this name.
    group: Option<OwnerState>,
}

impl LockedState {
    fn read(identity: &IdentityDir, name: &str) -> Result<Self, SealError> {
        let signer = Signer::read(identity)?;
        let state = StateDir::new(identity, name)?;
        let lock = state.lock(FILE)?;
        let group = state.load::<OwnerState>(FILE)?;
        if group.as_ref().is_some_and(|group| group.owner != signer.public.key) {
            return Err(SealError::Refused(format!(
                "group {name:?} was made with another key, which its members have pinned"
            )));
        }
        Ok(Self { signer, state, lock, group })
    }
}

/// Whether this identity owns the group. A creation that never reached the broker does not count.
pub fn owns(state: &StateDir) -> anyhow::Result<bool> {
    Ok(state.load::<OwnerState>(FILE)?.is_some_and(|group| group.announced))
}
