//! A value that a device wants to publish, and the steps of a publish that the fast and the slow path share.

use std::sync::Arc;

use bytes::Bytes;

use super::sealing::SealCheck;
use crate::{
    broker::{
        effect::Published,
        error::BrokerError,
        record::Record,
        stream::{PartitionId, Streams},
        topic::{Tag, Topic, TopicKey, Value},
    },
    model::{
        format::{DEFAULT_FORMAT, PARENT_FORMAT},
        identity::TenantId,
    },
    policy::{Permit, Sealing},
    util::time::Timestamp,
};

/// A payload with the options of its publish. The topic and the publisher are those of the write's permit.
pub struct Publication {
    /// The content format that the request names. `None` stands for the topic's own.
    pub format: Option<u16>,
    pub payload: Bytes,
    /// The ETag that the value gets.
    pub tag: Tag,
    /// The seconds for which the value is valid. With 0 it is delivered, but not stored as the topic's value.
    pub max_age: Option<u32>,
    /// Whether a missing topic is to be created.
    pub creates_topic: bool,
    /// Whether subscribers are to acknowledge the notification.
    pub confirmable: bool,
    /// This is set if the topic is sealed and the payload's check has to wait until the store knows the topic's format.
    pub seal_check: Option<SealCheck>,
}

/// A record that a publish adds to a partition.
pub struct NewRecord {
    pub tenant: TenantId,
    pub partition: PartitionId,
    /// The record has no offset and no time yet. The store assigns both when it appends the record.
    pub record: Record,
}

impl Publication {
    /// Makes a publish with no options. It needs an existing topic, and takes that topic's format and lifetime.
    pub fn plain(payload: Bytes) -> Self {
        Self {
            format: None,
            payload,
            tag: Tag(fastrand::i64(..)),
            max_age: None,
            creates_topic: false,
            confirmable: true,
            seal_check: None,
        }
    }

    /// Makes this the value of `topic`, whose lifetime and version the caller has already brought up to date.
    pub fn apply_to_topic(&self, mut topic: Topic, permit: &Permit, time: Timestamp) -> Published {
        let max_age = self.max_age.or(topic.lifetime.map(u32::from));
        let expires = self.max_age.map(|seconds| time.after_seconds(seconds));
        let value = Value { payload: self.payload.clone(), tag: self.tag, expires };
        topic.value = (max_age != Some(0)).then(|| value.clone());
        Published {
            key: TopicKey::of(permit),
            topic: Arc::new(topic),
            value,
            max_age,
            confirmable: self.confirmable,
            device: permit.access().principal().name.clone(),
            time,
        }
    }

    /// Returns the records that this publish adds to `streams`. `format` is the topic's content format.
    pub fn stream_records(
        &self,
        permit: &Permit,
        format: u16,
        streams: &Streams,
    ) -> impl Iterator<Item = NewRecord> {
        streams.partitions_of(permit.topic()).map(move |partition| {
            let record = Record {
                topic: permit.topic().clone(),
                format,
                payload: self.payload.clone(),
                device: Some(permit.access().principal().name.clone()),
                time: None,
                number: 0,
                commit_seq: None,
            };
            NewRecord { tenant: permit.tenant(), partition, record }
        })
    }

    /// Returns the format that this publish gives to a topic that has none yet.
    pub(super) fn new_format(&self) -> Result<u16, BrokerError> {
        match self.format.unwrap_or(DEFAULT_FORMAT) {
            PARENT_FORMAT => Err(BrokerError::ParentFormat),
            format => Ok(format),
        }
    }

    /// Examines the payload of a publish to a sealed topic. If the request's content format settles the matter, this
    /// accepts or refuses the payload at once. Otherwise it sets `seal_check` for [`Self::finish_seal_check`].
    pub(super) fn begin_seal_check(&mut self, permit: &Permit, sealing: Sealing) -> Result<(), BrokerError> {
        let seal_check = SealCheck::new(&self.payload, permit, sealing);
        match self.format.map(|format| seal_check.check(format)) {
            Some(Ok(())) => {}
            Some(Err(error @ BrokerError::BadlySealed(_))) => return Err(error),
            // If the request names no format, the topic's format decides. With an unprotected format the publish fails
            // either way, but the topic's format decides whether the error is `WrongFormat` or `NotSealed`.
            Some(Err(_)) | None => self.seal_check = Some(seal_check),
        }
        Ok(())
    }

    /// Completes a check that [`Self::begin_seal_check`] had to leave open.
    pub(super) fn finish_seal_check(&self, topic_format: u16) -> Result<(), BrokerError> {
        match self.seal_check {
            Some(seal_check) => seal_check.check(topic_format),
            None => Ok(()),
        }
    }
}
