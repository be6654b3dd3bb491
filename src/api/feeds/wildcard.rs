//! GET on a path with wildcards below `/ps` or `/mq`: the last values of all topics that match.

use super::{
    observation,
    page::{self, ALL_VALUES_BYTES, PAGE_BYTES},
    query::{AFTER, DEFAULT_LIMIT, QueryParams},
};
use crate::{
    api::{
        common::{
            context::SessionContext, error::ApiError, options::starts_observation, pending::PageKind, records,
        },
        observe::feed::{BatchOptions, FeedSubscriptions, Source},
    },
    broker::{PageSize, Query},
    coap::{Request, SecureChannel},
    model::{filter::TopicFilter, path::TopicPath},
    policy::Action,
};

/// Starts a subscription to the filter if the request asks for one and there is room, and otherwise reads one page.
pub fn get(
    context: &mut SessionContext<'_, impl SecureChannel>,
    feeds: &mut FeedSubscriptions,
    request: Request,
) -> Result<(), ApiError> {
    if observation::serve_follow_up(context, feeds, &request)? {
        return Ok(());
    }
    observation::cancel_replaced(context, feeds, &request);

    let filter = TopicFilter::from_segments(request.options.path.iter().skip(1).map(Vec::as_slice))?;
    let params = QueryParams::parse(&request.options, &[AFTER, "limit"])?;
    let after = TopicPath::parse(&params.after())?;
    let limit = params.limit()?;
    let action = if starts_observation(&request) { Action::Subscribe } else { Action::Read };
    let scope = context.access.scope(action, &filter)?;
    let format = records::accepted_format(&request.options)?;

    if starts_observation(&request) && feeds.has_room(context, request.reply.token) {
        let source = Source::filter(filter, after, context.now.wall);
        let options = BatchOptions { format, max_records: limit.unwrap_or(DEFAULT_LIMIT) };
        observation::subscribe(context, feeds, &request, &scope, source, options);
        return Ok(());
    }
    let budget = context.outgoing_budget()?;
    let (kind, size) = match limit {
        Some(records) => (PageKind::LimitedValues, PageSize { records, bytes: PAGE_BYTES, budget }),
        None => (PageKind::AllValues, PageSize { records: usize::MAX, bytes: ALL_VALUES_BYTES, budget }),
    };
    page::submit(context, request, format, kind, Query::Values { scope, after, since: None, size })
}
