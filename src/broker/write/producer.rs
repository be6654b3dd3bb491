//! Kafka's idempotent producers, whose batches are stored in order and at most once.

use crate::{
    broker::{error::BrokerError, stream::PartitionId},
    model::identity::DeviceId,
};

/// How many of a producer's latest batches are recognised when they are sent again. This is the number of requests that
/// Kafka lets an idempotent producer have in flight. A copy of an older batch gets [`BrokerError::OutOfSequence`].
const REMEMBERED_BATCHES: usize = 5;
/// Sequence numbers wrap around to 0 at this number.
const SEQUENCE_MODULUS: i64 = 1 << 31;

/// What one producer has sent to one partition.
///
/// The commit of a batch calls [`Self::check`] first, and [`Self::remember`] if it stores the batch.
#[derive(Default)]
pub struct Producer {
    pub epoch: i16,
    /// The producer's latest batches, oldest first.
    pub batches: Vec<StoredBatch>,
}

/// A producer in one partition. The device is part of the key, so another device cannot use the same producer id to
/// change this producer's state.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProducerKey {
    pub device: DeviceId,
    pub producer: i64,
    pub partition: PartitionId,
}

/// How an idempotent producer identifies a batch.
#[derive(Clone, Copy, Debug)]
pub struct ProducerSequence {
    pub producer: i64,
    pub epoch: i16,
    /// The sequence number of the batch's first record.
    pub sequence: i64,
    /// Whether a producer that the store does not know has to start at 0. This is set when an earlier batch may have
    /// been refused, so that this one cannot overtake it.
    pub must_start_at_zero: bool,
}

/// What is remembered of a batch, so that a copy of it gets the same answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredBatch {
    pub first_sequence: i64,
    /// The number of records.
    pub length: i64,
    pub base_offset: Option<i64>,
}

impl Producer {
    /// Checks a batch of `length` records against the producer's earlier ones.
    ///
    /// Returns `None` if the batch is the next one to store, and the stored batch if this one is a copy of it.
    pub fn check(
        &self,
        sequence: ProducerSequence,
        length: usize,
    ) -> Result<Option<StoredBatch>, BrokerError> {
        let is_same_epoch = sequence.epoch == self.epoch;
        let expected = match self.batches.last() {
            None if !sequence.must_start_at_zero => return Ok(None),
            Some(_) if sequence.epoch < self.epoch => return Err(BrokerError::OldEpoch),
            Some(last) if is_same_epoch => (last.first_sequence + last.length) % SEQUENCE_MODULUS,
            // A new producer and a new epoch both start at 0.
            _ => 0,
        };
        let original = self
            .batches
            .iter()
            .find(|stored| stored.first_sequence == sequence.sequence && stored.length == length as i64);
        match original {
            Some(original) if is_same_epoch => Ok(Some(*original)),
            _ if sequence.sequence == expected => Ok(None),
            _ => Err(BrokerError::OutOfSequence),
        }
    }

    /// Remembers a batch that has been stored. A new epoch makes the producer forget all earlier batches.
    pub fn remember(&mut self, sequence: ProducerSequence, length: usize, base_offset: Option<i64>) {
        let kept = if sequence.epoch == self.epoch { REMEMBERED_BATCHES - 1 } else { 0 };
        self.batches.drain(..self.batches.len().saturating_sub(kept));
        self.batches.push(StoredBatch {
            first_sequence: sequence.sequence,
            length: length as i64,
            base_offset,
        });
        self.epoch = sequence.epoch;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_new_a_copy_or_out_of_sequence() {
        let at =
            |epoch, sequence| ProducerSequence { producer: 1, epoch, sequence, must_start_at_zero: true };
        let mut producer = Producer::default();
        assert_eq!(producer.check(at(0, 2), 2), Err(BrokerError::OutOfSequence));
        assert_eq!(producer.check(ProducerSequence { must_start_at_zero: false, ..at(0, 2) }, 2), Ok(None));

        for batch in 0..6 {
            assert_eq!(producer.check(at(1, 2 * batch), 2), Ok(None));
            producer.remember(at(1, 2 * batch), 2, Some(100 + batch));
        }
        let stored = StoredBatch { first_sequence: 2, length: 2, base_offset: Some(101) };
        assert_eq!(producer.check(at(1, 2), 2), Ok(Some(stored)));

        // These are a forgotten batch, another length, a gap, and a new epoch that does not start at 0.
        for (epoch, sequence, length) in [(1, 0, 2), (1, 2, 3), (1, 13, 1), (2, 2, 2)] {
            assert_eq!(producer.check(at(epoch, sequence), length), Err(BrokerError::OutOfSequence));
        }
        assert_eq!(producer.check(at(0, 12), 1), Err(BrokerError::OldEpoch));

        // The sequence numbers wrap around within this batch.
        producer.remember(at(2, SEQUENCE_MODULUS - 1), 3, Some(7));
        assert_eq!(producer.check(at(2, 2), 2), Ok(None));
        assert_eq!(producer.batches.len(), 1);
    }
}
