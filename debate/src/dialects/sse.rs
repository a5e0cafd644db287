//! Streams a debate's rendered events to any number of readers as server-sent events. Each reader gets all of
//! them, from the first.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde_json::Value;
use tokio::sync::watch;

/// A comment is sent after this long without an event, so that proxies and clients do not give up on a slow
/// model.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// The wait before a stream is aborted. Aborting discards what has not been written yet, and the last event,
/// which gives the reason, must get out first.
const ABORT_DELAY: Duration = Duration::from_millis(100);

/// Formats one event for the stream. Serialized JSON has no raw line breaks, so a model's text can never end
/// an event early.
pub type Framing = fn(&Value) -> String;

pub fn unnamed(event: &Value) -> String {
    format!("data: {event}\n\n")
}

#[derive(Default)]
struct EventLog {
    events: Vec<Value>,
    /// Whether the debate succeeded, or `None` while it is running.
    end: Option<bool>,
}

#[derive(Clone, Default)]
pub struct Broadcast(watch::Sender<EventLog>);

impl Broadcast {
    pub fn send(&self, events: Vec<Value>) {
        if !events.is_empty() {
            self.0.send_modify(|log| log.events.extend(events));
        }
    }

    pub fn end(&self, events: Vec<Value>, has_succeeded: bool) {
        self.0.send_modify(|log| {
            log.events.extend(events);
            log.end = Some(has_succeeded);
        });
    }

    pub fn events(&self, is_wanted: impl Fn(&Value) -> bool) -> Vec<Value> {
        self.0.borrow().events.iter().filter(|event| is_wanted(event)).cloned().collect()
    }

    /// Waits until no reader is left.
    pub async fn all_readers_gone(&self) {
        self.0.closed().await;
    }

    /// Returns a response that streams the events. With `aborts_on_failure`, a failed debate's stream is
    /// broken off instead of ended, which tells a gateway to credit its buyer.
    pub fn respond(&self, framing: Framing, aborts_on_failure: bool) -> Response {
        let next = move |(mut log, read): (watch::Receiver<EventLog>, usize)| async move {
            let has_update = |log: &EventLog| log.events.len() > read || log.end.is_some();
            let (text, now_read, end) = match tokio::time::timeout(KEEP_ALIVE, log.wait_for(has_update)).await
            {
                Ok(Ok(log)) => (log.events[read..].iter().map(framing).collect(), log.events.len(), log.end),
                Ok(Err(_)) => return Err(io::Error::other("the debate vanished")),
                Err(_) => (": keep-alive\n\n".to_owned(), read, None),
            };
            if !text.is_empty() {
                return Ok(Some((Bytes::from(text), (log, now_read))));
            }
            if aborts_on_failure && end == Some(false) {
                tokio::time::sleep(ABORT_DELAY).await;
                return Err(io::Error::other("the debate failed"));
            }
            Ok(None)
        };
        let headers = [
            ("content-type", "text/event-stream"),
            ("cache-control", "no-cache"),
            ("x-accel-buffering", "no"),
        ];
        (headers, Body::from_stream(futures_util::stream::try_unfold((self.0.subscribe(), 0), next)))
            .into_response()
    }
}
