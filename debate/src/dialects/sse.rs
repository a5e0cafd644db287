//! A debate's events as they are worded, for any number of readers, each from the first.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde_json::Value;
use tokio::sync::watch;

/// A comment is sent after this much silence, so that no proxy or client gives up on a slow model.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// An abort drops what is still unwritten, and the last event says why.
const BEFORE_ABORT: Duration = Duration::from_millis(100);

/// Writes an event as it is sent. JSON has no raw line break, so no text can end an event early.
pub type Framing = fn(&Value) -> String;

pub fn unnamed(event: &Value) -> String {
    format!("data: {event}\n\n")
}

#[derive(Default)]
struct Said {
    events: Vec<Value>,
    /// Whether the debate succeeded, once it is over.
    end: Option<bool>,
}

#[derive(Clone, Default)]
pub struct Broadcast(watch::Sender<Said>);

impl Broadcast {
    pub fn say(&self, events: Vec<Value>) {
        if !events.is_empty() {
            self.0.send_modify(|said| said.events.extend(events));
        }
    }

    pub fn end(&self, events: Vec<Value>, has_succeeded: bool) {
        self.0.send_modify(|said| {
            said.events.extend(events);
            said.end = Some(has_succeeded);
        });
    }

    pub fn events(&self, is_wanted: impl Fn(&Value) -> bool) -> Vec<Value> {
        self.0.borrow().events.iter().filter(|event| is_wanted(event)).cloned().collect()
    }

    /// Returns once nobody reads it.
    pub async fn unread(&self) {
        self.0.closed().await;
    }

    /// With `aborts`, a failed debate's stream is broken off, which tells a gateway to credit its buyer.
    pub fn respond(&self, framing: Framing, aborts: bool) -> Response {
        let next = move |(mut said, read): (watch::Receiver<Said>, usize)| async move {
            let has_news = |said: &Said| said.events.len() > read || said.end.is_some();
            let (text, now_read, end) = match tokio::time::timeout(KEEP_ALIVE, said.wait_for(has_news)).await
            {
                Ok(Ok(said)) => {
                    (said.events[read..].iter().map(framing).collect(), said.events.len(), said.end)
                }
                Ok(Err(_)) => return Err(io::Error::other("the debate vanished")),
                Err(_) => (": keep-alive\n\n".to_owned(), read, None),
            };
            if !text.is_empty() {
                return Ok(Some((Bytes::from(text), (said, now_read))));
            }
            if aborts && end == Some(false) {
                tokio::time::sleep(BEFORE_ABORT).await;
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
