//! A Kafka client that writes its requests byte by byte, so that a test can send what no real client would.
//!
//! A test opens a [`KafkaConnection`], and produces the bytes of a [`Batch`] or fetches. Every request is for
//! partition 0 of one stream. The real clients run in `outside/kafka.rs`.

use std::{
    io::{Read, Write},
    net::TcpStream,
    path::Path,
};

use bytes::{Buf, BufMut, Bytes};
use openssl::ssl::{SslConnector, SslFiletype, SslMethod, SslStream};

use super::{TIMEOUT, Tenant};

// The API keys of Kafka's requests.
pub const PRODUCE: i16 = 0;
pub const FETCH: i16 = 1;
pub const LIST_OFFSETS: i16 = 2;
pub const METADATA: i16 = 3;
const OFFSET_COMMIT: i16 = 8;
pub const OFFSET_FETCH: i16 = 9;
pub const FIND_COORDINATOR: i16 = 10;
pub const API_VERSIONS: i16 = 18;
pub const CREATE_TOPICS: i16 = 19;

/// A TLS connection to the broker's Kafka listener.
pub struct KafkaConnection {
    pub stream: SslStream<TcpStream>,
}

impl KafkaConnection {
    /// Connects to the tenant's broker with the identity of `device`.
    pub fn connect(tenant: &Tenant, device: &str) -> Self {
        Self::connect_to(tenant.site.kafka(), &tenant.dial(device).identity)
    }

    /// Connects to `address`. If the identity directory has no key, the client presents no certificate.
    pub fn connect_to(address: std::net::SocketAddr, identity: &Path) -> Self {
        let mut tls = SslConnector::builder(SslMethod::tls_client()).unwrap();
        tls.set_ca_file(identity.join("ca.pem")).unwrap();
        if identity.join("key.pem").exists() {
            tls.set_certificate_chain_file(identity.join("cert.pem")).unwrap();
            tls.set_private_key_file(identity.join("key.pem"), SslFiletype::PEM).unwrap();
        }
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.set_nodelay(true).unwrap();
        Self { stream: tls.build().connect("localhost", socket).unwrap() }
    }

    /// Sends a request with the correlation id 7. A failed write is ignored, and shows in the next `receive`.
    pub fn send(&mut self, key: i16, version: i16, body: &[u8]) {
        let frame =
            [&key.to_be_bytes()[..], &version.to_be_bytes(), &[0, 0, 0, 7], &text("test"), body].concat();
        let _ = self.stream.write_all(&[&(frame.len() as u32).to_be_bytes(), &frame[..]].concat());
    }

    /// Returns the body of the next response, or `None` once the broker has closed the connection.
    #[track_caller]
    pub fn receive(&mut self) -> Option<Bytes> {
        let mut length = [0; 4];
        if let Err(error) = self.stream.read_exact(&mut length) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "neither an answer nor the end");
            return None;
        }
        let mut frame = vec![0; u32::from_be_bytes(length) as usize];
        self.stream.read_exact(&mut frame).ok()?;
        assert_eq!(frame[..4], [0, 0, 0, 7]);
        Some(Bytes::from(frame).slice(4..))
    }

    /// Returns whether the broker answers an ApiVersions request.
    pub fn is_open(&mut self) -> bool {
        self.send(API_VERSIONS, 0, &[]);
        self.receive().is_some()
    }

    /// Encodes an array of topics that holds only `stream`, with only partition 0.
    fn only_partition(stream: &str) -> Vec<u8> {
        [&[0, 0, 0, 1], &text(stream)[..], &[0, 0, 0, 1, 0, 0, 0, 0]].concat()
    }

    /// Sends an encoded [`Batch`] in a Produce request of version 8, and returns the response.
    #[track_caller]
    pub fn produce(&mut self, stream: &str, batch: &[u8]) -> Produced {
        // The request has no transactional id, acks=all, and a timeout of 256 ms.
        let head = [&[0xff, 0xff, 0xff, 0xff, 0, 0, 1, 0], &Self::only_partition(stream)[..]].concat();
        self.send(PRODUCE, 8, &[&head[..], &(batch.len() as u32).to_be_bytes(), batch].concat());
        let mut body = self.receive().unwrap().slice(Self::only_partition(stream).len()..);
        let code = body.get_i16();
        let offset = body.get_i64();
        // Skip the log append time, the log start offset and the empty array of record errors.
        body.advance(20);
        let length = body.get_i16().max(0) as usize;
        let message = String::from_utf8(body.split_to(length).into()).unwrap();
        Produced { code, offset, message, throttle: body.get_i32() }
    }

    /// Commits `offset` without being a member of `group`, and returns the error code.
    #[track_caller]
    pub fn commit(&mut self, group: &str, stream: &str, offset: i64) -> i16 {
        // The request has no generation, no member id and no retention time.
        let head =
            [text(group), vec![0xff; 4], text(""), vec![0xff; 8], Self::only_partition(stream)].concat();
        self.send(OFFSET_COMMIT, 2, &[head, offset.to_be_bytes().into(), text("")].concat());
        self.receive().unwrap().slice(Self::only_partition(stream).len()..).get_i16()
    }

    /// Sends a Fetch request that waits for the first record. [`Self::fetched`] reads the response.
    pub fn send_fetch(&mut self, stream: &str, offset: i64, max_wait_ms: i32) {
        self.send_fetch_with(stream, offset, FetchWait { max_wait_ms, min_bytes: 1 });
    }

    /// Sends a Fetch request of version 4, for at most 1 MiB.
    pub fn send_fetch_with(&mut self, stream: &str, offset: i64, wait: FetchWait) {
        let limit = (1_i32 << 20).to_be_bytes();
        let head =
            [&[0xff; 4], &wait.max_wait_ms.to_be_bytes(), &wait.min_bytes.to_be_bytes(), &limit, &[0][..]]
                .concat();
        self.send(
            FETCH,
            4,
            &[&head[..], &Self::only_partition(stream), &offset.to_be_bytes(), &limit].concat(),
        );
    }

    /// Reads the response to a Fetch request.
    #[track_caller]
    pub fn fetched(&mut self, stream: &str) -> Fetched {
        let mut body = self.receive().unwrap().slice(4 + Self::only_partition(stream).len()..);
        Fetched { code: body.get_i16(), high_watermark: body.get_i64(), records: body.slice(16..) }
    }

    /// Sends a Fetch request that does not wait, and returns the response.
    #[track_caller]
    pub fn fetch(&mut self, stream: &str, offset: i64) -> Fetched {
        self.send_fetch(stream, offset, 0);
        self.fetched(stream)
    }
}

/// What a Produce response says about its one partition. `code` is Kafka's error code, and 0 means success.
#[derive(Debug)]
pub struct Produced {
    pub code: i16,
    pub offset: i64,
    pub message: String,
    /// For how many milliseconds the client is asked to wait.
    pub throttle: i32,
}

/// What a Fetch response says about its one partition.
#[derive(Debug, PartialEq)]
pub struct Fetched {
    pub code: i16,
    /// The offset that the next record will get.
    pub high_watermark: i64,
    /// The record batches, still encoded.
    pub records: Bytes,
}

/// For how long, and for how many bytes, the broker may hold a Fetch request back.
pub struct FetchWait {
    pub max_wait_ms: i32,
    pub min_bytes: i32,
}

/// A record batch in Kafka's format 2. Tests begin with [`batch`], and change the fields that they are about.
#[derive(Clone)]
pub struct Batch {
    pub records: Vec<KafkaRecord>,
    /// The compression codec in the lowest three bits, and flags such as "transactional" above them.
    pub attributes: i16,
    pub producer: Producer,
    /// Compresses the encoded records. A test may let it disagree with `attributes`.
    pub compress: fn(Vec<u8>) -> Vec<u8>,
}

/// A record to produce. Its key is the path of the topic that it publishes to.
#[derive(Clone)]
pub struct KafkaRecord {
    pub key: Option<String>,
    pub value: Vec<u8>,
    /// The value of the `ct` header, which names the content format.
    pub format: Option<&'static str>,
}

impl KafkaRecord {
    pub fn new(key: &str, value: impl Into<Vec<u8>>) -> Self {
        Self { key: Some(key.into()), value: value.into(), format: None }
    }
}

/// The fields of a batch by which the broker recognises a repeat from an idempotent producer.
#[derive(Clone, Copy)]
pub struct Producer {
    pub id: i64,
    pub epoch: i16,
    pub first_sequence: i32,
}

impl Producer {
    const NOT_IDEMPOTENT: Self = Self { id: -1, epoch: -1, first_sequence: -1 };
}

/// Returns an uncompressed batch with the keys and values of a text such as `a/b=1 a/c=2`.
pub fn batch(values: &str) -> Batch {
    let pairs = values.split(' ').map(|pair| pair.split_once('=').unwrap());
    let records = pairs.map(|(key, value)| KafkaRecord::new(key, value)).collect();
    Batch { records, attributes: 0, producer: Producer::NOT_IDEMPOTENT, compress: |records| records }
}

/// Encodes a zigzag varint.
fn varint(number: i64) -> Vec<u8> {
    let zigzag = (number << 1 ^ number >> 63) as u64;
    let last = zigzag.checked_ilog2().unwrap_or(0) / 7;
    (0..=last).map(|index| (zigzag >> (7 * index)) as u8 & 0x7f | u8::from(index < last) << 7).collect()
}

/// Encodes bytes behind their length as a varint. The length -1 stands for null.
fn with_length(bytes: Option<&[u8]>) -> Vec<u8> {
    bytes.map_or(varint(-1), |bytes| [&varint(bytes.len() as i64), bytes].concat())
}

/// Encodes a Kafka string.
pub fn text(text: &str) -> Vec<u8> {
    [&(text.len() as i16).to_be_bytes(), text.as_bytes()].concat()
}

impl Batch {
    /// Encodes the batch, with a correct length and checksum.
    pub fn bytes(&self) -> Vec<u8> {
        let mut records = vec![];
        let count = self.records.len() as i32;
        for (offset_delta, KafkaRecord { key, value, format }) in (0..).zip(&self.records) {
            let header = format.map_or(varint(0), |ct| {
                [varint(1), with_length(Some(b"ct")), with_length(Some(ct.as_bytes()))].concat()
            });
            let key = with_length(key.as_deref().map(str::as_bytes));
            records.extend(with_length(Some(
                &[vec![0, 0], varint(offset_delta), key, with_length(Some(value)), header].concat(),
            )));
        }
        let mut body = vec![];
        body.put_i16(self.attributes);
        body.put_i32(count - 1);
        // The first and the largest timestamp are both 0.
        body.put_bytes(0, 16);
        body.put_i64(self.producer.id);
        body.put_i16(self.producer.epoch);
        body.put_i32(self.producer.first_sequence);
        body.put_i32(count);
        body.extend((self.compress)(records));
        let [length, checksum] = [9 + body.len() as u32, crc32c::crc32c(&body)].map(u32::to_be_bytes);
        // The header has the base offset, the length, the leader epoch, the format 2 and the checksum.
        [&[0; 8][..], &length, &[0, 0, 0, 0, 2], &checksum, &body].concat()
    }
}
