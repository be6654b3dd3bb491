//! Several publishes that are kept all or none, and at most once however often they are sent.

use std::time::{Duration, Instant};

use crate::{
    broker::{Broker, BrokerError, Change, Condition, PartitionId, Publication, Streams, Write},
    model::limits::Limits,
    policy::{Action, Permit},
};

/// How many of a producer's batches are recognised when they come again: as many as it may have under way.
const REMEMBERED: usize = 5;
/// Sequence numbers start again here.
const SEQUENCES: i64 = 1 << 31;
/// What each publish of a batch is charged besides its payload and its topic, while it waits.
const PUBLISH_COST: usize = 1024;

/// It is not empty, and each of its publishes has passed the policy and the seals.
pub struct ProduceBatch {
    writes: Vec<Write>,
    /// The partition in which the producer expects them. Their topics decide where they really go.
    pub partition: PartitionId,
    pub sequence: Option<ProducerSequence>,
}

/// An idempotent producer's name for a batch.
#[derive(Clone, Copy, Debug)]
pub struct ProducerSequence {
    pub producer: i64,
    pub epoch: i16,
    pub sequence: i64,
    /// An earlier batch may have been refused, so a producer that is not known has to start at 0.
    pub strict: bool,
}

/// What a producer has sent to one partition.
#[derive(Default)]
pub struct Producer {
    pub epoch: i16,
    /// The producer's latest batches, oldest first.
    pub batches: Vec<StoredBatch>,
}

/// What is remembered of a batch, so that a copy of it gets the same answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredBatch {
    pub first_sequence: i64,
    pub length: i64,
    pub base_offset: Option<i64>,
}

impl Producer {
    /// Checks a batch against the producer's earlier ones. Returns the stored batch if this one is a copy of it.
    pub fn check(
        &self,
        sequence: ProducerSequence,
        length: usize,
    ) -> Result<Option<StoredBatch>, BrokerError> {
        let expected = match self.batches.last() {
            None if !sequence.strict => return Ok(None),
            Some(_) if sequence.epoch < self.epoch => return Err(BrokerError::OldEpoch),
            Some(last) if sequence.epoch == self.epoch => (last.first_sequence + last.length) % SEQUENCES,
            _ => 0,
        };
        let is_same = |stored: &&StoredBatch| {
            stored.first_sequence == sequence.sequence && stored.length == length as i64
        };
        match self.batches.iter().find(is_same).filter(|_| sequence.epoch == self.epoch) {
            Some(stored) => Ok(Some(*stored)),
            None if sequence.sequence == expected => Ok(None),
            None => Err(BrokerError::OutOfSequence),
        }
    }

    /// Remembers a batch that has been stored.
    pub fn note(&mut self, sequence: ProducerSequence, length: usize, base_offset: Option<i64>) {
        let kept = if sequence.epoch == self.epoch { REMEMBERED - 1 } else { 0 };
        self.batches.drain(..self.batches.len().saturating_sub(kept));
        self.batches.push(StoredBatch {
            first_sequence: sequence.sequence,
            length: length as i64,
            base_offset,
        });
        self.epoch = sequence.epoch;
    }
}

impl ProduceBatch {
    pub fn new(partition: PartitionId, sequence: Option<ProducerSequence>) -> Self {
        Self { writes: vec![], partition, sequence }
    }

    /// It may check a signature, so it is for a thread that nobody waits for.
    pub fn add(
        &mut self,
        permit: Permit,
        publication: Publication,
        limits: Limits,
    ) -> Result<(), BrokerError> {
        if permit.action() != Action::Publish {
            return Err(BrokerError::Denied(Action::Publish));
        }
        let mut change = Change::Publish(publication);
        change.screen(&permit)?;
        self.writes.push(Write {
            permit,
            change,
            condition: Condition::default(),
            limits,
            streams: Streams::none(),
        });
        Ok(())
    }

    pub fn writes(&self) -> &[Write] {
        &self.writes
    }

    pub(in crate::broker) fn size(&self) -> usize {
        let payload = |write: &Write| write.change.publication().map_or(0, |own| own.payload.len());
        self.writes
            .iter()
            .map(|write| PUBLISH_COST + write.permit.topic().as_str().len() + payload(write))
            .sum()
    }
}

impl<W, S: Copy + Default + std::hash::Hash + Ord> Broker<W, S> {
    /// Queues a batch. It may be larger than a second's worth of a rate, so it passes if one publish would, and
    /// is paid off afterwards. Returns how long that takes.
    pub fn produce(&mut self, batch: ProduceBatch, waiter: W, now: Instant) -> Result<Duration, BrokerError> {
        let permit = batch.writes.first().ok_or(BrokerError::NotFound)?.permit.clone();
        let (tenant, device, others) = (permit.tenant(), permit.device(), batch.writes.len() as u32 - 1);
        self.write(permit, Change::Produce(Box::new(batch)), Condition::default(), waiter, now)?;
        let tenant = self.tenants.get_mut(&tenant).ok_or(BrokerError::NotFound)?;
        let rates = [
            (self.device_rates.get_mut(&device), tenant.limits.publish_rate),
            (tenant.rate.as_mut(), tenant.limits.tenant_publish_rate),
        ];
        let debts = rates.into_iter().filter_map(|(spent, rate)| Some(spent?.overdraw(others, rate, now)));
        Ok(debts.max().unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_new_a_repeat_or_out_of_place() {
        let at = |epoch, sequence| ProducerSequence { producer: 1, epoch, sequence, strict: true };
        let mut producer = Producer::default();
        assert_eq!(producer.check(at(0, 2), 2), Err(BrokerError::OutOfSequence));
        assert_eq!(producer.check(ProducerSequence { strict: false, ..at(0, 2) }, 2), Ok(None));
        for batch in 0..6 {
            assert_eq!(producer.check(at(1, 2 * batch), 2), Ok(None));
            producer.note(at(1, 2 * batch), 2, Some(100 + batch));
        }
        let stored = StoredBatch { first_sequence: 2, length: 2, base_offset: Some(101) };
        assert_eq!(producer.check(at(1, 2), 2), Ok(Some(stored)));
        for (epoch, sequence, length) in [(1, 0, 2), (1, 2, 3), (1, 13, 1), (2, 2, 2)] {
            assert_eq!(producer.check(at(epoch, sequence), length), Err(BrokerError::OutOfSequence));
        }
        assert_eq!(producer.check(at(0, 12), 1), Err(BrokerError::OldEpoch));
        producer.note(at(2, SEQUENCES - 1), 3, Some(7));
        assert_eq!((producer.check(at(2, 2), 2), producer.batches.len()), (Ok(None), 1));
    }
}
