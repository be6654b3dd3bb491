//! What a client asks before it starts: versions, streams, its coordinator and a producer's id.

use std::collections::BTreeSet;

use kafka_protocol::{
    ResponseError,
    messages::{api_versions_response::ApiVersion, metadata_response::*, *},
    protocol::StrBytes,
};

use crate::{
    broker::{BrokerError, Stream},
    kafka::{
        batch::no_transactions,
        connection::Connection,
        errors::{code_of, number},
        placement::Endpoint,
        request::OFFERED,
    },
    model::filter::TopicFilter,
    policy::Action,
    util::random,
};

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
        let doors = self.doors();
        let topics = names.into_iter().map(|name| {
            let stream = match self.addressed(&name) {
                Err(BrokerError::Denied(_)) => self.readable(&name).map(|(stream, _)| stream),
                other => other,
            };
            let partition = |stream: &Stream, index: u16| {
                let leader = doors.leader(stream.partition(index.into()).ok()?);
                let partition = MetadataResponsePartition::default()
                    .with_partition_index(index.into())
                    .with_leader_id(leader);
                Some(partition.with_replica_nodes(vec![leader]).with_isr_nodes(vec![leader]))
            };
            let partitions =
                stream.iter().flat_map(|own| (0..own.partitions).filter_map(|index| partition(own, index)));
            let topic =
                MetadataResponseTopic::default().with_name(Some(name)).with_partitions(partitions.collect());
            topic.with_error_code(number(&stream.map_err(code_of)))
        });
        let topics = topics.collect();
        let broker = |Endpoint { id, host, port }| {
            MetadataResponseBroker::default().with_node_id(id).with_host(host.into()).with_port(port.into())
        };
        let response =
            MetadataResponse::default().with_cluster_id(Some(StrBytes::from_static_str("coapost")));
        let response = response.with_controller_id(doors.all.first().map_or(BrokerId(-1), |door| door.id));
        response.with_brokers(doors.all.into_iter().map(broker).collect()).with_topics(topics)
    }

    /// The stream that a producer names. Its records' keys decide what it needs, so any `publish` right will do here.
    pub fn addressed(&self, name: &str) -> Result<Stream, BrokerError> {
        match self.standing.access.allows_anywhere(Action::Publish) {
            true => self.standing.streams.named(name).cloned().ok_or(BrokerError::NoStream),
            false => Err(BrokerError::Denied(Action::Publish)),
        }
    }

    pub fn find_coordinator(&self, request: &FindCoordinatorRequest) -> FindCoordinatorResponse {
        let response = FindCoordinatorResponse::default()
            .with_error_message(None)
            .with_node_id(BrokerId(-1))
            .with_port(-1);
        if request.key_type != 0 {
            let refused = no_transactions();
            return response
                .with_error_code(refused.code.code())
                .with_error_message(Some(refused.why.into()));
        }
        match self.coordinator(&request.key) {
            Ok((Endpoint { id, host, port }, _)) => {
                response.with_node_id(id).with_host(host.into()).with_port(port.into())
            }
            Err(error) => response.with_error_code(error.code()),
        }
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
