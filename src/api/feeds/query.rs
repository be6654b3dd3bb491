//! Parses the URI queries of feeds and cursors, which have the form `name=value&name=value`.

use crate::{api::common::error::ApiError, coap::Options};

/// The parameter that names the topic after which a page begins. A topic can be longer than one Uri-Query option, so
/// the parameter may come in several parts.
pub const AFTER: &str = "after";
/// How many records a page of a stream or a notification has if the query has no `limit`.
pub const DEFAULT_LIMIT: usize = 1000;
/// The largest `limit`. A larger one is lowered to this.
const MAX_LIMIT: i64 = 10_000;

/// The names and values of a query in which every name is known, and only [`AFTER`] repeats.
pub struct QueryParams<'a>(Vec<(&'a str, &'a str)>);

impl<'a> QueryParams<'a> {
    /// Parses the request's query. A name that is not among `known_names` is an error, so that a typo is noticed.
    pub fn parse(options: &'a Options, known_names: &[&str]) -> Result<Self, ApiError> {
        let mut params = Self(vec![]);
        for part in &options.query {
            let pair = str::from_utf8(part).ok().and_then(|part| part.split_once('='));
            let Some((name, value)) = pair.filter(|(name, _)| known_names.contains(name)) else {
                let known = known_names.join(", ");
                return Err(ApiError::bad_request(format!(
                    "the query takes only {known}, each with a value"
                )));
            };
            if params.text(name).is_some() && name != AFTER {
                return Err(ApiError::bad_request(format!("{name} is given twice")));
            }
            params.0.push((name, value));
        }
        Ok(params)
    }

    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(candidate, _)| *candidate == name).map(|(_, value)| *value)
    }

    /// The parts of `after`, joined. The result is empty if there are none.
    pub fn after(&self) -> String {
        self.0.iter().filter(|(name, _)| *name == AFTER).map(|(_, part)| *part).collect()
    }

    /// The most records that the request wants in a page or in a notification.
    pub fn limit(&self) -> Result<Option<usize>, ApiError> {
        Ok(self.number("limit")?.map(|limit| limit.min(MAX_LIMIT) as usize))
    }

    /// The number of a stream's partition. The default is the first.
    pub fn partition(&self) -> Result<i64, ApiError> {
        Ok(self.number("partition")?.unwrap_or(0))
    }

    fn number(&self, name: &str) -> Result<Option<i64>, ApiError> {
        let Some(text) = self.text(name) else { return Ok(None) };
        match parse_unsigned(text) {
            Some(number) => Ok(Some(number)),
            None => Err(ApiError::bad_request(format!("{name} has to be a number from 0"))),
        }
    }
}

/// Parses decimal digits, without a sign.
pub fn parse_unsigned(text: &str) -> Option<i64> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) { text.parse().ok() } else { None }
}
