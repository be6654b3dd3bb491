//! A query of the form `name=value&name=value`, in which each name counts and only `after` may repeat.

use super::ApiError;
use crate::coap::Options;

/// A topic can be longer than one option, so this may come in parts.
pub const AFTER: &str = "after";

pub struct QueryParams<'a>(Vec<(&'a str, &'a str)>);

impl<'a> QueryParams<'a> {
    pub fn of(options: &'a Options, known: &[&str]) -> Result<Self, ApiError> {
        let mut found = Self(vec![]);
        for part in &options.query {
            let pair = str::from_utf8(part).ok().and_then(|part| part.split_once('='));
            let Some((name, value)) = pair.filter(|(name, _)| known.contains(name)) else {
                return Err(ApiError::bad(format!(
                    "the query takes only {}, each with a value",
                    known.join(", ")
                )));
            };
            if found.text(name).is_some() && name != AFTER {
                return Err(ApiError::bad(format!("{name} is given twice")));
            }
            found.0.push((name, value));
        }
        Ok(found)
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(own, _)| *own == name).map(|(_, value)| *value)
    }

    pub fn after(&self) -> String {
        self.0.iter().filter(|(name, _)| *name == AFTER).map(|(_, part)| *part).collect()
    }

    pub fn number(&self, name: &str) -> Result<Option<i64>, ApiError> {
        let parse =
            |text| natural(text).ok_or_else(|| ApiError::bad(format!("{name} has to be a number from 0")));
        self.text(name).map(parse).transpose()
    }
}

pub fn natural(text: &str) -> Option<i64> {
    text.parse().ok().filter(|_| text.bytes().all(|c| c.is_ascii_digit()))
}
