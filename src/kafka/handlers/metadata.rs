//! ApiVersions, Metadata and FindCoordinator, with which a client learns what to send and where to send it.

use std::collections::BTreeSet;

use kafka_protocol::{
    ResponseError,
    messages::{
        ApiVersionsResponse, BrokerId, FindCoordinatorRequest, FindCoordinatorResponse, MetadataRequest,
        MetadataResponse, TopicName,
        api_versions_response::ApiVersion,
        metadata_response::{MetadataResponseBroker, MetadataResponsePartition, MetadataResponseTopic},
    },
    protocol::StrBytes,
};

use super::throttle;
use crate::{
    broker::{BrokerError, Stream},
    kafka::{
        context::RequestContext,
        errors::{KafkaError, stream_error},
        placement::{BrokerEndpoint, Brokers},
        request::OFFERED_VERSIONS,
    },
    node::SessionGrants,
    policy::Action,
    store::read::Pacer,
};

const CLUSTER_ID: &str = "coapost";
/// The key type with which FindCoordinator asks for a group's coordinator. The other type is for transactions.
const GROUP_KEY_TYPE: i8 = 0;

// The protocol writes these in place of a value that is absent.
const NO_BROKER: BrokerId = BrokerId(-1);
const NO_PORT: i32 = -1;

pub fn api_versions() -> ApiVersionsResponse {
    let api_keys = OFFERED_VERSIONS.iter().map(|(key, versions)| {
        ApiVersion::default()
            .with_api_key(*key as i16)
            .with_min_version(*versions.start())
            .with_max_version(*versions.end())
    });
    ApiVersionsResponse::default().with_api_keys(api_keys.collect())
}

/// Refuses the request's version, but still lists the offered ones so that the client can try again.
pub fn unsupported_api_versions() -> ApiVersionsResponse {
    api_versions().with_error_code(ResponseError::UnsupportedVersion.code())
}

/// Describes the brokers, and either the streams that the request names or all that the device may use.
pub async fn metadata(
    context: &mut RequestContext<'_>,
    request: MetadataRequest,
    version: i16,
) -> MetadataResponse {
    // Version 0 asks for all streams with an empty list, and later versions do so with a null one.
    let names: BTreeSet<TopicName> = match request.topics {
        Some(named) if version > 0 || !named.is_empty() => {
            named.into_iter().filter_map(|stream| stream.name).collect()
        }
        _ => usable_streams(&context.grants).await,
    };
    let brokers = context.brokers();
    let mut streams = Vec::new();
    let mut pacer = Pacer::start();
    for name in names {
        streams.push(describe_stream(context, &brokers, name));
        pacer.pace().await;
    }
    throttle::delay_and_charge(context, streams.iter().map(|stream| 1 + stream.partitions.len()).sum()).await;
    MetadataResponse::default()
        .with_cluster_id(Some(StrBytes::from_static_str(CLUSTER_ID)))
        .with_controller_id(brokers.all.first().map_or(NO_BROKER, |broker| broker.id))
        .with_brokers(brokers.all.into_iter().map(describe_broker).collect())
        .with_topics(streams)
}

pub fn find_coordinator(
    context: &RequestContext<'_>,
    request: &FindCoordinatorRequest,
) -> FindCoordinatorResponse {
    let response = FindCoordinatorResponse::default()
        .with_error_message(None)
        .with_node_id(NO_BROKER)
        .with_port(NO_PORT);
    if request.key_type != GROUP_KEY_TYPE {
        let error = KafkaError::no_transactions();
        return response.with_error_code(error.code.code()).with_error_message(Some(error.message.into()));
    }
    match context.brokers().coordinator(context.tenant(), &request.key) {
        Ok(BrokerEndpoint { id, advertised_listener }) => response
            .with_node_id(*id)
            .with_host(advertised_listener.host.clone().into())
            .with_port(advertised_listener.port.into()),
        Err(error) => response.with_error_code(error.code()),
    }
}

/// The names of the streams that have some topic which the device may replay or publish to.
async fn usable_streams(grants: &SessionGrants) -> BTreeSet<TopicName> {
    let mut pacer = Pacer::start();
    let mut names = BTreeSet::new();
    for stream in &grants.streams.all {
        let allows = |action| grants.access.scope(action, &stream.filter).is_ok();
        if allows(Action::Replay) || allows(Action::Publish) {
            names.insert(TopicName(stream.name.clone().into()));
        }
        pacer.pace().await;
    }
    names
}

fn describe_stream(
    context: &mut RequestContext<'_>,
    brokers: &Brokers,
    name: TopicName,
) -> MetadataResponseTopic {
    // The request does not say whether it comes from a producer or a consumer, so either right is enough.
    let stream = match context.stream_to_write(&name) {
        Err(BrokerError::Denied(_)) => context.stream_to_read(&name).map(|(stream, _scope)| stream),
        other => other,
    };
    let description = MetadataResponseTopic::default().with_name(Some(name));
    match stream {
        Ok(stream) => description.with_partitions(describe_partitions(&stream, brokers)),
        Err(error) => description.with_error_code(stream_error(error).code()),
    }
}

/// The leader is given as the only replica, since the records are in PostgreSQL and no node has a copy.
fn describe_partitions(stream: &Stream, brokers: &Brokers) -> Vec<MetadataResponsePartition> {
    let mut partitions = Vec::new();
    for index in 0..stream.partitions {
        let Ok(id) = stream.partition(index.into()) else { continue };
        let leader = brokers.leader(id);
        partitions.push(
            MetadataResponsePartition::default()
                .with_partition_index(index.into())
                .with_leader_id(leader)
                .with_replica_nodes(vec![leader])
                .with_isr_nodes(vec![leader]),
        );
    }
    partitions
}

fn describe_broker(broker: BrokerEndpoint) -> MetadataResponseBroker {
    MetadataResponseBroker::default()
        .with_node_id(broker.id)
        .with_host(broker.advertised_listener.host.into())
        .with_port(broker.advertised_listener.port.into())
}
