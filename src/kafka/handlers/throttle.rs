//! Limits a Kafka client to its device's share of the store's reads. The Kafka protocol has no error for exceeding such
//! a share, so the client's requests are delayed instead.

use std::time::Duration;

use tokio::time::sleep;

use crate::{kafka::context::RequestContext, store::read::FREE_ROWS};

/// The longest that one request is delayed. It is well within the time after which clients give a request up.
const MAX_DELAY: Duration = Duration::from_secs(5);

/// Delays a request if its device is past its share, and then charges the device for `items`, which is the number of
/// streams, partitions or members in the request. With at most [`FREE_ROWS`] items, this does neither.
pub async fn delay_and_charge(context: &RequestContext<'_>, items: usize) {
    if items > FREE_ROWS {
        wait(context).await;
        context.store().charge_request(context.requester(), items);
    }
}

/// Waits until the device is within its share, or for [`MAX_DELAY`].
pub async fn wait(context: &RequestContext<'_>) {
    let delay = delay(context);
    if !delay.is_zero() {
        sleep(delay).await;
    }
}

/// The value of a response's `throttle_time_ms`: how long the client should wait before its next costly request.
pub fn time_ms(context: &RequestContext<'_>) -> i32 {
    delay(context).as_millis() as i32
}

fn delay(context: &RequestContext<'_>) -> Duration {
    context.store().time_to_wait(context.requester()).min(MAX_DELAY)
}
