//! Parses what a registration says: its query and its links (RFC 9176 5), and the topics that those links bind.
//!
//! The errors are diagnostics for a 4.00.

use std::{mem::discriminant, net::SocketAddr};

use url::{Position, Url};

use crate::{
    api::{
        common::uri::{MQ, PS},
        topics::links::{MAX_LINK_BYTES, TopicDescription},
    },
    broker::{BindingKind, RegistrationParams},
    coap::link::{self, Attribute, Link},
    model::{format::PARENT_FORMAT, path::TopicPath},
};

/// The most links of a registration. One with more gets 4.13.
pub const MAX_LINKS: usize = 64;
/// The most bytes of a registration's links. A larger document is refused.
pub const MAX_DOCUMENT_BYTES: usize = 16 << 10;
/// The most bytes of the target of a sensor or an actuator, to which the broker sends requests. A longer one gets 4.00.
const MAX_TARGET_BYTES: usize = 255;
/// The most bytes of the sector, which is the parameter `d` (RFC 9176 5). A longer one gets 4.00.
const MAX_SECTOR_BYTES: usize = 63;
/// A registration may not have these parameters, because they mean something else in a lookup or in its result.
const RESERVED_PARAMETERS: [&str; 5] = ["href", "anchor", "rt", "page", "count"];
/// The resource type of a link that binds a topic.
const PUBSUB_TYPE: &str = "core.pubsub";
const COAPS_PORT: u16 = 5684;

/// The query of a registration or of a refresh.
pub struct RegistrationQuery {
    pub parameters: RegistrationParams,
    /// The parameter `ep`. It is not stored, because the device's credential decides its name.
    pub endpoint_name: Option<String>,
}

impl RegistrationQuery {
    /// Parses the Uri-Query options of a request that came from the address `source`.
    pub fn parse(query: &[Vec<u8>], source: SocketAddr) -> Result<Self, String> {
        let mut parameters =
            RegistrationParams { source: origin_at(source), ..RegistrationParams::default() };
        let mut endpoint_name = None;
        for part in query.iter().filter(|part| !part.is_empty()) {
            let Attribute { name, value, .. } = parse_parameter(part)?;
            let text = value.as_deref().unwrap_or_default();
            let is_repeated = match name.as_str() {
                "ep" => endpoint_name.replace(text.to_owned()).is_some(),
                "lt" => parameters.lifetime.replace(parse_lifetime(text)?).is_some(),
                "base" if origin_of(text).is_none() => {
                    return Err("base is no URI of the form SCHEME://HOST[:PORT]".into());
                }
                "base" => parameters.base.replace(text.to_owned()).is_some(),
                "d" if text.len() > MAX_SECTOR_BYTES => {
                    return Err(format!("d is longer than {MAX_SECTOR_BYTES} bytes"));
                }
                name if RESERVED_PARAMETERS.contains(&name) => {
                    return Err(format!("{name} is no parameter of a registration"));
                }
                // Any other parameter becomes an attribute of the endpoint. Of these, only the sector may not repeat.
                _ => {
                    let values = parameters.attributes.entry(name.clone()).or_default();
                    values.push(value);
                    name == "d" && values.len() > 1
                }
            };
            if is_repeated {
                return Err(format!("{name} comes twice"));
            }
        }
        Ok(Self { parameters, endpoint_name })
    }
}

/// A parameter has to be valid as a link's attribute, because an endpoint lookup shows it as one.
fn parse_parameter(part: &[u8]) -> Result<Attribute, String> {
    let part = str::from_utf8(part).map_err(|_| "the query is not UTF-8")?;
    let attribute = match part.split_once('=') {
        Some((name, value)) => Attribute::new(name, Some(value)),
        None => Attribute::new(part, None),
    };
    attribute.map_err(|error| error.to_string())
}

fn parse_lifetime(text: &str) -> Result<u32, &'static str> {
    match text.parse() {
        Ok(seconds) if seconds > 0 && !text.starts_with('+') => Ok(seconds),
        _ => Err("lt is no number from 1 to 4294967295"),
    }
}

/// What a link with `rt=core.pubsub` asks for.
pub struct LinkBinding {
    /// The link's target: a resource of the device, or the path of a topic that the broker is to host.
    pub target: String,
    pub topic: TopicPath,
    /// The link's `ct`.
    pub format: Option<u16>,
    pub kind: BindingKind,
    /// The link has `obs`, so the broker observes a sensor instead of only reading it.
    pub is_observable: bool,
}

/// Checks that all links are in Limited Link Format (RFC 9176 appendix C), and returns the topics that they bind.
pub fn bindings(links: &[Link]) -> Result<Vec<LinkBinding>, String> {
    let mut bindings: Vec<LinkBinding> = vec![];
    for link in links {
        let in_this_link = |problem: &str| link_diagnostic(&link.target, problem);
        if !is_limited_link_format(link) {
            return Err(in_this_link("a target or an anchor has to be a full URI or begin with one /"));
        }
        if !has_pubsub_type(link) {
            continue;
        }
        let binding = LinkBinding::from_link(link).map_err(|problem| in_this_link(&problem))?;
        if bindings.iter().any(|earlier| earlier.duplicates(&binding)) {
            return Err(in_this_link("it comes twice"));
        }
        bindings.push(binding);
    }
    Ok(bindings)
}

impl LinkBinding {
    fn from_link(link: &Link) -> Result<Self, String> {
        let target = &link.target;
        if !is_absolute_path(target) || target.contains('#') || link.values("anchor").next().is_some() {
            return Err(
                "with rt=core.pubsub the target is a path that begins with /, and there is no anchor".into(),
            );
        }
        let mut format = None;
        let mut attributes = Box::default();
        if link.values("ct").next().is_some() {
            let description = TopicDescription::from_link(link)?;
            format = Some(description.format);
            attributes = description.attributes;
        }
        let topic_names: Vec<&str> = link.values("topic").collect();
        let (topic, kind) = match topic_names[..] {
            [] => (hosted_topic(target)?, BindingKind::Host(attributes)),
            [name] => {
                let kind = sensor_or_actuator(link)?;
                (TopicPath::parse(name).map_err(|error| error.to_string())?, kind)
            }
            _ => return Err("a link names one topic".into()),
        };

        if topic.is_root() {
            return Err("the topic is empty".into());
        }
        if format == Some(PARENT_FORMAT) {
            return Err("content format 40 marks a parent, which holds no value".into());
        }
        match &kind {
            BindingKind::Sensor | BindingKind::Actuator(_) if target.len() > MAX_TARGET_BYTES => {
                return Err(format!("the target is longer than {MAX_TARGET_BYTES} bytes"));
            }
            BindingKind::Host(attributes) if attributes.len() > MAX_LINK_BYTES => {
                return Err(format!("the attributes are longer than {MAX_LINK_BYTES} bytes"));
            }
            _ => {}
        }
        let is_observable = link.values("obs").next().is_some();
        Ok(Self { target: target.clone(), topic, format, kind, is_observable })
    }

    fn duplicates(&self, other: &Self) -> bool {
        self.target == other.target
            && self.topic == other.topic
            && discriminant(&self.kind) == discriminant(&other.kind)
    }
}

/// The topic that a link without a `topic` attribute names by its target, which is a path below `/mq` or `/ps`.
fn hosted_topic(target: &str) -> Result<TopicPath, String> {
    let is_entry_point = |segment: &[u8]| segment == MQ.as_bytes() || segment == PS.as_bytes();
    match link::decode_parts(target, '/').as_slice() {
        // The target begins with a slash, so its first part is empty.
        [_, entry_point, segments @ ..] if is_entry_point(entry_point) && !target.contains('?') => {
            TopicPath::from_segments(segments.iter().map(Vec::as_slice)).map_err(|error| error.to_string())
        }
        _ => Err("with rt=core.pubsub the target is a topic below /mq, or there is a topic attribute".into()),
    }
}

/// Reads the interface of a link that has a `topic` attribute.
fn sensor_or_actuator(link: &Link) -> Result<BindingKind, &'static str> {
    let is_sensor = link.values("if").any(|interface| interface == "core.s");
    let is_actuator = link.values("if").any(|interface| interface == "core.a");
    match (is_sensor, is_actuator) {
        (true, false) => Ok(BindingKind::Sensor),
        (false, true) => Ok(BindingKind::Actuator(link.target.clone())),
        _ => Err("a topic attribute needs either if=core.s or if=core.a"),
    }
}

/// A diagnostic about the link with `target`. The problem comes first, because a long diagnostic is cut off.
pub fn link_diagnostic(target: &str, problem: &str) -> String {
    format!("{problem}, in the link <{target}>")
}

/// Whether the link's target is a topic of the broker, and not a resource of the device.
pub fn is_hosted(link: &Link) -> bool {
    has_pubsub_type(link) && link.values("topic").next().is_none()
}

fn has_pubsub_type(link: &Link) -> bool {
    link.values("rt").any(|resource_type| resource_type == PUBSUB_TYPE)
}

/// Whether the target, and each anchor that is not empty, is a full URI or an absolute path.
fn is_limited_link_format(link: &Link) -> bool {
    let is_allowed = |reference: &str| {
        is_uri_text(reference) && (is_absolute_path(reference) || Url::parse(reference).is_ok())
    };
    is_allowed(&link.target) && link.values("anchor").all(|anchor| anchor.is_empty() || is_allowed(anchor))
}

/// Whether `reference` begins with exactly one slash (`path-absolute` in RFC 3986).
pub fn is_absolute_path(reference: &str) -> bool {
    reference.starts_with('/') && !reference.starts_with("//")
}

/// The scheme and the authority of `base`, if that is a URI with a host and without a user, a query or a fragment.
pub fn origin_of(base: &str) -> Option<String> {
    if !is_uri_text(base) {
        return None;
    }
    let url = Url::parse(base).ok()?;
    let is_plain =
        url.has_host() && url.username().is_empty() && url.query().is_none() && url.fragment().is_none();
    is_plain.then(|| url[..Position::AfterPort].to_owned())
}

/// The `coaps` origin of a socket address (RFC 7252 6.5), without an IPv6 zone and without the default port.
pub fn origin_at(address: SocketAddr) -> String {
    let authority = SocketAddr::new(address.ip().to_canonical(), address.port()).to_string();
    format!("coaps://{}", authority.strip_suffix(&format!(":{COAPS_PORT}")).unwrap_or(&authority))
}

/// Whether `text` can stand in a link, between angle brackets or quotes, without being escaped.
fn is_uri_text(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() || c.is_whitespace() || matches!(c, '<' | '>' | '"' | '\\'))
}
