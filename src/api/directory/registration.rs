//! What a registration says: its parameters, its links (RFC 9176 5), and the topics that those bind.

use std::net::SocketAddr;

use url::{Position, Url};

use super::{MQ, PS, describe};
use crate::{
    broker::{BindingKind, RegistrationParams},
    coap::link::{self, Attribute, Link},
    model::{format::PARENT_FORMAT, path::TopicPath},
};

/// The most links of a registration, and their bytes.
pub const MAX_LINKS: usize = 64;
pub const MAX_BYTES: usize = 16 << 10;
/// The longest path of a device's resource that the broker sends requests to.
const MAX_TARGET_BYTES: usize = 255;
const MAX_SECTOR_BYTES: usize = 63;
/// They mean something else in a lookup or its result.
const RESERVED: [&str; 5] = ["href", "anchor", "rt", "page", "count"];
const COAPS_PORT: u16 = 5684;

/// What a link with `rt=core.pubsub` asks for.
pub struct LinkBinding {
    pub target: String,
    pub topic: TopicPath,
    pub format: Option<u16>,
    pub purpose: BindingKind,
    pub observes: bool,
}

/// The parameters, and the endpoint's name if that is among them.
pub fn parameters(
    query: &[Vec<u8>],
    source: SocketAddr,
) -> Result<(RegistrationParams, Option<String>), String> {
    let (mut parameters, mut endpoint) =
        (RegistrationParams { source: origin_at(source), ..RegistrationParams::default() }, None);
    for part in query.iter().filter(|part| !part.is_empty()) {
        let part = str::from_utf8(part).map_err(|_| "the query is not UTF-8")?;
        let (name, value) = part.split_once('=').map_or((part, None), |(name, value)| (name, Some(value)));
        let Attribute { name, value, .. } = Attribute::new(name, value).map_err(|error| error.to_string())?;
        let text = value.as_deref().unwrap_or_default();
        let is_repeated = match &*name {
            "ep" => endpoint.replace(text.to_owned()).is_some(),
            "lt" => {
                let seconds = text.parse().ok().filter(|seconds| *seconds > 0 && !text.starts_with('+'));
                parameters.lifetime.replace(seconds.ok_or("lt is no number from 1 to 4294967295")?).is_some()
            }
            "base" if origin_of(text).is_none() => {
                return Err("base is no URI of the form SCHEME://HOST[:PORT]".into());
            }
            "base" => parameters.base.replace(text.to_owned()).is_some(),
            "d" if text.len() > MAX_SECTOR_BYTES => {
                return Err(format!("d is longer than {MAX_SECTOR_BYTES} bytes"));
            }
            name if RESERVED.contains(&name) => {
                return Err(format!("{name} is no parameter of a registration"));
            }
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
    Ok((parameters, endpoint))
}

/// The scheme and the authority of a base.
pub fn origin_of(base: &str) -> Option<String> {
    let url = Url::parse(base).ok().filter(|_| is_uri_text(base))?;
    let is_plain =
        url.has_host() && url.username().is_empty() && url.query().is_none() && url.fragment().is_none();
    is_plain.then(|| url[..Position::AfterPort].to_owned())
}

/// RFC 7252 6.5. It has no zone.
pub fn origin_at(address: SocketAddr) -> String {
    let plain = SocketAddr::new(address.ip().to_canonical(), address.port()).to_string();
    format!("coaps://{}", plain.strip_suffix(&format!(":{COAPS_PORT}")).unwrap_or(&plain))
}

fn is_uri_text(text: &str) -> bool {
    !text.contains(|c: char| c.is_control() || c.is_whitespace() || matches!(c, '<' | '>' | '"' | '\\'))
}

pub fn is_absolute_path(reference: &str) -> bool {
    reference.starts_with('/') && !reference.starts_with("//")
}

/// What the links bind, if all are in Limited Link Format (RFC 9176 appendix C).
pub fn bindings(links: &[Link]) -> Result<Vec<LinkBinding>, String> {
    let mut bindings = Vec::<LinkBinding>::new();
    for link in links {
        let mut add = || {
            let mut references =
                link.values("anchor").filter(|anchor| !anchor.is_empty()).chain([&*link.target]);
            if !references
                .all(|each| is_uri_text(each) && (is_absolute_path(each) || Url::parse(each).is_ok()))
            {
                return Err("a target or an anchor has to be a full URI or begin with one /".into());
            }
            let Some(new) = binding(link)? else { return Ok(()) };
            let kind = |binding: &LinkBinding| std::mem::discriminant(&binding.purpose);
            if bindings
                .iter()
                .any(|old| (&old.target, &old.topic, kind(old)) == (&new.target, &new.topic, kind(&new)))
            {
                return Err("it comes twice".into());
            }
            bindings.push(new);
            Ok(())
        };
        add().map_err(|why: String| blame(&link.target, &why))?;
    }
    Ok(bindings)
}

/// The cause comes first, since a long diagnostic is cut.
pub fn blame(target: &str, why: &str) -> String {
    format!("{why}, in the link <{target}>")
}

/// Whether the link's target is a topic of the broker, and no resource of the device.
pub fn is_hosted(link: &Link) -> bool {
    link.values("rt").any(|rt| rt == "core.pubsub") && link.values("topic").next().is_none()
}

fn binding(link: &Link) -> Result<Option<LinkBinding>, String> {
    if link.values("rt").all(|rt| rt != "core.pubsub") {
        return Ok(None);
    }
    let target = link.target.clone();
    if !is_absolute_path(&target) || target.contains('#') || link.values("anchor").next().is_some() {
        return Err(
            "with rt=core.pubsub the target is a path that begins with /, and there is no anchor".into()
        );
    }
    let described = link.values("ct").next().map(|_| describe(link)).transpose()?;
    let (format, attributes) =
        described.map_or((None, Box::default()), |(format, rest)| (Some(format), rest));
    let has = |interface: &str| link.values("if").any(|own| own == interface);
    let (topic, purpose) = match (&link.values("topic").collect::<Vec<_>>()[..], has("core.s"), has("core.a"))
    {
        ([topic], true, false) => (TopicPath::parse(topic), BindingKind::Sensor),
        ([topic], false, true) => (TopicPath::parse(topic), BindingKind::Actuator(target.clone())),
        ([], ..) => match &link::decode_parts(&target, '/')[..] {
            [_, entry, rest @ ..]
                if [MQ, PS].map(str::as_bytes).contains(&&**entry) && !target.contains('?') =>
            {
                (TopicPath::from_segments(rest.iter().map(Vec::as_slice)), BindingKind::Host(attributes))
            }
            _ => {
                return Err(
                    "with rt=core.pubsub the target is a topic below /mq, or there is a topic attribute"
                        .into(),
                );
            }
        },
        ([_], ..) => return Err("a topic attribute needs either if=core.s or if=core.a".into()),
        _ => return Err("a link names one topic".into()),
    };
    let topic = topic.map_err(|error| error.to_string())?;
    match purpose {
        _ if topic.is_root() => Err("the topic is empty".into()),
        _ if format == Some(PARENT_FORMAT) => {
            Err("content format 40 marks a parent, which holds no value".into())
        }
        BindingKind::Sensor | BindingKind::Actuator(_) if target.len() > MAX_TARGET_BYTES => {
            Err(format!("the target is longer than {MAX_TARGET_BYTES} bytes"))
        }
        BindingKind::Host(attributes) if attributes.len() > super::MAX_LINK_BYTES => {
            Err(format!("the attributes are longer than {} bytes", super::MAX_LINK_BYTES))
        }
        _ => Ok(Some(LinkBinding {
            target,
            topic,
            format,
            purpose,
            observes: link.values("obs").next().is_some(),
        })),
    }
}
