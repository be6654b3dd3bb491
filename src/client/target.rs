//! A `coaps://` URL, taken apart as RFC 7252 6.4 says.

use std::str::FromStr;

use url::{Host, Url};

use crate::coap::{Options, link::decode_parts};

/// The schemes, each with its port.
pub const COAPS: (&str, u16) = ("coaps", 5684);
pub const COAP: (&str, u16) = ("coap", 5683);

#[derive(Clone, Debug)]
pub struct Target {
    /// A name, or an address without brackets.
    pub host: String,
    pub port: u16,
    pub path: Vec<Vec<u8>>,
    pub query: Vec<Vec<u8>>,
}

impl Target {
    pub fn options(&self) -> Options {
        Options { path: self.path.clone(), query: self.query.clone(), ..Options::default() }
    }

    /// `form` says how to write it.
    pub fn parse(text: &str, (scheme, default_port): (&str, u16), form: &str) -> Result<Self, String> {
        let url = Url::parse(text).map_err(|error| format!("{error}; {form}"))?;
        if url.scheme() != scheme || !url.username().is_empty() {
            return Err(form.into());
        }
        if url.fragment().is_some() {
            return Err("write # as %23 in a URL".into());
        }
        let host = match url.host().ok_or(form)? {
            Host::Ipv6(address) => address.to_string(),
            other => other.to_string(),
        };
        let path = decode_parts(url.path().strip_prefix('/').unwrap_or_default(), '/');
        let query = decode_parts(url.query().unwrap_or_default(), '&');
        if path.iter().chain(&query).any(|part| part.len() > 255) {
            return Err("a path segment or a query part is longer than 255 bytes".into());
        }
        Ok(Self { host, port: url.port().unwrap_or(default_port), path, query })
    }
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, COAPS, "write it as coaps://HOST[:PORT]/ps/TOPIC")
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
