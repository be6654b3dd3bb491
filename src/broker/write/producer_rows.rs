//! A commit's in-memory copy of the producers and partitions of its Kafka batches, and the rules for such a batch.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{
    outcome::{WriteOutcome, WriteResult},
    producer::{Producer, ProducerKey},
    request::{ProduceBatch, Write},
    row_changes::RowChanges,
    write_set::WriteSet,
};
use crate::{broker::stream::PartitionId, util::time::Timestamp};

/// The idempotent producers of one tenant. A producer that is not here is new or has been forgotten.
#[derive(Default)]
pub struct ProducerRows {
    producers: BTreeMap<ProducerKey, Producer>,
    changed: BTreeSet<ProducerKey>,
    /// The offset of the first record that the commit appends, for each partition that a batch names.
    next_offsets: HashMap<PartitionId, i64>,
}

impl ProducerRows {
    pub fn insert(&mut self, key: ProducerKey, producer: Producer) {
        self.producers.insert(key, producer);
    }

    pub fn set_next_offset(&mut self, partition: PartitionId, offset: i64) {
        self.next_offsets.insert(partition, offset);
    }

    /// Publishes all of a Kafka batch or none of it. A batch that an idempotent producer repeats gets its first answer.
    pub(super) fn apply(
        &mut self,
        write: &Write,
        batch: &ProduceBatch,
        write_set: &mut WriteSet,
        now: Timestamp,
    ) -> WriteResult {
        let count = batch.writes().len();
        let idempotent = batch.producer_key().zip(batch.sequence);
        if let Some((key, sequence)) = idempotent {
            match self.producers.entry(key).or_default().check(sequence, count) {
                Ok(None) => {}
                Ok(Some(earlier)) => {
                    let outcome = Ok(WriteOutcome::Produced { base_offset: earlier.base_offset });
                    return WriteResult { outcome, effects: vec![] };
                }
                Err(error) => return error.into(),
            }
        }

        let records_before = write_set.records_in(batch.partition);
        let effects = match write_set.apply_all(write, now) {
            Ok(effects) => effects,
            Err(error) => return WriteResult { outcome: Err(error), effects: vec![] },
        };
        // The topics decide which partitions get the records. The batch has a base offset only if all of them went to
        // the partition that the client has named.
        let is_in_one_partition = write_set.records_in(batch.partition) == records_before + count;
        let next_offset = self.next_offsets.get(&batch.partition).filter(|_| is_in_one_partition);
        let base_offset = next_offset.map(|offset| offset + records_before as i64);
        if let Some((key, sequence)) = idempotent {
            self.producers.entry(key).or_default().remember(sequence, count, base_offset);
            self.changed.insert(key);
        }
        WriteResult { outcome: Ok(WriteOutcome::Produced { base_offset }), effects }
    }

    pub(super) fn finish(self, changes: &mut RowChanges) {
        changes.producers.extend(self.producers.into_iter().filter(|(key, _)| self.changed.contains(key)));
    }
}
