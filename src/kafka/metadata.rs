//! What a client asks before it starts: versions, streams, its coordinator and a producer's id.

use std::collections::BTreeSet;

use kafka_protocol::{
    ResponseError,
    messages::{api_versions_response::ApiVersion, metadata_response::*, *},
    protocol::StrBytes,
};

use super::{
    batch::no_transactions,
    connection::Connection,
    errors::{code_of, number},
    request::OFFERED,
};
use crate::{
    broker::{Fault, Stream},
    path::TopicFilter,
    policy::Action,
    random,
};

/// This broker leads every partition and coordinates every group.
const NODE: BrokerId = BrokerId(0);

pub fn versions(is_offered: bool) -> ApiVersionsResponse {
    let keys = OFFERED.iter().map(|(key, versions)| {
        ApiVersion::default()
            .with_api_key(*key as i16)
            .with_min_version(*versions.start())
            .with_max_version(*versions.end())
    });
    let code = if is_offered { 0 } else { ResponseError::UnsupportedVersion.code() };
    ApiVersionsResponse::default().with_error_code(code).with_api_keys(keys.collect())
}

impl Connection {
    pub fn metadata(&mut self, request: MetadataRequest, version: i16) -> MetadataResponse {
        let (access, streams) = (self.standing.access.clone(), self.standing.streams.clone());
        let names: BTreeSet<TopicName> = match request.topics.filter(|named| version > 0 || !named.is_empty())
        {
            Some(named) => named.into_iter().filter_map(|topic| topic.name).collect(),
            None => {
                let concerns = |stream: &&Stream| {
                    [Action::Replay, Action::Publish]
                        .iter()
                        .any(|action| access.scope(*action, &stream.filter).is_ok())
                };
                streams
                    .all
                    .iter()
                    .filter(concerns)
                    .map(|stream| TopicName(stream.name.clone().into()))
                    .collect()
            }
        };
        let topics = names.into_iter().map(|name| {
            let stream = match self.addressed(&name) {
                Err(Fault::Denied(_)) => self.readable(&name).map(|(stream, _)| stream),
                other => other,
            };
            let partitions = stream.map(|stream| stream.partitions).map_err(code_of);
            let partition = |index: u16| {
                let partition = MetadataResponsePartition::default()
                    .with_partition_index(index.into())
                    .with_leader_id(NODE);
                partition.with_replica_nodes(vec![NODE]).with_isr_nodes(vec![NODE])
            };
            let topic =
                MetadataResponseTopic::default().with_name(Some(name)).with_error_code(number(&partitions));
            topic.with_partitions((0..partitions.unwrap_or(0)).map(partition).collect())
        });
        let (topics, (host, port)) = (topics.collect(), self.address.clone());
        let broker = MetadataResponseBroker::default()
            .with_node_id(NODE)
            .with_host(host.into())
            .with_port(port.into());
        let response =
            MetadataResponse::default().with_cluster_id(Some(StrBytes::from_static_str("coapost")));
        response.with_brokers(vec![broker]).with_controller_id(NODE).with_topics(topics)
    }

    /// The stream that a producer names. Its records' keys decide what it needs, so any `publish` right will do here.
    pub fn addressed(&self, name: &str) -> Result<Stream, Fault> {
        match self.standing.access.allows_anywhere(Action::Publish) {
            true => self.standing.streams.named(name).cloned().ok_or(Fault::NoStream),
            false => Err(Fault::Denied(Action::Publish)),
        }
    }

    pub fn find_coordinator(&self, request: &FindCoordinatorRequest) -> FindCoordinatorResponse {
        let (response, (host, port)) = (FindCoordinatorResponse::default(), self.address.clone());
        if request.key_type != 0 {
            let refused = no_transactions();
            let response =
                response.with_error_code(refused.code.code()).with_error_message(Some(refused.why.into()));
            return response.with_node_id(BrokerId(-1)).with_port(-1);
        }
        response.with_error_message(None).with_node_id(NODE).with_host(host.into()).with_port(port.into())
    }

    pub fn init_producer(&mut self, request: &InitProducerIdRequest) -> InitProducerIdResponse {
        let refused = |code: ResponseError| {
            InitProducerIdResponse::default().with_error_code(code.code()).with_producer_epoch(-1)
        };
        if request.transactional_id.is_some() {
            return refused(no_transactions().code);
        }
        if !self.standing.access.allows_anywhere(Action::Publish) {
            self.deny(Action::Publish, TopicFilter::default());
            return refused(ResponseError::ClusterAuthorizationFailed);
        }
        let id = i64::from_be_bytes(random::bytes()) & i64::MAX;
        InitProducerIdResponse::default().with_producer_id(ProducerId(id)).with_producer_epoch(0)
    }
}
