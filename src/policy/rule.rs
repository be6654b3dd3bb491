//! The parts of a policy as its author wrote them: rules, and the tables of sealed topics.

use std::fmt;

use super::pattern::Pattern;

/// One `[[rule]]` table. It applies to a request if one entry each of `who`, `actions` and `topics` matches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub effect: RuleEffect,
    pub who: Vec<Who>,
    pub actions: Vec<Action>,
    pub topics: Vec<Pattern>,
}

impl Rule {
    /// Whether both rules are the same apart from their names.
    pub fn has_same_content(&self, other: &Self) -> bool {
        self.effect == other.effect
            && self.who == other.who
            && self.actions == other.actions
            && self.topics == other.topics
    }

    /// The rule's actions as a policy file spells them.
    pub(super) fn action_words(&self) -> Vec<&'static str> {
        if self.actions == Action::ALL {
            vec!["all"]
        } else {
            self.actions.iter().map(|action| action.name()).collect()
        }
    }
}

/// Writes the rule as one phrase, without its name.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = listed(&self.who);
        let topics = listed(&self.topics);
        write!(f, "{} {who} to {} on {topics}", self.effect.name(), self.action_words().join(", "))
    }
}

/// What a device can be allowed to do to a topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Discover,
    Create,
    Publish,
    Subscribe,
    Read,
    Remove,
    /// Reading the records of a stream, and using the committed offsets (cursors) of a consumer group.
    Replay,
}

impl Action {
    pub const ALL: [Self; 7] = [
        Self::Discover,
        Self::Create,
        Self::Publish,
        Self::Subscribe,
        Self::Read,
        Self::Remove,
        Self::Replay,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Discover => "discover",
            Self::Create => "create",
            Self::Publish => "publish",
            Self::Subscribe => "subscribe",
            Self::Read => "read",
            Self::Remove => "remove",
            Self::Replay => "replay",
        }
    }

    /// The action with this name, in any case and with any white space around it.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|action| action.name().eq_ignore_ascii_case(name.trim()))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Whether a rule allows or denies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RuleEffect {
    Allow,
    Deny,
}

impl RuleEffect {
    pub fn name(self) -> &'static str {
        if self == Self::Allow { "allow" } else { "deny" }
    }
}

/// The devices that a rule applies to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Who {
    Any,
    Role(String),
    Device(String),
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("any"),
            Self::Role(role) => write!(f, "role:{role}"),
            Self::Device(device) => write!(f, "device:{device}"),
        }
    }
}

/// One `[[sealed]]` table, which names topics that accept only sealed payloads. Those are encrypted end to end, in the
/// format of `crate::seal`.
#[derive(Clone, Debug)]
pub struct Sealed {
    pub topics: Vec<Pattern>,
    pub sealing: Sealing,
}

/// What the broker requires of a payload on a sealed topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sealing {
    /// The payload's countersignature has to verify under the key of the publisher's certificate.
    pub verify: bool,
    /// A payload in OSCORE's content format is relayed too, without a check.
    pub oscore: bool,
}

impl Sealing {
    /// A sort key that is lowest for the strictest requirement. A policy file cannot set both `verify` and `oscore`, so
    /// of any two requirements one is at least as strict as the other in both fields.
    pub(super) fn leniency(self) -> u8 {
        u8::from(!self.verify) + u8::from(self.oscore)
    }
}

/// Joins `items` with commas.
pub(super) fn listed(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
