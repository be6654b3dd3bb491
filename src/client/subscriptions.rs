//! The client's subscriptions, and the notifications that wait to be handled. This file does no I/O.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::coap::{Message, Options, Token, is_newer};

/// The most notifications that wait while a request is under way. One more is dropped without an acknowledgement, so
/// the server sends it again if it was confirmable.
const MAX_QUEUED_NOTIFICATIONS: usize = 256;
/// After this long, a notification counts as newer whatever its Observe number is (RFC 7641 3.4).
const REORDER_WINDOW: Duration = Duration::from_secs(128);

/// All subscriptions of one client. They outlive its DTLS sessions.
///
/// The message layer queues each notification here as it arrives, and `observe` takes them off the queue.
#[derive(Default)]
pub struct Subscriptions {
    active: Vec<Subscription>,
    queue: VecDeque<Message>,
}

/// One observation (RFC 7641), with what it takes to drop late and repeated notifications.
pub struct Subscription {
    pub token: Token,
    /// The options of the GET that registers it, without Observe.
    pub options: Options,
    /// The options that replace `options` in the next session, such as a stream's current offset.
    resume_options: Option<Options>,
    /// Whether the server has acknowledged the registration in the current session.
    pub is_registered: bool,
    newest: Option<NewestNotification>,
    /// The ETags of the last value that the caller was given.
    delivered_etags: Vec<Token>,
}

#[derive(Clone, Copy)]
struct NewestNotification {
    observe: u32,
    handled_at: Instant,
}

impl Subscriptions {
    /// Adds a subscription that still has to be registered at the server.
    pub fn add(&mut self, token: Token, options: Options) {
        self.active.push(Subscription {
            token,
            options,
            resume_options: None,
            is_registered: false,
            newest: None,
            delivered_etags: vec![],
        });
    }

    pub fn remove(&mut self, token: Token) {
        self.active.retain(|subscription| subscription.token != token);
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub fn get(&self, token: Token) -> Option<&Subscription> {
        self.active.iter().find(|subscription| subscription.token == token)
    }

    pub fn get_mut(&mut self, token: Token) -> Option<&mut Subscription> {
        self.active.iter_mut().find(|subscription| subscription.token == token)
    }

    pub fn first_unregistered(&self) -> Option<&Subscription> {
        self.active.iter().find(|subscription| !subscription.is_registered)
    }

    /// Makes the subscription with `current`'s path and query use `next` from the next session on.
    pub fn set_resume_options(&mut self, current: &Options, next: Options) {
        let subscription = self.active.iter_mut().find(|subscription| {
            subscription.options.path == current.path && subscription.options.query == current.query
        });
        if let Some(subscription) = subscription {
            subscription.resume_options = Some(next);
        }
    }

    /// Forgets what belonged to the old session. The delivered ETags stay, so that the first notification of the
    /// new session does not repeat a value.
    pub fn reset_for_new_session(&mut self) {
        self.queue.clear();
        for subscription in &mut self.active {
            subscription.is_registered = false;
            subscription.newest = None;
            if let Some(options) = subscription.resume_options.take() {
                subscription.options = options;
            }
        }
    }

    /// Whether `message` is a response that carries the token of a subscription.
    pub fn is_notification(&self, message: &Message) -> bool {
        message.code.is_response() && self.get(message.token).is_some()
    }

    pub fn is_queue_full(&self) -> bool {
        self.queue.len() == MAX_QUEUED_NOTIFICATIONS
    }

    /// Queues a notification. The caller has checked [`Self::is_queue_full`].
    pub fn enqueue(&mut self, notification: Message) {
        self.queue.push_back(notification);
    }

    /// The queued notifications, oldest first.
    pub fn queued(&self) -> impl Iterator<Item = &Message> {
        self.queue.iter()
    }

    pub fn remove_oldest_queued(&mut self) {
        self.queue.pop_front();
    }
}

impl Subscription {
    /// Whether a notification was overtaken by a newer one, or has the value that was delivered last.
    pub fn is_late_or_repeated(&self, observe: u32, etags: &[Token]) -> bool {
        let is_late = self.newest.is_some_and(|newest| {
            !is_newer(observe, newest.observe) && newest.handled_at.elapsed() < REORDER_WINDOW
        });
        is_late || (!self.delivered_etags.is_empty() && self.delivered_etags == etags)
    }

    /// Notes that the notification with this Observe number was handled, and which value it delivered, if any.
    pub fn record(&mut self, observe: u32, delivered: Option<&Message>) {
        self.newest = Some(NewestNotification { observe, handled_at: Instant::now() });
        if let Some(value) = delivered {
            self.delivered_etags.clone_from(&value.options.etags);
        }
    }
}
