use std::fmt;

use super::pattern::Pattern;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub name: String,
    pub effect: Effect,
    pub who: Vec<Who>,
    pub actions: Vec<Action>,
    pub topics: Vec<Pattern>,
}

impl Rule {
    /// Its actions as a file spells them.
    pub(super) fn action_words(&self) -> Vec<&'static str> {
        if self.actions == Action::ALL {
            vec!["all"]
        } else {
            self.actions.iter().map(|action| action.name()).collect()
        }
    }
}

/// All but its name.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = listed(&self.who);
        let topics = listed(&self.topics);
        write!(f, "{} {who} to {} on {topics}", self.effect.name(), self.action_words().join(", "))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Discover,
    Create,
    Publish,
    Subscribe,
    Read,
    Remove,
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

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|action| action.name().eq_ignore_ascii_case(name.trim()))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Allow,
    Deny,
}

impl Effect {
    pub fn name(self) -> &'static str {
        if self == Self::Allow { "allow" } else { "deny" }
    }
}

/// Whom a rule is about.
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

/// One `[[sealed]]` table.
#[derive(Clone, Debug)]
pub struct Sealed {
    pub topics: Vec<Pattern>,
    pub sealing: Sealing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sealing {
    /// The countersignature has to be that of the publisher's certificate.
    pub verify: bool,
    /// OSCORE's format is relayed too, unchecked.
    pub oscore: bool,
}

impl Sealing {
    /// Where two tables cover a topic, the stricter counts in each respect.
    pub(super) fn strictest(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self {
            verify: self.verify || other.verify,
            oscore: self.oscore && other.oscore,
        })
    }
}

pub(super) fn listed(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
