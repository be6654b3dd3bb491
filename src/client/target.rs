//! A `coaps://` URL, taken apart as RFC 7252 6.4 says.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::{Host, Url};

use crate::coap::Options;

const DEFAULT_PORT: u16 = 5684;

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
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let form = "write it as coaps://HOST[:PORT]/ps/TOPIC";
        let url = Url::parse(text).map_err(|error| format!("{error}; {form}"))?;
        if url.scheme() != "coaps" || !url.username().is_empty() {
            return Err(form.into());
        }
        if url.fragment().is_some() {
            return Err("write # as %23 in a URL".into());
        }
        let host = match url.host().ok_or(form)? {
            Host::Ipv6(address) => address.to_string(),
            other => other.to_string(),
        };
        let parts = |text: Option<&str>, separator: char| -> Vec<Vec<u8>> {
            let parts =
                text.filter(|text| !text.is_empty()).into_iter().flat_map(|text| text.split(separator));
            parts.map(|part| percent_decode_str(part).collect()).collect()
        };
        let (path, query) = (parts(url.path().strip_prefix('/'), '/'), parts(url.query(), '&'));
        if path.iter().chain(&query).any(|part| part.len() > 255) {
            return Err("a path segment or a query part is longer than 255 bytes".into());
        }
        Ok(Self { host, port: url.port().unwrap_or(DEFAULT_PORT), path, query })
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
