//! What a request is addressed to: a URL taken apart as RFC 7252 6.4 says, or a topic below `/ps`.

use std::str::FromStr;

use url::{Host, Url};

use crate::{
    coap::{Options, link::decode_parts},
    model::path::TopicPath,
};

pub const COAPS: Scheme = Scheme { name: "coaps", default_port: 5684 };
pub const COAP: Scheme = Scheme { name: "coap", default_port: 5683 };

/// The longest value of a Uri-Path or Uri-Query option (RFC 7252 5.10). A URL with a longer part does not parse.
const MAX_PART_BYTES: usize = 255;

/// A parsed CoAP URL. `str::parse` takes only `coaps://`, and [`Self::parse`] takes either scheme.
#[derive(Clone, Debug)]
pub struct Target {
    /// A DNS name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// The path's segments, percent-decoded.
    pub path: Vec<Vec<u8>>,
    /// The query's parts, such as `from=earliest`, percent-decoded.
    pub query: Vec<Vec<u8>>,
}

/// A URL scheme of CoAP: [`COAPS`] or [`COAP`].
#[derive(Clone, Copy)]
pub struct Scheme {
    name: &'static str,
    default_port: u16,
}

impl Target {
    /// Parses a URL of the given scheme. `usage` tells the user how to write one, and goes into the error.
    pub fn parse(text: &str, scheme: Scheme, usage: &str) -> Result<Self, String> {
        let url = Url::parse(text).map_err(|error| format!("{error}; {usage}"))?;
        if url.scheme() != scheme.name || !url.username().is_empty() {
            return Err(usage.into());
        }
        if url.fragment().is_some() {
            return Err("write # as %23 in a URL".into());
        }
        let host = match url.host().ok_or(usage)? {
            Host::Ipv6(address) => address.to_string(),
            other => other.to_string(),
        };
        let path = decode_parts(url.path().strip_prefix('/').unwrap_or_default(), '/');
        let query = decode_parts(url.query().unwrap_or_default(), '&');
        if path.iter().chain(&query).any(|part| part.len() > MAX_PART_BYTES) {
            return Err(format!("a path segment or a query part is longer than {MAX_PART_BYTES} bytes"));
        }
        Ok(Self { host, port: url.port().unwrap_or(scheme.default_port), path, query })
    }

    /// The Uri-Path and Uri-Query options of a request for this URL.
    pub fn options(&self) -> Options {
        Options { path: self.path.clone(), query: self.query.clone(), ..Options::default() }
    }
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, COAPS, "write it as coaps://HOST[:PORT]/ps/TOPIC")
    }
}

/// The options of a request for `topic`.
pub fn topic_options(topic: &TopicPath) -> Options {
    let path = std::iter::once("ps").chain(topic.segments()).map(Vec::from).collect();
    Options { path, ..Options::default() }
}

/// The topic that a request with these options is for. It is the inverse of [`topic_options`].
pub fn topic_of(options: &Options) -> anyhow::Result<TopicPath> {
    match options.path.split_first() {
        Some((first, segments)) if first == b"ps" && !segments.is_empty() => {
            Ok(TopicPath::from_segments(segments.iter().map(Vec::as_slice))?)
        }
        _ => anyhow::bail!("the URL names no topic below /ps"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_are_split_before_they_are_decoded() {
        let target: Target = "coaps://[::1]/ps/a%2Fb/k%C3%BChl?rt=x%26y&ct=0".parse().unwrap();
        assert_eq!((&*target.host, target.port), ("::1", 5684));
        assert_eq!(target.path, ["ps", "a/b", "kühl"].map(Vec::from));
        assert_eq!(target.query, ["rt=x&y", "ct=0"].map(Vec::from));
        for bad in ["coap://host/ps", "localhost:5684/ps", "coaps://host/ps/#", "coaps:///ps"] {
            assert!(bad.parse::<Target>().is_err(), "{bad}");
        }
    }
}
