//! How `get`, `sub` and `stream tail` print a record.

use data_encoding::BASE64;
use serde_json::{Value, json};

use crate::{model::record::WireRecord, util::text::printable};

/// Formats the topic and the payload as one line. The payload is escaped for a pipe too, so that a newline in it
/// cannot pose as a further record.
pub fn line(record: &WireRecord) -> String {
    let payload = match str::from_utf8(&record.payload) {
        Ok(text) => printable(text),
        Err(_) => record.payload.escape_ascii().to_string(),
    };
    format!("{} {payload}", record.topic)
}

/// Builds the record's object for `--json`. `sender` is the member that sealed the payload, if it was opened.
pub fn view(record: &WireRecord, partition: Option<u16>, sender: Option<String>) -> Value {
    let WireRecord { topic, ct, payload, device, time, offset } = record;
    json!({
        "topic": topic,
        "ct": ct,
        "payload": BASE64.encode(payload),
        "text": str::from_utf8(payload).ok(),
        "device": device,
        "time": time,
        "offset": offset,
        "partition": partition,
        "sender": sender,
    })
}
