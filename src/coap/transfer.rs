//! Block-wise transfers in progress with one peer (RFC 7959): bodies coming in, and bodies going out.

use std::time::{Duration, Instant};

use super::{
    block::Block,
    message::{Code, Options, Token},
    request::Request,
    response::Response,
};
use crate::util::budget::{Budget, Lease};

/// The most unfinished uploads of one peer. One more ends the oldest.
const MAX_UPLOADS: usize = 4;
/// The bytes that an upload is charged to the budget besides its body.
const UPLOAD_COST: usize = 4096;
/// The most bodies that are pinned for one peer to fetch. One more evicts a finished one, or else the oldest.
const MAX_DOWNLOADS: usize = 8;
/// How long a transfer waits for its next block before it is dropped. This is longer than a peer keeps
/// retransmitting.
const BLOCK_TIMEOUT: Duration = Duration::from_secs(100);
/// How long a body is kept after its last block, in case that is asked for again.
const REPEAT_WINDOW: Duration = Duration::from_secs(10);
/// How long a resource's next notification is held back while the peer may still ask for a further block of the
/// previous notification.
const NOTIFICATION_HOLD: Duration = Duration::from_secs(4);

/// One peer's unfinished uploads (Block1) and pinned downloads (Block2). The endpoint calls [`Self::assemble`] for
/// each uploaded block, [`Self::pin`] when it sends the first block of a body, and [`Self::continued`] for each
/// later one.
pub struct Transfers<R> {
    uploads: Vec<Upload>,
    downloads: Vec<Download<R>>,
}

struct Upload {
    key: UploadKey,
    /// The options of the first block.
    options: Options,
    body: Vec<u8>,
    lease: Lease,
    expires: Instant,
}

/// What the blocks of one upload have in common. The token may change from block to block, so it is left out
/// (RFC 9175 3.3).
#[derive(PartialEq)]
struct UploadKey {
    method: Code,
    path: Vec<Vec<u8>>,
    query: Vec<Vec<u8>>,
    tags: Vec<Token>,
}

/// A body that is kept while the peer fetches it, so that all its blocks come from one value.
pub struct Pinned<R> {
    pub resource: R,
    pub response: Response,
    /// Whether the first block went out as a notification.
    pub notified: bool,
}

struct Download<R> {
    pinned: Pinned<R>,
    /// Further notifications of the resource wait until this time, so that the peer can fetch the remaining blocks.
    hold_until: Option<Instant>,
    /// The last block has been sent, so only a repeat of that request is still served from here.
    finished: bool,
    expires: Instant,
}

impl<R> Default for Transfers<R> {
    fn default() -> Self {
        Self { uploads: vec![], downloads: vec![] }
    }
}

impl<R: PartialEq> Transfers<R> {
    /// Adds a request's block to its upload. At the last block, the request gets the whole body as its payload. For
    /// an earlier block or a refused one, the error is the response to send.
    pub fn assemble(
        &mut self,
        request: &mut Request,
        block: Block,
        limit: usize,
        budget: &Budget,
        now: Instant,
    ) -> Result<(), Response> {
        let options = &request.options;
        let key = UploadKey {
            method: request.method,
            path: options.path.clone(),
            query: options.query.clone(),
            tags: options.request_tags.clone(),
        };
        let earlier =
            self.uploads.iter().position(|upload| upload.key == key).map(|index| self.uploads.remove(index));
        let size = request.payload.len();
        if size > block.size() || (block.more && size < block.size()) {
            return Err(Response::error(
                Code::BAD_REQUEST,
                "the payload does not have the size that Block1 names",
            ));
        }
        if (block.offset() + size).max(options.size1.unwrap_or(0) as usize) > limit {
            return Err(too_large(limit));
        }
        let mut upload = match earlier.filter(|_| block.number > 0) {
            Some(upload) => upload,
            None => {
                let lease = budget.lease(UPLOAD_COST).ok_or_else(memory_exhausted)?;
                Upload { key, options: options.clone(), body: vec![], lease, expires: now }
            }
        };
        let repeated =
            upload.body.get(block.offset()..).is_some_and(|tail| !tail.is_empty() && tail == request.payload);
        if repeated {
            upload.body.truncate(block.offset());
        }
        if block.offset() != upload.body.len() {
            return Err(Response::error(
                Code::INCOMPLETE,
                "an earlier block is missing; start again at block 0",
            ));
        }
        if options.format.is_some_and(|format| Some(format) != upload.options.format) {
            return Err(Response::error(Code::INCOMPLETE, "the blocks differ in Content-Format"));
        }
        if !repeated && !upload.lease.grow(size) {
            return Err(memory_exhausted());
        }
        upload.body.extend_from_slice(&request.payload);
        if !block.more {
            upload.body.shrink_to_fit();
            // An option that only the first block carried still applies to the whole request.
            let first = upload.options;
            let last = &mut request.options;
            last.format = first.format;
            last.max_age = last.max_age.or(first.max_age);
            last.if_none_match |= first.if_none_match;
            if last.if_match.is_empty() {
                last.if_match = first.if_match;
            }
            request.payload = upload.body.into();
            return Ok(());
        }
        if self.uploads.len() == MAX_UPLOADS {
            self.uploads.remove(0);
        }
        self.uploads.push(Upload { expires: now + BLOCK_TIMEOUT, ..upload });
        Err(Response::new(Code::CONTINUE))
    }

    /// Keeps a body for its later blocks, in place of any earlier body of the same resource.
    pub fn pin(&mut self, pinned: Pinned<R>, now: Instant) {
        self.unpin(&pinned.resource);
        if self.downloads.len() == MAX_DOWNLOADS {
            self.downloads.remove(self.downloads.iter().position(|download| download.finished).unwrap_or(0));
        }
        let hold_until = pinned.notified.then(|| now + NOTIFICATION_HOLD);
        self.downloads.push(Download { pinned, hold_until, finished: false, expires: now + BLOCK_TIMEOUT });
    }

    pub fn resources(&self) -> impl DoubleEndedIterator<Item = &R> {
        self.downloads.iter().map(|download| &download.pinned.resource)
    }

    pub fn unpin(&mut self, resource: &R) {
        self.retain(|pinned| pinned.resource != *resource);
    }

    /// The pinned body that a request for a later `block` of `resource` belongs to.
    pub fn continued(&mut self, resource: &R, block: Block, now: Instant) -> Option<Response> {
        let download = self.downloads.iter_mut().find(|download| download.pinned.resource == *resource)?;
        let last = block.offset() + block.size() >= download.pinned.response.payload.len();
        if download.finished && !last {
            return None;
        }
        download.finished = last;
        download.hold_until = (download.pinned.notified && !last).then(|| now + NOTIFICATION_HOLD);
        download.expires = now + if last { REPEAT_WINDOW } else { BLOCK_TIMEOUT };
        Some(download.pinned.response.clone())
    }

    pub fn is_unfinished(&self, resource: &R) -> bool {
        self.downloads.iter().any(|download| !download.finished && download.pinned.resource == *resource)
    }

    /// Whether the peer is still fetching the last notification of `resource`.
    pub fn holds_back_notifications(&self, resource: &R) -> bool {
        self.downloads
            .iter()
            .any(|download| download.hold_until.is_some() && download.pinned.resource == *resource)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Pinned<R>) -> bool) {
        self.downloads.retain(|download| keep(&download.pinned));
    }

    pub fn on_timeout(&mut self, now: Instant) {
        self.uploads.retain(|upload| upload.expires > now);
        self.downloads.retain_mut(|download| {
            download.hold_until.take_if(|until| *until <= now);
            download.expires > now
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        let downloads = self.downloads.iter().map(|download| download.hold_until.unwrap_or(download.expires));
        self.uploads.iter().map(|upload| upload.expires).chain(downloads).min()
    }

    pub fn is_empty(&self) -> bool {
        self.uploads.is_empty() && self.downloads.is_empty()
    }
}

/// The 4.13 response, with the limit in its Size1 option (RFC 7959 2.9.3).
pub fn too_large(limit: usize) -> Response {
    let error =
        Response::error(Code::TOO_LARGE, format!("the payload is larger than the limit of {limit} bytes"));
    Response { size1: u32::try_from(limit).ok(), ..error }
}

fn memory_exhausted() -> Response {
    Response { max_age: Some(5), ..Response::error(Code::UNAVAILABLE, "too many unfinished uploads") }
}
