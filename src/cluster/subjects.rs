//! NATS subjects. Every name in them is a keyed hash, so none can be read there, or act as a wildcard.

use std::hash::Hasher;

use data_encoding::BASE64URL_NOPAD;
use siphasher::sip::SipHasher24;

use super::cipher::derive;
use crate::{
    broker::{Feed, Interest, PartitionId, TopicKey},
    model::{
        filter::{ONE, REST},
        identity::{NodeId, Secret, TenantId},
    },
};

/// Ends a topic's subject, so that NATS's `>` matches the topic above a `#` too.
const END: &str = "._";

pub struct Subjects {
    hasher: SipHasher24,
    /// Those of two clusters differ.
    prefix: String,
}

impl Subjects {
    pub fn new(secret: &Secret) -> anyhow::Result<Self> {
        let hasher = SipHasher24::new_with_key(&derive(secret, &[b"subjects"])?);
        let mut subjects = Self { hasher, prefix: String::new() };
        subjects.prefix = format!("coapost.{}", subjects.digest("cluster"));
        Ok(subjects)
    }

    pub fn topic(&self, key: &TopicKey) -> String {
        self.path(key.tenant, key.path.segments())
    }

    pub fn partition(&self, PartitionId(id): PartitionId) -> String {
        let mut subject = format!("{}.p.", self.prefix);
        self.add_token(&mut subject, id, "partition/");
        subject
    }

    pub fn node(&self, NodeId(number): NodeId) -> String {
        format!("{}.n.{number}", self.prefix)
    }

    pub fn of(&self, want: &Interest) -> String {
        match want {
            Interest::Topic(key) => self.topic(key),
            Interest::Feed(tenant, Feed::Filter(filter)) => self.path(*tenant, filter.segments()),
            Interest::Feed(_, Feed::Partition(partition)) => self.partition(*partition),
        }
    }

    pub fn digest(&self, text: &str) -> String {
        let mut digest = String::new();
        self.add_token(&mut digest, 0, text);
        digest
    }

    /// No topic has a segment that is named like a wildcard, and no wildcard matches a first one with `$`.
    fn path<'a>(&self, TenantId(tenant): TenantId, segments: impl Iterator<Item = &'a str>) -> String {
        let (mut subject, mut segments) = (String::with_capacity(96), segments.peekable());
        subject.push_str(&self.prefix);
        subject.push_str(if segments.peek().is_some_and(|first| first.starts_with('$')) {
            ".s."
        } else {
            ".t."
        });
        self.add_token(&mut subject, tenant, "");
        for segment in segments {
            subject.push('.');
            match segment {
                ONE => subject.push('*'),
                REST => return subject + ">",
                name => self.add_token(&mut subject, tenant, name),
            }
        }
        subject + END
    }

    fn add_token(&self, subject: &mut String, owner: i64, name: &str) {
        let mut hasher = self.hasher;
        hasher.write(&owner.to_be_bytes());
        hasher.write(name.as_bytes());
        BASE64URL_NOPAD.encode_append(&hasher.finish().to_be_bytes(), subject);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{filter::TopicFilter, path::TopicPath};

    /// NATS's rule: `*` is one token, and `>` one or more.
    fn covers(pattern: &str, subject: &str) -> bool {
        let mut theirs = subject.split('.');
        for own in pattern.split('.') {
            match (own, theirs.next()) {
                (">", Some(_)) => return true,
                (_, Some(token)) if own == "*" || own == token => {}
                _ => return false,
            }
        }
        theirs.next().is_none()
    }

    #[test]
    fn a_filter_gets_the_subjects_of_exactly_its_own_tenants_matching_topics() {
        let subjects = Subjects::new(&Secret::new(vec![1; 32])).unwrap();
        let topics =
            ["a", "a/b", "a/b/c", "a.b", "*", ">", "a/*", "a/>", "a/_", "a b/c", "$a", "$a/b", "a/$b"];
        let filters = ["#", "+", "+/#", "a/#", "a/+", "a/+/#", "+/b", "$a/#", "$a/+", "+/+/+"];
        for filter in filters.iter().chain(&topics).map(|text| TopicFilter::parse(text).unwrap()) {
            let pattern = subjects.of(&Interest::Feed(TenantId(1), Feed::Filter(filter.clone())));
            for path in topics.map(|text| TopicPath::parse(text).unwrap()) {
                let [own, other] =
                    [1, 2].map(|id| subjects.topic(&TopicKey { tenant: TenantId(id), path: path.clone() }));
                assert_eq!(
                    (covers(&pattern, &own), covers(&pattern, &other)),
                    (filter.matches(&path), false),
                    "{filter} {path}"
                );
                assert!(!own.contains(['*', '>', ' ', '$']), "{own}");
            }
        }
    }
}
