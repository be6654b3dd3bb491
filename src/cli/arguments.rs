//! Parses the values of flags and of settings in the configuration file. Each error tells the user how to write
//! the value.

use std::{
    net::{IpAddr, SocketAddr},
    num::NonZeroU8,
    ops::RangeInclusive,
    time::Duration,
};

use bytesize::ByteSize;
use clap::builder::RangedI64ValueParser;

use crate::{
    admin::validate,
    model::{host_port::HostPort, path::TopicPath},
};

/// The default UDP port of CoAP over DTLS (RFC 7252 6.2).
pub const COAPS_PORT: u16 = 5684;
/// The longest DNS name in text form (RFC 1035 2.3.4).
const MAX_DNS_NAME_BYTES: usize = 253;

/// Parses the name of a tenant, a device or a role that is about to be stored.
pub fn parse_new_name(name: &str) -> Result<String, String> {
    validate::check_new_name(name)?;
    Ok(name.to_owned())
}

/// Parses a topic that is written as in a rule (`a/b`) or as in the path of a URL (`/ps/a/b`).
pub fn parse_topic(text: &str) -> Result<TopicPath, String> {
    let below_ps = match text.strip_prefix("/ps") {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => rest,
        _ => text,
    };
    TopicPath::parse(below_ps.strip_prefix('/').unwrap_or(below_ps)).map_err(|error| error.to_string())
}

/// Parses a topic like [`parse_topic`], and refuses the root.
pub fn parse_topic_below_root(text: &str) -> Result<TopicPath, String> {
    let path = parse_topic(text)?;
    validate::check_not_root(&path)?;
    Ok(path)
}

/// A parser for a number that `admin` allows only in `range`.
pub fn number_in(range: RangeInclusive<u32>) -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(i64::from(*range.start())..=i64::from(*range.end()))
}

/// Parses a duration such as `48h`, `30d` or `1h 30m`. A bare number is seconds. The result's seconds fit a `u32`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = text.trim().parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    match duration {
        Ok(duration) if duration.as_secs() <= u32::MAX.into() => Ok(duration),
        Ok(_) => Err("that is longer than 136 years".into()),
        Err(error) => Err(format!("{error}; write a duration such as 90s, 48h or 30d")),
    }
}

pub fn parse_nonzero_duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if duration.is_zero() {
        return Err("it must be longer than 0".into());
    }
    Ok(duration)
}

/// Converts a duration to the value of a Max-Age option, which has whole seconds. It rounds up.
pub fn max_age_seconds(duration: Duration) -> u32 {
    duration.as_secs_f64().ceil() as u32
}

/// Parses a number of bytes such as `4096`, `256KiB` or `10GB`. The result fits PostgreSQL's `bigint`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    match text.trim().parse::<ByteSize>() {
        Ok(size) if i64::try_from(size.as_u64()).is_ok() => Ok(size.as_u64()),
        _ => Err("write a size such as 4096, 256KiB or 10GB".into()),
    }
}

/// Parses a CoAP content format: its number, a short name such as `json`, or a media type.
pub fn parse_format(text: &str) -> Result<u16, String> {
    match text.trim().to_lowercase().trim_start_matches("application/") {
        "text" | "plain" | "text/plain" => Ok(0),
        "xml" => Ok(41),
        "binary" | "octet-stream" => Ok(42),
        "json" => Ok(50),
        "cbor" => Ok(60),
        "senml+json" => Ok(110),
        "senml+cbor" => Ok(112),
        number => number
            .parse()
            .map_err(|_| "write a number from 0 to 65535, or a name such as text, json or cbor".into()),
    }
}

/// Parses the number of a node in a cluster.
pub fn parse_node(text: &str) -> Result<NonZeroU8, String> {
    text.trim().parse().map_err(|_| "a node's number is from 1 to 255".into())
}

/// Parses `IP:PORT` or `localhost:PORT`.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let address = match text.strip_prefix("localhost:") {
        Some(port) => format!("127.0.0.1:{port}").parse(),
        None => text.parse(),
    };
    address
        .map_err(|_| "write an address and a port, such as 127.0.0.1:5684, 0.0.0.0:5684 or [::]:5684".into())
}

/// Like [`parse_address`], but an IP address without a port gets [`COAPS_PORT`].
pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    parse_address(text).or_else(|error| parse_ip(text).map(|ip| SocketAddr::new(ip, COAPS_PORT)).ok_or(error))
}

/// Parses an IP address or a DNS name, which may begin with `*.`. A name is returned in lower case and without a
/// final dot, as a certificate has it.
pub fn parse_host(text: &str) -> Result<String, String> {
    if let Some(ip) = parse_ip(text) {
        return Ok(ip.to_string());
    }
    let name = text.trim().trim_end_matches('.').to_ascii_lowercase();
    let mut labels = name.strip_prefix("*.").unwrap_or(&name).split('.');
    if name.len() > MAX_DNS_NAME_BYTES || !labels.all(is_dns_label) {
        return Err("write a DNS name in ASCII, or an address, without a scheme or a port".into());
    }
    Ok(name)
}

/// Parses `HOST:PORT`, with the host as [`parse_host`] takes it.
pub fn parse_host_and_port(text: &str) -> Result<HostPort, String> {
    if let Some((host, port)) = text.trim().rsplit_once(':')
        && let Ok(host) = parse_host(host)
        && let Ok(port) = port.parse()
    {
        return Ok(HostPort { host, port });
    }
    Err("write a name or an address and a port, such as broker.example.org:9093".into())
}

/// Parses an IP address, with or without brackets.
fn parse_ip(text: &str) -> Option<IpAddr> {
    text.trim().trim_start_matches('[').trim_end_matches(']').parse().ok()
}

fn is_dns_label(label: &str) -> bool {
    !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
