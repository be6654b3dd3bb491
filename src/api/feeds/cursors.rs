//! `/streams/NAME/cursors/GROUP`: a group's committed offset in one partition, which is the offset that it reads next.
//!
//! GET reads the offset, PUT sets it, and DELETE removes it. [`submit`] hands the operation to the broker, and
//! [`complete`] responds with the store's answer.

use super::query::{QueryParams, parse_unsigned};
use crate::{
    api::common::{
        context::SessionContext,
        error::ApiError,
        pending::PendingCursor,
        records::{CBOR, JSON},
        waiter::Task,
    },
    broker::{BrokerError, Cursor, CursorOp, Query, QueryResult, cursor_topic},
    coap::{Code, Request, Response, SecureChannel},
    policy::Action,
};

/// The content format `text/plain`.
const TEXT: u16 = 0;
/// The most bytes of a PUT's payload, which is more than any offset needs. A larger one gets 4.13.
const MAX_OFFSET_BYTES: usize = 64;
const UNKNOWN_FORMAT: &str = "an offset comes in content format 0, text, 50, JSON, or 60, CBOR";

/// Checks a GET, a PUT or a DELETE, and leaves it waiting for the store.
pub fn submit(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
    stream: &str,
    group: &str,
) -> Result<(), ApiError> {
    let permit = context.access.permit(Action::Replay, &cursor_topic(stream, group)?)?;
    let partition = QueryParams::parse(&request.options, &["partition"])?.partition()?;
    let streams = context.broker.streams(context.tenant())?;
    let cursor = Cursor::new(permit, &streams, partition)?;
    let format = request.options.accept.unwrap_or(TEXT);
    let operation = match request.method {
        Code::GET if matches!(format, TEXT | JSON | CBOR) => CursorOp::Read,
        Code::GET => return Err(ApiError::new(Code::NOT_ACCEPTABLE, UNKNOWN_FORMAT)),
        Code::DELETE => CursorOp::Remove,
        _ => {
            context.assemble_upload(&mut request, MAX_OFFSET_BYTES)?;
            CursorOp::Move(parse_offset(&request)?)
        }
    };
    let task = Task::Cursor(PendingCursor { reply: request.reply, operation, format });
    context.wait_for_store(request.reply, task, |broker, waiter| {
        broker.query(Query::Cursor(cursor, operation), waiter)
    })
}

/// Responds with the store's answer, which is the offset that the cursor had before the operation.
pub fn complete(
    context: &mut SessionContext<'_, impl SecureChannel>,
    pending: &PendingCursor,
    answer: Result<QueryResult, BrokerError>,
) -> Result<(), ApiError> {
    let QueryResult::Offset(previous) = answer? else { return Err(BrokerError::Rejected.into()) };
    let response = match (pending.operation, previous) {
        (CursorOp::Move(_), None) => Response::new(Code::CREATED),
        (CursorOp::Move(_), Some(_)) => Response::new(Code::CHANGED),
        (CursorOp::Read | CursorOp::Remove, None) => {
            return Err(ApiError::new(
                Code::NOT_FOUND,
                "this group has no committed offset in this partition",
            ));
        }
        (CursorOp::Remove, Some(_)) => Response::new(Code::DELETED),
        (CursorOp::Read, Some(offset)) => Response {
            format: Some(pending.format),
            payload: encode_offset(offset, pending.format).into(),
            max_age: Some(0),
            ..Response::new(Code::CONTENT)
        },
    };
    context.respond(pending.reply, response);
    Ok(())
}

fn parse_offset(request: &Request) -> Result<i64, ApiError> {
    let payload = &request.payload;
    let offset = match request.options.format.unwrap_or(TEXT) {
        TEXT | JSON => str::from_utf8(payload).ok().and_then(|text| parse_unsigned(text.trim())),
        CBOR => {
            let mut decoder = minicbor::Decoder::new(payload);
            decoder.i64().ok().filter(|offset| *offset >= 0 && decoder.position() == payload.len())
        }
        _ => return Err(ApiError::new(Code::UNSUPPORTED_FORMAT, UNKNOWN_FORMAT)),
    };
    offset.ok_or_else(|| {
        ApiError::bad_request("the payload has to be the offset to read next, a number from 0")
    })
}

/// A number is written the same way in text and in JSON.
fn encode_offset(offset: i64, format: u16) -> Vec<u8> {
    if format == CBOR {
        let mut bytes = vec![];
        // The result is ignored because writing to memory does not fail.
        let _ = ciborium::into_writer(&offset, &mut bytes);
        bytes
    } else {
        offset.to_string().into_bytes()
    }
}
