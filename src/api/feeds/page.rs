//! One page of records, which is the response to a GET on a filter or on a stream that starts no observation.
//!
//! [`submit`] hands the query to the broker, and [`complete`] responds with the store's answer.

use crate::{
    api::common::{
        body::{respond_with_body, short_digest},
        context::SessionContext,
        error::ApiError,
        options::etag_of,
        pending::{Completion, PageKind, PendingPage},
        records::{self, RecordKind},
        waiter::Task,
    },
    broker::{BrokerError, Query, QueryResult, Tag},
    coap::{Code, Request, SecureChannel},
};

/// A page ends with the record that reaches this size. The client asks for the rest in another request.
pub const PAGE_BYTES: usize = 1 << 20;
/// The most bytes of values that a filter without `limit` returns. If more match, the request gets 4.03.
pub const ALL_VALUES_BYTES: usize = 4 << 20;

/// Leaves the request waiting for the page that `query` reads. The response will be in `format`.
pub fn submit(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: Request,
    format: u16,
    kind: PageKind,
    query: Query,
) -> Result<(), ApiError> {
    let reply = request.reply;
    let pending = PendingPage { request, access: context.access.clone(), format, kind };
    context.wait_for_store(reply, Task::Page(Box::new(pending)), |broker, waiter| broker.query(query, waiter))
}

/// Responds with the page that [`submit`] has asked for.
pub fn complete(
    context: &mut SessionContext<'_, impl SecureChannel>,
    pending: PendingPage,
    answer: Result<QueryResult, BrokerError>,
) -> Result<Completion, ApiError> {
    let PendingPage { request, access, format, kind } = pending;
    if context.endpoint.drop_superseded(request.reply, context.channel) {
        return Ok(Completion::Done);
    }
    if !access.is_same(context.access) {
        return Ok(Completion::RouteAgain(Box::new(request)));
    }
    let QueryResult::Page(page) = answer? else { return Err(BrokerError::Rejected.into()) };
    match kind {
        PageKind::AllValues if page.more => {
            let diagnostic = format!(
                "the values are larger than {ALL_VALUES_BYTES} bytes; page with limit=N and after=TOPIC"
            );
            return Err(ApiError::new(Code::FORBIDDEN, diagnostic));
        }
        PageKind::AllValues | PageKind::LimitedValues => {
            let body = records::encode(&page.records, format, RecordKind::Value);
            respond_with_body(context, &request, format, short_digest(&body), body)?;
        }
        PageKind::StreamRecords => {
            let body = records::encode(&page.records, format, RecordKind::Stream);
            // The ETag is the offset to read next, which lies past any records that the device may not see.
            respond_with_body(context, &request, format, Some(etag_of(Tag(page.span.end))), body)?;
        }
    }
    Ok(Completion::Done)
}
