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

/// The most that is copied for one reader at a time, so that a reader which stalls holds little memory.
const PIECE_BYTES_MAX: usize = 16 << 10;

/// Formats an event that has no name. Serialized JSON has no raw line breaks, so a model's text can never end an
/// event early.
pub fn unnamed(event: &Value) -> String {
    format!("data: {event}\n\n")
}

#[derive(Default)]
struct EventLog {
    /// The events as they are sent. Parsed, a chunk of one token would take ten times the memory.
    text: String,
    /// Whether the debate succeeded, or `None` while it is running.
    end: Option<bool>,
}

#[derive(Clone, Default)]
pub struct Broadcast(watch::Sender<EventLog>);

impl Broadcast {
    pub fn send(&self, text: &str) {
        if !text.is_empty() {
            self.0.send_modify(|log| log.text.push_str(text));
        }
    }

    pub fn end(&self, text: &str, has_succeeded: bool) {
        self.0.send_modify(|log| {
            log.text.push_str(text);
            log.end = Some(has_succeeded);
        });
    }

    /// Waits for the end, and returns whether the debate succeeded. The future counts as a reader from this call on.
    pub fn outcome(&self) -> impl Future<Output = bool> + use<> {
        let mut log = self.0.subscribe();
        async move { log.wait_for(|log| log.end.is_some()).await.is_ok_and(|log| log.end == Some(true)) }
    }

    /// Waits until no reader is left.
    pub async fn all_readers_gone(&self) {
        self.0.closed().await;
    }

    /// Returns a response that streams the events. With `aborts_on_failure`, a failed debate's stream is
    /// broken off instead of ended, which tells a gateway to credit its buyer.
    pub fn respond(&self, aborts_on_failure: bool) -> Response {
        let next = move |(mut log, read): (watch::Receiver<EventLog>, usize)| async move {
            let has_update = |log: &EventLog| log.text.len() > read || log.end.is_some();
            let (text, now_read, end) = match tokio::time::timeout(KEEP_ALIVE, log.wait_for(has_update)).await
            {
                Ok(Ok(log)) => {
                    let until = log.text.floor_char_boundary(read + PIECE_BYTES_MAX);
                    (log.text[read..until].to_owned(), until, log.end)
                }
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
