//! The NATS subjects that messages are published under.
//!
//! Every name in a subject is a keyed hash, so that whoever runs NATS cannot read it, and no name can act as a
//! wildcard. In this table, the words in capitals other than `NUMBER` stand for such hashes.
//!
//! | Messages | Subject |
//! |---|---|
//! | About a topic | `coapost.CLUSTER.t.TENANT.SEGMENT.SEGMENT._` |
//! | About a topic that begins with `$` | `coapost.CLUSTER.s.TENANT.SEGMENT.SEGMENT._` |
//! | About a partition | `coapost.CLUSTER.p.PARTITION` |
//! | For one node | `coapost.CLUSTER.n.NUMBER` |

use std::hash::Hasher;

use data_encoding::BASE64URL_NOPAD;
use siphasher::sip::SipHasher24;

use super::cipher::derive;
use crate::{
    broker::{Feed, Interest, PartitionId, TopicKey},
    model::{
        filter::{MULTI_LEVEL, SINGLE_LEVEL},
        identity::{NodeId, Secret, TenantId},
    },
};

/// The last token of a topic's subject. The filter `a/#` matches `a` too, but NATS's `>` needs at least one token.
const TOPIC_SUFFIX: &str = "._";

/// Makes the subjects of one cluster. All nodes make the same ones, since the hash's key comes from their
/// shared secret.
pub struct Subjects {
    hasher: SipHasher24,
    /// The first two tokens, which keep apart two clusters that use the same NATS.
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
        self.of_segments(key.tenant, key.path.segments())
    }

    pub fn partition(&self, partition: PartitionId) -> String {
        let mut subject = format!("{}.p.", self.prefix);
        self.push_hash(&mut subject, partition.0, "partition/");
        subject
    }

    pub fn node(&self, node: NodeId) -> String {
        format!("{}.n.{}", self.prefix, node.0)
    }

    /// The subject to subscribe to for an interest. The subject for a topic filter has NATS wildcards.
    pub fn of_interest(&self, interest: &Interest) -> String {
        match interest {
            Interest::Topic(key) => self.topic(key),
            Interest::Feed(tenant, Feed::Filter(filter)) => self.of_segments(*tenant, filter.segments()),
            Interest::Feed(_, Feed::Partition(partition)) => self.partition(*partition),
        }
    }

    /// Hashes any text into one short token.
    pub fn digest(&self, text: &str) -> String {
        let mut digest = String::new();
        self.push_hash(&mut digest, 0, text);
        digest
    }

    /// Makes the subject for the segments of a filter or of a topic. One function can serve both, since no topic has
    /// `+` or `#` as a segment.
    fn of_segments<'a>(&self, tenant: TenantId, segments: impl Iterator<Item = &'a str>) -> String {
        let mut segments = segments.peekable();
        // A wildcard must not match a first segment that begins with `$`, so such topics get subjects of their own.
        let is_system_topic = segments.peek().is_some_and(|first| first.starts_with('$'));
        let mut subject = String::with_capacity(96);
        subject.push_str(&self.prefix);
        subject.push_str(if is_system_topic { ".s." } else { ".t." });
        self.push_hash(&mut subject, tenant.0, "");
        for segment in segments {
            subject.push('.');
            match segment {
                SINGLE_LEVEL => subject.push('*'),
                MULTI_LEVEL => return subject + ">",
                name => self.push_hash(&mut subject, tenant.0, name),
            }
        }
        subject + TOPIC_SUFFIX
    }

    /// Appends the hash of `id` and `name`. With a tenant's id, the same name gives each tenant another token.
    fn push_hash(&self, subject: &mut String, id: i64, name: &str) {
        let mut hasher = self.hasher;
        hasher.write(&id.to_be_bytes());
        hasher.write(name.as_bytes());
        BASE64URL_NOPAD.encode_append(&hasher.finish().to_be_bytes(), subject);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{filter::TopicFilter, path::TopicPath};

    /// Matches as NATS does: `*` stands for one token, and `>` for one or more.
    fn nats_matches(pattern: &str, subject: &str) -> bool {
        let mut tokens = subject.split('.');
        for expected in pattern.split('.') {
            match (expected, tokens.next()) {
                (">", Some(_)) => return true,
                (_, Some(token)) if expected == "*" || expected == token => {}
                _ => return false,
            }
        }
        tokens.next().is_none()
    }

    #[test]
    fn a_filter_gets_the_subjects_of_exactly_its_own_tenants_matching_topics() {
        let subjects = Subjects::new(&Secret::new(vec![1; 32])).unwrap();
        let topics =
            ["a", "a/b", "a/b/c", "a.b", "*", ">", "a/*", "a/>", "a/_", "a b/c", "$a", "$a/b", "a/$b"];
        let filters = ["#", "+", "+/#", "a/#", "a/+", "a/+/#", "+/b", "$a/#", "$a/+", "+/+/+"];
        for filter in filters.iter().chain(&topics).map(|text| TopicFilter::parse(text).unwrap()) {
            let pattern = subjects.of_interest(&Interest::Feed(TenantId(1), Feed::Filter(filter.clone())));
            for path in topics.map(|text| TopicPath::parse(text).unwrap()) {
                let subject = subjects.topic(&TopicKey { tenant: TenantId(1), path: path.clone() });
                let of_other_tenant = subjects.topic(&TopicKey { tenant: TenantId(2), path: path.clone() });
                assert_eq!(nats_matches(&pattern, &subject), filter.matches(&path), "{filter} {path}");
                assert!(!nats_matches(&pattern, &of_other_tenant), "{filter} {path}");
                assert!(!subject.contains(['*', '>', ' ', '$']), "{subject}");
            }
        }
    }
}
