//! `/streams/NAME/cursors/GROUP`: the offset that a group reads next.

use super::{
    ApiError, SessionContext, Task,
    parameters::{QueryParams, natural},
    records::{CBOR, JSON},
};
use crate::{
    broker::{BrokerError, Cursor, CursorOp, Query, QueryResult, cursor_topic},
    coap::{Code, Reply, Request, Response, SecureChannel},
    policy::Action,
};

const TEXT: u16 = 0;
/// More than any offset takes.
const MAX_BYTES: usize = 64;
const FORMATS: &str = "an offset comes in content format 0, text, 50, JSON, or 60, CBOR";

pub struct Pending {
    step: CursorOp,
    format: u16,
}

impl<L: SecureChannel> SessionContext<'_, L> {
    pub(super) fn cursor(&mut self, mut request: Request, stream: &str, group: &str) -> Result<(), ApiError> {
        let permit = self.access.permit(Action::Replay, &cursor_topic(stream, group)?)?;
        let partition = QueryParams::of(&request.options, &["partition"])?.number("partition")?.unwrap_or(0);
        let cursor = Cursor::new(permit, &*self.broker.streams(self.access.principal().tenant)?, partition)?;
        let format = request.options.accept.unwrap_or(TEXT);
        let step = match request.method {
            Code::GET if ![TEXT, JSON, CBOR].contains(&format) => {
                return Err(ApiError::new(Code::NOT_ACCEPTABLE, FORMATS));
            }
            Code::GET => CursorOp::Read,
            Code::DELETE => CursorOp::Remove,
            _ => self
                .assemble(&mut request, MAX_BYTES)
                .and_then(|()| offset_in(&request))
                .map(CursorOp::Move)?,
        };
        let task = Task::Cursor(request.reply, Pending { step, format });
        self.wait(request.reply, task, |broker, waiter| broker.ask(Query::Cursor(cursor, step), waiter))
    }

    pub(super) fn stepped(
        &mut self,
        reply: Reply,
        pending: Pending,
        finding: Result<QueryResult, BrokerError>,
    ) -> Result<(), ApiError> {
        let QueryResult::Offset(before) = finding? else { return Err(BrokerError::Rejected.into()) };
        let response = match (pending.step, before) {
            (CursorOp::Move(_), None) => Response::new(Code::CREATED),
            (CursorOp::Move(_), Some(_)) => Response::new(Code::CHANGED),
            (_, None) => {
                return Err(ApiError::new(Code::NOT_FOUND, "this group has no place in this partition"));
            }
            (CursorOp::Remove, _) => Response::new(Code::DELETED),
            (CursorOp::Read, Some(offset)) => {
                let mut payload = offset.to_string().into_bytes();
                if pending.format == CBOR {
                    payload.clear();
                    let _ = ciborium::into_writer(&offset, &mut payload);
                }
                let (format, payload) = (Some(pending.format), payload.into());
                Response { format, payload, max_age: Some(0), ..Response::new(Code::CONTENT) }
            }
        };
        self.respond(reply, response);
        Ok(())
    }
}

fn offset_in(Request { options, payload, .. }: &Request) -> Result<i64, ApiError> {
    let offset = match options.format.unwrap_or(TEXT) {
        TEXT | JSON => str::from_utf8(payload).ok().and_then(|text| natural(text.trim())),
        CBOR => {
            let mut decoder = minicbor::Decoder::new(payload);
            decoder.i64().ok().filter(|offset| *offset >= 0 && decoder.position() == payload.len())
        }
        _ => return Err(ApiError::new(Code::UNSUPPORTED_FORMAT, FORMATS)),
    };
    offset.ok_or_else(|| ApiError::bad("the payload has to be the offset to read next, a number from 0"))
}
