//! The released format of the column `changes.entries`, which nodes of two versions share during an upgrade.

use std::sync::Arc;

use super::{parse_entry, write_entries};
use crate::{
    broker::{ChangeEntry, Effect, PartitionId, Published, Tag, Topic, TopicKey, Value},
    model::{
        identity::{SessionId, TenantId},
        path::TopicPath,
    },
    util::time::Timestamp,
};

const ENTRIES: &str = "Pa/b\nCc\nCd\nCe\nQ1001\nQ1002\nD1003\n";

#[test]
fn a_list_of_changes_is_read_line_by_line() {
    let expected = [
        ChangeEntry::Published(path("a/b")),
        ChangeEntry::Changed(path("c")),
        ChangeEntry::Changed(path("d")),
        ChangeEntry::Changed(path("e")),
        ChangeEntry::Queued(SessionId(1001)),
        ChangeEntry::Queued(SessionId(1002)),
        ChangeEntry::Unregistered(SessionId(1003)),
    ];
    assert_eq!(ENTRIES.lines().map(parse_entry).collect::<Vec<_>>(), expected.map(Some));
}

#[test]
fn effects_are_listed_as_released() {
    let tenant = TenantId(7);
    let key = |text| TopicKey { tenant, path: path(text) };
    let effects = [
        Effect::Published(Published {
            key: key("a/b"),
            topic: Arc::new(Topic::new(60)),
            value: Value { payload: "21.5".into(), tag: Tag(6), expires: None },
            max_age: None,
            confirmable: true,
            device: "t1".into(),
            time: Timestamp(1),
        }),
        Effect::Configured(key("c")),
        Effect::Removed(key("d")),
        Effect::SubscriberLimitSet { key: key("e"), max_subscribers: 12 },
        Effect::CommandsQueued { tenant, sessions: vec![SessionId(1001), SessionId(1002)] },
        Effect::Unregistered(tenant, SessionId(1003)),
        // These two add no line.
        Effect::RecordsAppended(tenant, PartitionId(9)),
        Effect::Registered(tenant, SessionId(1004)),
    ];
    let mut list = String::new();
    for effect in &effects {
        write_entries(effect, &mut list).unwrap();
    }
    assert_eq!(list, ENTRIES);
}

fn path(text: &str) -> TopicPath {
    TopicPath::parse(text).unwrap()
}
