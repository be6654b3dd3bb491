//! The simulation's one tenant with its credentials, and short ways to make addresses and requests.

use std::sync::{Arc, LazyLock};

use crate::{
    broker::{Stream, Streams},
    coap::{Code, Kind, Message, Options, Token},
    dtls::{ClientCredentials, Outbound, ServerContext},
    model::{
        filter::TopicFilter,
        identity::{Admission, DeviceId, Principal, Secret, TenantId},
        limits::Limits,
        route::Route,
    },
    node::control::{ControlUpdate, TenantState},
    pki::{KeyPair, Profile},
    policy::PolicyFile,
    util::time::Timestamp,
};

pub const TENANT: TenantId = TenantId(1);
/// A policy that allows everything.
pub const EVERYTHING: &str = "[[rule]]\nwho = 'any'\nactions = 'all'\ntopics = ['#', '$rd/#']";
const PSK: &[u8] = b"0123456789abcdef";

/// The CA of the broker and of the devices. Keys are slow to make, so all tests share them.
pub static AUTHORITY: LazyLock<KeyPair> =
    LazyLock::new(|| KeyPair::authority("ca", Timestamp::now()).unwrap());

pub static SERVER_CONTEXT: LazyLock<ServerContext> = LazyLock::new(|| {
    let hosts = ["localhost".into()];
    let pair =
        AUTHORITY.issue(Profile::Broker(&hosts), "localhost", Timestamp::now(), Timestamp::NEVER).unwrap();
    ServerContext::new(&pair).unwrap()
});

/// The tenant has one stream, `all`, which keeps every publish in one partition.
pub static STREAMS: LazyLock<Arc<Streams>> = LazyLock::new(|| {
    let all = Stream { id: 1, name: "all".into(), filter: TopicFilter::parse("#").unwrap(), partitions: 1 };
    Arc::new(Streams { version: 1, all: vec![all] })
});

/// The update that gives the tenant this policy.
pub fn tenant(policy: &str) -> ControlUpdate {
    ControlUpdate::Tenant(TenantState {
        id: TENANT,
        name: "tenant".into(),
        suspended: false,
        limits: Limits { publish_rate: 0, ..Limits::default() },
        policy: Arc::new(PolicyFile::parse(policy).unwrap().policy),
        streams: STREAMS.clone(),
    })
}

/// The store's answer to every credential: it belongs to the device `a`.
pub fn admission() -> Admission {
    let principal = Principal {
        tenant: TENANT,
        device: DeviceId(1),
        name: "a".into(),
        roles: [].into(),
        valid_until: Timestamp::NEVER,
        key: None,
    };
    Admission { principal, psk: Some(Secret::new(PSK.into())) }
}

/// The pre-shared key of the device `a`.
pub fn psk() -> ClientCredentials {
    static CREDENTIALS: LazyLock<ClientCredentials> =
        LazyLock::new(|| ClientCredentials::psk(b"a", Secret::new(PSK.into())).unwrap());
    CREDENTIALS.clone()
}

/// The route of a peer at `192.0.2.host`. No datagram leaves the process.
pub fn route(host: u8, port: u16) -> Route {
    Route { peer: ([192, 0, 2, host], port).into(), local: ([192, 0, 2, 254], 5684).into(), via: None }
}

/// A confirmable request to `/ps/topic`, whose token is the topic's name.
pub fn request(code: Code, topic: &str, payload: &[u8]) -> Message {
    Message {
        kind: Kind::Confirmable,
        code,
        id: 0,
        token: Token::new(topic.as_bytes()).unwrap(),
        options: Options { path: vec![b"ps".into(), topic.into()], ..Options::default() },
        payload: payload.to_vec().into(),
    }
}

/// A request that subscribes to `/ps/topic`.
pub fn observe(topic: &str) -> Message {
    let mut message = request(Code::GET, topic, b"");
    message.options.observe = Some(0);
    message
}

/// Takes all datagrams out of `outbound`.
pub fn drain(outbound: &mut Outbound) -> Vec<Vec<u8>> {
    let datagrams = outbound.iter().map(|(_, datagram)| datagram.to_vec()).collect();
    outbound.clear();
    datagrams
}
