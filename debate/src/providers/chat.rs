//! One call to a model: streamed, tried again where that can help, and bounded in time and bytes.

#[cfg(fuzzing)]
pub mod fuzzing;

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use reqwest::Response;
use serde::Serialize;
use serde_json::Value;
use sse_stream::SseByteStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::fault::{self, Fault};
use super::settings::{Api, ApiKey};
use super::{Model, anthropic, openai, web};

const ATTEMPTS_MAX: u32 = 3;
/// With each token allowed, these bound an answer's text and the stream around it. A token is about 4
/// bytes of text, in a chunk of about 300.
const TEXT_BYTES_PER_TOKEN: usize = 32;
const STREAM_BYTES_PER_TOKEN: usize = 2048;
const TOKENS_SPARE: usize = 512;

pub struct Prompt {
    pub system: String,
    pub user: String,
    pub shape: Option<Shape>,
}

/// The JSON that is asked for.
pub struct Shape {
    pub name: &'static str,
    pub schema: Value,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Usage {
    pub prompt_tokens: u64,
    pub completion_tokens: u64,
}

pub struct Call<'a> {
    pub model: &'a Model,
    pub prompt: &'a Prompt,
    pub tokens_max: u32,
    /// The caller's own key, which replaces the operator's.
    pub key: Option<&'a ApiKey>,
    /// For the whole call, pauses included.
    pub patience: Duration,
    /// For the next bytes of a stream that has begun.
    pub silence_max: Duration,
}

/// What a provider will bill for a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bill {
    Nothing,
    /// It took the request, and never said what that used.
    Unknown,
    Reported(Usage),
}

pub struct Completion {
    pub text: Result<String, Fault>,
    pub bill: Bill,
}

/// What one chunk says.
pub struct Piece {
    pub text: String,
    pub prompt_tokens: Option<u64>,
    pub completion_tokens: Option<u64>,
    pub is_finished: bool,
    pub is_declined: bool,
}

pub fn count(tokens: &Value) -> Option<u64> {
    tokens.as_u64().filter(|&tokens| tokens <= u32::MAX.into())
}

#[derive(Default)]
struct Progress {
    is_taken: bool,
    text: String,
    prompt_tokens: Option<u64>,
    completion_tokens: Option<u64>,
    is_finished: bool,
    is_declined: bool,
}

impl Call<'_> {
    /// `on_text` gets the answer as it is written.
    pub async fn complete(&self, on_text: impl Fn(&str)) -> Completion {
        let (deadline, mut progress) = (Instant::now() + self.patience, Progress::default());
        let exchange = async {
            let response = self.open(deadline, &mut progress).await?;
            self.read(response, &mut progress, on_text).await
        };
        let outcome = timeout_at(deadline, exchange).await.unwrap_or(Err(Fault::Slow));
        let bill = match progress.prompt_tokens.zip(progress.completion_tokens) {
            Some((prompt_tokens, completion_tokens)) => {
                Bill::Reported(Usage { prompt_tokens, completion_tokens })
            }
            None if progress.is_taken => Bill::Unknown,
            None => Bill::Nothing,
        };
        let text = outcome.and_then(|()| match progress.text.trim() {
            _ if progress.is_declined => Err(Fault::Declined),
            "" => Err(Fault::Empty),
            _ => Ok(progress.text),
        });
        if let Err(fault) = &text {
            tracing::warn!(model = self.model.id, "a model failed: {fault}");
        }
        Completion { text, bill }
    }

    async fn open(&self, deadline: Instant, progress: &mut Progress) -> Result<Response, Fault> {
        let provider = &self.model.provider;
        let key = self.key.or(provider.key.as_ref());
        let mut attempt = 1;
        loop {
            let request = match provider.api {
                Api::Openai => openai::request(self, key),
                Api::Anthropic => anthropic::request(self, key),
            };
            // llama.cpp closes a connection after a stream without saying so, and a call that may have been
            // billed is never sent again.
            let request = request.header("connection", "close");
            progress.is_taken = true;
            let response = request.send().await.map_err(|error| {
                progress.is_taken = !error.is_connect();
                if progress.is_taken { Fault::Cut } else { Fault::Unreachable }
            })?;
            if response.status().is_success() {
                return Ok(response);
            }
            progress.is_taken = false;
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            let body = web::read_json(response).await.unwrap_or_default();
            let (fault, pause) = fault::weigh(status, &headers, &body, SystemTime::now());
            if fault != Fault::BadKey {
                self.log_error(&body);
            }
            let left = deadline.saturating_duration_since(Instant::now());
            match pause {
                Some(pause) if attempt < ATTEMPTS_MAX && pause < left => sleep(pause).await,
                _ => return Err(fault),
            }
            attempt += 1;
        }
    }

    async fn read(
        &self,
        response: Response,
        so_far: &mut Progress,
        on_text: impl Fn(&str),
    ) -> Result<(), Fault> {
        let kind = response.headers().get("content-type").and_then(|kind| kind.to_str().ok());
        if !kind.is_some_and(|kind| kind.to_ascii_lowercase().starts_with("text/event-stream")) {
            return self.take(&web::read_json(response).await?, so_far, &on_text);
        }
        let (bytes_max, silence_max) = (self.limit(STREAM_BYTES_PER_TOKEN), self.silence_max);
        let bytes = futures_util::stream::try_unfold((response, 0), move |(mut response, read)| async move {
            let chunk = timeout(silence_max, response.chunk()).await.map_err(|_| Fault::Slow)?;
            let Some(chunk) = chunk.map_err(|_| Fault::Cut)? else { return Ok(None) };
            let read = read + chunk.len();
            if read > bytes_max { Err(Fault::Endless) } else { Ok(Some((chunk, (response, read)))) }
        });
        let bytes: BoxStream<'static, Result<Bytes, Fault>> = bytes.boxed();
        let mut events = SseByteStream::new(bytes).boxed();
        while let Some(event) = events.next().await {
            let event = event.map_err(|error| match error {
                sse_stream::Error::Body(cause) => cause.downcast().map_or(Fault::Cut, |fault| *fault),
                _ => Fault::Rubbish,
            })?;
            match event.data.as_deref().unwrap_or_default().trim() {
                "" => {}
                "[DONE]" => return Ok(()),
                data => {
                    self.take(&serde_json::from_str(data).map_err(|_| Fault::Rubbish)?, so_far, &on_text)?
                }
            }
        }
        if so_far.is_finished { Ok(()) } else { Err(Fault::Cut) }
    }

    fn take(&self, chunk: &Value, so_far: &mut Progress, on_text: &impl Fn(&str)) -> Result<(), Fault> {
        if fault::error_in(chunk).is_some() {
            self.log_error(chunk);
            return Err(Fault::Reported);
        }
        let piece = match self.model.provider.api {
            Api::Openai => openai::read(chunk)?,
            Api::Anthropic => anthropic::read(chunk),
        };
        // Counts are totals, which some providers repeat on every chunk.
        so_far.prompt_tokens = piece.prompt_tokens.or(so_far.prompt_tokens);
        so_far.completion_tokens = piece.completion_tokens.or(so_far.completion_tokens);
        so_far.is_finished |= piece.is_finished;
        so_far.is_declined |= piece.is_declined;
        if so_far.text.len() + piece.text.len() > self.limit(TEXT_BYTES_PER_TOKEN) {
            return Err(Fault::Endless);
        }
        if !piece.text.is_empty() {
            on_text(&piece.text);
            so_far.text.push_str(&piece.text);
        }
        Ok(())
    }

    fn limit(&self, bytes_per_token: usize) -> usize {
        (self.tokens_max as usize + TOKENS_SPARE) * bytes_per_token
    }

    /// For the operator, who alone can fix a wrong model name or a short context.
    fn log_error(&self, body: &Value) {
        let message = fault::error_in(body).and_then(|error| error["message"].as_str().or(error.as_str()));
        if let (Some(message), None) = (message, self.key) {
            let key = self.model.provider.key.as_ref();
            let message =
                key.map_or_else(|| message.to_owned(), |key| message.replace(key.reveal(), "[key]"));
            let message: String = message.chars().take(300).collect();
            tracing::warn!(model = self.model.id, ?message, "a provider reported an error");
        }
    }
}
