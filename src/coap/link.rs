//! CoRE link format and its query filters (RFC 6690).

use std::fmt::{self, Write};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

/// The content format `application/link-format`.
pub const LINK_FORMAT: u16 = 40;

/// The characters that are percent-encoded in a path: all but RFC 3986's unreserved characters, and a few that are
/// harmless both in a segment and in a link.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'$')
    .remove(b':')
    .remove(b'@');
/// The attributes whose value is a list with spaces between its items.
const LISTS: [&str; 5] = ["rt", "if", "rel", "rev", "ct"];

/// One link of a document, such as `</sensors/temp>;rt="temperature"`. [`parse`] reads links, and `Display` writes
/// one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The URI between the angle brackets, still percent-encoded.
    pub target: String,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attribute {
    /// The attribute's name in lower case.
    pub name: String,
    pub value: Option<String>,
    /// Whether the value stood in quotes, so that it is written back the same way.
    quoted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed link format: {0}")]
pub struct LinkError(&'static str);

/// Parses a document. White space between its parts is accepted.
pub fn parse(document: &[u8]) -> Result<Vec<Link>, LinkError> {
    let mut rest = str::from_utf8(document).map_err(|_| LinkError("not UTF-8"))?.trim();
    let mut links = Vec::new();
    while !rest.is_empty() {
        if !links.is_empty() {
            rest = rest.strip_prefix(',').ok_or(LinkError("expected ; or , after a value"))?.trim_start();
        }
        let (target, after) = rest
            .strip_prefix('<')
            .and_then(|link| link.split_once('>'))
            .ok_or(LinkError("expected <target>"))?;
        if target.contains(|c: char| c.is_control() || matches!(c, ' ' | '<' | '"' | '\\')) {
            return Err(LinkError("the target is no URI; percent-encode it"));
        }
        rest = after;
        links.push(Link { target: target.to_owned(), attributes: parse_attributes(&mut rest)? });
    }
    Ok(links)
}

/// Takes `;name=value` pairs off the front of `rest`.
pub fn parse_attributes(rest: &mut &str) -> Result<Vec<Attribute>, LinkError> {
    let mut attributes = Vec::new();
    loop {
        *rest = rest.trim_start();
        let Some(after) = rest.strip_prefix(';') else { return Ok(attributes) };
        *rest = after.trim_start();
        let name = take_while(rest, is_name_char).to_ascii_lowercase();
        if name.is_empty() {
            return Err(LinkError("an attribute has no name"));
        }
        let mut value = None;
        let mut quoted = false;
        if let Some(after) = rest.trim_start().strip_prefix('=') {
            *rest = after.trim_start();
            quoted = rest.starts_with('"');
            value = Some(if quoted { take_quoted(rest)? } else { take_token(rest)? });
        }
        attributes.push(Attribute { name, value, quoted });
    }
}

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "!#$&+-.^_`|~*".contains(c)
}

fn take_while<'a>(rest: &mut &'a str, predicate: impl Fn(char) -> bool) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(rest.find(|c| !predicate(c)).unwrap_or(rest.len()));
    taken
}

fn take_token(rest: &mut &str) -> Result<String, LinkError> {
    match take_while(rest, |c| c.is_ascii_graphic() && !matches!(c, '"' | ',' | ';' | '\\')) {
        "" => Err(LinkError("an attribute has = but no value")),
        token => Ok(token.to_owned()),
    }
}

fn take_quoted(rest: &mut &str) -> Result<String, LinkError> {
    let mut chars = rest.chars();
    let mut value = String::new();
    chars.next();
    loop {
        let c = match chars.next() {
            Some('"') => break,
            Some('\\') => chars.next(),
            other => other,
        };
        match c.ok_or(LinkError("a quote is never closed"))? {
            c if c.is_control() => return Err(LinkError("control character in a value")),
            c => value.push(c),
        }
    }
    *rest = chars.as_str();
    Ok(value)
}

/// The absolute, percent-encoded path of `segments`.
pub fn encode_path<'a>(segments: impl IntoIterator<Item = &'a str>) -> String {
    let mut path = String::new();
    for segment in segments {
        path.push('/');
        path.extend(utf8_percent_encode(segment, ESCAPED));
    }
    path
}

impl Attribute {
    /// Makes an attribute whose value is written in quotes.
    pub fn new(name: &str, value: Option<&str>) -> Result<Self, LinkError> {
        if name.is_empty() || !name.chars().all(is_name_char) {
            return Err(LinkError("an attribute's name is empty or has a character that no name may have"));
        }
        if value.is_some_and(|value| value.contains(char::is_control)) {
            return Err(LinkError("control character in a value"));
        }
        Ok(Self { name: name.to_ascii_lowercase(), value: value.map(String::from), quoted: value.is_some() })
    }
}

/// Splits a URI's path or query at `separator`, and decodes the percent-encoding of each part.
pub fn decode_parts(text: &str, separator: char) -> Vec<Vec<u8>> {
    text.split(separator)
        .filter(|_| !text.is_empty())
        .map(|part| percent_decode_str(part).collect())
        .collect()
}

impl Link {
    /// Every value of the attribute `name`, with lists taken apart.
    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let is_list = LISTS.contains(&name);
        let values = self.attributes.iter().filter(move |attribute| attribute.name == name);
        values.flat_map(move |a| a.value.as_deref().unwrap_or_default().split(move |c| is_list && c == ' '))
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{}>", self.target)?;
        self.attributes.iter().try_for_each(|attribute| attribute.fmt(f))
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, ";{}", self.name)?;
        match &self.value {
            Some(value) if self.quoted => {
                f.write_str("=\"")?;
                for c in value.chars() {
                    if matches!(c, '"' | '\\') {
                        f.write_char('\\')?;
                    }
                    f.write_char(c)?;
                }
                f.write_char('"')
            }
            Some(value) => write!(f, "={value}"),
            None => Ok(()),
        }
    }
}

/// One `name=value` of a query (RFC 6690 4.1). A bare name asks only that the attribute be there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    pub name: String,
    pub value: String,
    /// The value ended in `*`, so it matches every value that starts with it.
    pub prefix: bool,
}

impl Filter {
    pub fn parse(query: &[u8]) -> Result<Self, LinkError> {
        let query = str::from_utf8(query).map_err(|_| LinkError("the query is not UTF-8"))?;
        let (name, value) = query.split_once('=').unwrap_or((query, "*"));
        if name.is_empty() || query.contains(char::is_control) {
            return Err(LinkError("a filter is name=value"));
        }
        let value = value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value);
        let (value, prefix) = value.strip_suffix('*').map_or((value, false), |value| (value, true));
        Ok(Self { name: name.to_ascii_lowercase(), value: value.to_owned(), prefix })
    }

    pub fn matches(&self, link: &Link) -> bool {
        let fits =
            |value: &str| if self.prefix { value.starts_with(&self.value) } else { value == self.value };
        if self.name == "href" {
            // A client's library has usually decoded the query already, but not always.
            return fits(&link.target) || fits(&percent_decode_str(&link.target).decode_utf8_lossy());
        }
        let mut whole =
            link.attributes.iter().filter(|a| a.name == self.name).filter_map(|a| a.value.as_deref());
        link.values(&self.name).any(fits) || whole.any(fits)
    }
}
