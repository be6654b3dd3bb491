//! Connects the tasks of Kafka connections, which use tokio's channels, to the node's external sessions, which do not.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::sync::{Notify, oneshot, watch};

use crate::{
    broker::PartitionId,
    kafka::{NodeRequest, ProduceAnswer, SessionHandle},
    model::identity::SessionId,
    node::{ExternalEvent, Node, SessionGrants},
    util::time::Now,
};

/// Holds the channels to the Kafka connections. The driver passes each request of a connection to
/// [`Self::handle_request`], and calls [`Self::deliver_events`] whenever the node may have left events in its outbox.
#[derive(Default)]
pub struct KafkaBridge {
    /// The connections that wait for their admission.
    pending: HashMap<SessionId, oneshot::Sender<SessionHandle>>,
    admitted: HashMap<SessionId, ConnectionChannels>,
}

/// The driver's ends of the channels to one connection. Dropping them makes the connection close.
struct ConnectionChannels {
    grants: watch::Sender<SessionGrants>,
    records_available: Arc<Notify>,
    produces: HashMap<PartitionId, PendingProduce>,
}

/// A batch that waits for its commit. A connection has at most one for each partition.
struct PendingProduce {
    answer: oneshot::Sender<ProduceAnswer>,
    /// How long the connection has to wait before its next batch.
    throttle: Duration,
}

impl KafkaBridge {
    /// Passes a connection's request to the node. An answer that cannot be sent is dropped, because its connection has
    /// closed and a `NodeRequest::Leave` follows.
    pub fn handle_request(&mut self, node: &mut Node, request: NodeRequest, now: Now) {
        let mut external = node.external();
        match request {
            NodeRequest::Admit { peer, certificate: Ok(certificate), answer } => {
                self.pending.insert(external.admit(peer, certificate), answer);
            }
            NodeRequest::Admit { peer, certificate: Err(error), .. } => {
                external.handshake_failed(peer, error, now)
            }
            NodeRequest::Subscribe { session: id, partitions, done } => {
                external.subscribe(id, partitions);
                let _ = done.send(());
            }
            NodeRequest::Produce { session: id, batch, answer } => {
                let partition = batch.partition;
                match external.produce(id, batch, now) {
                    Ok(throttle) => {
                        if let Some(channels) = self.admitted.get_mut(&id) {
                            channels.produces.insert(partition, PendingProduce { answer, throttle });
                        }
                    }
                    Err(error) => {
                        let _ = answer
                            .send(ProduceAnswer { outcome: Err(error.into()), throttle: Duration::ZERO });
                    }
                }
            }
            NodeRequest::Denied { session: id, denied, done } => {
                external.request_denied(id, &denied, now);
                let _ = done.send(());
            }
            NodeRequest::Leave(id) => external.close(id, now),
        }
    }

    pub fn deliver_events(&mut self, node: &mut Node, now: Now) {
        for (id, event) in std::mem::take(&mut node.outbox().external_events) {
            match (event, self.admitted.get_mut(&id)) {
                (ExternalEvent::Admitted(grants), _) => {
                    if !self.hand_over_session(id, grants) {
                        node.external().close(id, now);
                    }
                }
                (ExternalEvent::Closed, _) => {
                    self.pending.remove(&id);
                    self.admitted.remove(&id);
                }
                (ExternalEvent::GrantsChanged(grants), Some(channels)) => {
                    channels.grants.send_replace(grants);
                }
                (ExternalEvent::RecordsAvailable, Some(channels)) => channels.records_available.notify_one(),
                (ExternalEvent::Produced(partition, result), Some(channels)) => {
                    if let Some(PendingProduce { answer, throttle }) = channels.produces.remove(&partition) {
                        let _ = answer.send(ProduceAnswer { outcome: result, throttle });
                    }
                }
                (_, None) => {}
            }
        }
    }

    /// Gives a waiting connection its session. Returns `false` if the connection has gone meanwhile.
    fn hand_over_session(&mut self, id: SessionId, grants: SessionGrants) -> bool {
        let Some(answer) = self.pending.remove(&id) else { return false };
        let channels = ConnectionChannels {
            grants: watch::Sender::new(grants),
            records_available: Arc::default(),
            produces: HashMap::new(),
        };
        let handle = SessionHandle {
            id,
            grants: channels.grants.subscribe(),
            records_available: channels.records_available.clone(),
        };
        self.admitted.insert(id, channels);
        answer.send(handle).is_ok()
    }
}
