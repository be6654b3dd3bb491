//! Requests whose body, or whose response's body, may need several messages (RFC 7959).

use bytes::Bytes;

use super::{error::ClientError, messaging::MessageLayer, transport::Transport};
use crate::{
    coap::{Block, Code, Message, Options},
    model::limits::PAYLOAD_CEILING,
};

/// The size past which a download fails. The largest body is a page of records that ends with the largest value.
const MAX_BODY: u64 = PAYLOAD_CEILING + (8 << 20);
/// How many times a download is started before it fails because the value keeps changing between two blocks.
const MAX_DOWNLOAD_ATTEMPTS: usize = 8;
/// The fewest bytes that an upload assumes to be free in a message, however long the request's path and query are.
const MIN_MESSAGE_ROOM: usize = 128;

/// Sends a GET, and returns the successful response with its whole body.
pub async fn download(
    messages: &mut MessageLayer<impl Transport>,
    options: &Options,
) -> Result<Message, ClientError> {
    for _ in 0..MAX_DOWNLOAD_ATTEMPTS {
        let first = messages.request(Code::GET, options.clone(), Bytes::new()).await?;
        if let Some(whole) = download_rest(messages, first, options).await? {
            return Ok(whole);
        }
    }
    Err(ClientError::Protocol("the value changes faster than it can be fetched"))
}

/// Fetches the blocks that follow the response `first`, and returns it with the whole body. Returns `None` if
/// a block's ETag shows that the value has changed meanwhile.
pub async fn download_rest(
    messages: &mut MessageLayer<impl Transport>,
    first: Message,
    options: &Options,
) -> Result<Option<Message>, ClientError> {
    let mut body = first.payload.to_vec();
    let mut last_block = first.options.block2;
    while let Some(block) = last_block.filter(|block| block.more) {
        let block2 = Some(Block { number: block.number + 1, more: false, ..block });
        let response =
            messages.request(Code::GET, Options { block2, ..options.clone() }, Bytes::new()).await?;
        if response.options.etags != first.options.etags {
            return Ok(None);
        }
        last_block = response.options.block2;
        let continues_body = last_block.is_some_and(|block| block.offset() == body.len());
        if !continues_body || body.len() as u64 > MAX_BODY {
            return Err(ClientError::Protocol("a block does not fit the ones before it"));
        }
        body.extend_from_slice(&response.payload);
    }
    Ok(Some(Message { payload: body.into(), ..first }))
}

/// Sends `body`, in blocks if it needs them, and returns the successful response to its last block.
pub async fn upload(
    messages: &mut MessageLayer<impl Transport>,
    method: Code,
    options: &Options,
    body: Bytes,
) -> Result<Message, ClientError> {
    // Every block repeats the path and the query, with up to two bytes of option header for each part.
    let uri_bytes: usize = options.path.iter().chain(&options.query).map(|part| part.len() + 2).sum();
    let room = messages.transport.max_message().saturating_sub(uri_bytes).max(MIN_MESSAGE_ROOM);
    let mut block = Block::first(room);
    if body.len() <= block.size() {
        return messages.request(method, options.clone(), body).await;
    }
    loop {
        let end = body.len().min(block.offset() + block.size());
        let more = end < body.len();
        let block_options = Options {
            block1: Some(Block { more, ..block }),
            size1: Some(body.len() as u32),
            ..options.clone()
        };
        let response = messages.request(method, block_options, body.slice(block.offset()..end)).await?;
        if !more {
            return Ok(response);
        }
        // The server may ask for smaller blocks from here on (RFC 7959 2.3).
        let size_limit = response.options.block1.unwrap_or(block);
        block = Block { number: block.number + 1, ..block }.at_most(size_limit);
    }
}
