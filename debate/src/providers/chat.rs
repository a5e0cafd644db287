//! One call to a model. The answer is streamed, and is limited in both time and size.
//!
//! A call is retried only after the provider has refused it, so one that may have been billed is never sent
//! twice.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use mime::Mime;
use reqwest::Response;
use serde_json::Value;
use sse_stream::SseByteStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::error::{self, ProviderError};
use super::message::{Prompt, TokenUsage};
use super::model::Model;
use super::settings::{Api, ProviderKey};
use super::{anthropic, client, openai};

const ATTEMPTS_MAX: u32 = 3;
/// The limits on an answer's text and on the whole stream, for each token that the call allows. They stop a
/// provider that ignores the token limit, and are generous: a token is about 4 bytes of text in a chunk of
/// about 300.
const TEXT_BYTES_PER_TOKEN: usize = 32;
const STREAM_BYTES_PER_TOKEN: usize = 2048;
/// Added to the call's tokens for those limits, so that a short answer has room for the stream's fixed
/// overhead.
const TOKENS_MARGIN: usize = 512;

pub struct ChatCall<'a> {
    pub model: &'a Model,
    pub prompt: &'a Prompt,
    pub tokens_max: u32,
    /// The caller's own key, which replaces the operator's.
    pub key: Option<&'a ProviderKey>,
    /// The limit for the whole call, including the delays between retries.
    pub timeout: Duration,
    /// The longest pause that is allowed in a stream once it has begun.
    pub idle_timeout: Duration,
}

/// What a provider will bill for a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BilledUsage {
    Nothing,
    /// The provider may have processed the request, but never reported its usage.
    Unknown,
    Reported(TokenUsage),
}

pub struct Completion {
    pub text: Result<String, ProviderError>,
    pub billed_usage: BilledUsage,
}

/// What has arrived so far. It outlives a timeout, so that the usage of a failed call is still known.
#[derive(Default)]
pub struct PartialCompletion {
    /// Whether the request may have reached the provider without being refused.
    may_be_billed: bool,
    pub text: String,
    pub prompt_tokens: Option<u64>,
    pub completion_tokens: Option<u64>,
    is_finished: bool,
    is_declined: bool,
}

impl ChatCall<'_> {
    /// Makes the call. `on_text` receives each piece of the answer as it arrives.
    pub async fn complete(&self, on_text: impl Fn(&str)) -> Completion {
        let (deadline, mut partial) = (Instant::now() + self.timeout, PartialCompletion::default());
        let exchange = async {
            let response = self.send(deadline, &mut partial).await?;
            self.read(response, &mut partial, on_text).await
        };
        let outcome = timeout_at(deadline, exchange).await.unwrap_or(Err(ProviderError::Timeout));
        let billed_usage = match partial.prompt_tokens.zip(partial.completion_tokens) {
            Some((prompt_tokens, completion_tokens)) => {
                BilledUsage::Reported(TokenUsage { prompt_tokens, completion_tokens })
            }
            None if partial.may_be_billed => BilledUsage::Unknown,
            None => BilledUsage::Nothing,
        };
        let text = outcome.and_then(|()| match partial.text.trim() {
            _ if partial.is_declined => Err(ProviderError::Declined),
            "" => Err(ProviderError::Empty),
            _ => Ok(partial.text),
        });
        if let Err(error) = &text {
            tracing::warn!(model = self.model.id, "a model failed: {error}");
        }
        Completion { text, billed_usage }
    }

    /// Sends the request until the provider accepts it, or until a retry cannot help.
    async fn send(
        &self,
        deadline: Instant,
        partial: &mut PartialCompletion,
    ) -> Result<Response, ProviderError> {
        let provider = &self.model.provider;
        let key = self.key.or(provider.key.as_ref());
        let mut attempt = 1;
        loop {
            let request = match provider.api {
                Api::Openai => openai::request(self.model, self.prompt, self.tokens_max, key),
                Api::Anthropic => anthropic::request(self.model, self.prompt, self.tokens_max, key),
            };
            // llama.cpp closes a connection after a stream without announcing it. A call on that dead
            // connection would fail in a way that we cannot safely retry, so each call gets a new one.
            let request = request.header("connection", "close");
            partial.may_be_billed = true;
            let response = request.send().await.map_err(|error| {
                partial.may_be_billed = !error.is_connect();
                if partial.may_be_billed { ProviderError::Interrupted } else { ProviderError::Unreachable }
            })?;
            if response.status().is_success() {
                return Ok(response);
            }
            partial.may_be_billed = false;
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            let body = client::read_json(response).await.unwrap_or_default();
            let (error, retry_delay) = error::classify(status, &headers, &body, SystemTime::now());
            if error != ProviderError::InvalidKey {
                self.log_error(&body);
            }
            let left = deadline.saturating_duration_since(Instant::now());
            match retry_delay {
                Some(retry_delay) if attempt < ATTEMPTS_MAX && retry_delay < left => sleep(retry_delay).await,
                _ => return Err(error),
            }
            attempt += 1;
        }
    }

    /// Reads a successful response, which is a stream of events or, from some servers, one JSON document.
    pub async fn read(
        &self,
        response: Response,
        partial: &mut PartialCompletion,
        on_text: impl Fn(&str),
    ) -> Result<(), ProviderError> {
        if !is_event_stream(&response) {
            return self.apply_chunk(&client::read_json(response).await?, partial, &on_text);
        }
        let (bytes_max, idle_timeout) = (self.bytes_max(STREAM_BYTES_PER_TOKEN), self.idle_timeout);
        let bytes = futures_util::stream::try_unfold((response, 0), move |(mut response, read)| async move {
            let chunk = timeout(idle_timeout, response.chunk()).await.map_err(|_| ProviderError::Timeout)?;
            let Some(chunk) = chunk.map_err(|_| ProviderError::Interrupted)? else { return Ok(None) };
            let read = read + chunk.len();
            if read > bytes_max { Err(ProviderError::TooLong) } else { Ok(Some((chunk, (response, read)))) }
        });
        let bytes: BoxStream<'static, Result<Bytes, ProviderError>> = bytes.boxed();
        let mut events = SseByteStream::new(bytes).boxed();
        while let Some(event) = events.next().await {
            let event = event.map_err(|error| match error {
                sse_stream::Error::Body(cause) => {
                    cause.downcast().map_or(ProviderError::Interrupted, |error| *error)
                }
                _ => ProviderError::InvalidResponse,
            })?;
            match event.data.as_deref().unwrap_or_default().trim() {
                "" => {}
                "[DONE]" => return Ok(()),
                data => self.apply_chunk(
                    &serde_json::from_str(data).map_err(|_| ProviderError::InvalidResponse)?,
                    partial,
                    &on_text,
                )?,
            }
        }
        if partial.is_finished { Ok(()) } else { Err(ProviderError::Interrupted) }
    }

    fn apply_chunk(
        &self,
        chunk: &Value,
        partial: &mut PartialCompletion,
        on_text: &impl Fn(&str),
    ) -> Result<(), ProviderError> {
        if error::error_in(chunk).is_some() {
            self.log_error(chunk);
            return Err(ProviderError::Reported);
        }
        let content = match self.model.provider.api {
            Api::Openai => openai::read(chunk)?,
            Api::Anthropic => anthropic::read(chunk),
        };
        // The counts are running totals, which some providers repeat on every chunk, so they are replaced and
        // not added.
        partial.prompt_tokens = content.prompt_tokens.or(partial.prompt_tokens);
        partial.completion_tokens = content.completion_tokens.or(partial.completion_tokens);
        partial.is_finished |= content.is_finished;
        partial.is_declined |= content.is_declined;
        if partial.text.len() + content.text.len() > self.bytes_max(TEXT_BYTES_PER_TOKEN) {
            return Err(ProviderError::TooLong);
        }
        if !content.text.is_empty() {
            on_text(&content.text);
            partial.text.push_str(&content.text);
        }
        Ok(())
    }

    fn bytes_max(&self, bytes_per_token: usize) -> usize {
        (self.tokens_max as usize + TOKENS_MARGIN) * bytes_per_token
    }

    /// Logs the provider's own message, which the operator needs to fix a wrong model name or a short
    /// context. The operator's key is removed from it, and nothing is logged for a call with a caller's key.
    fn log_error(&self, body: &Value) {
        let message = error::error_in(body).and_then(|error| error["message"].as_str().or(error.as_str()));
        if let (Some(message), None) = (message, self.key) {
            let key = self.model.provider.key.as_ref();
            let message =
                key.map_or_else(|| message.to_owned(), |key| message.replace(key.reveal(), "[key]"));
            let message: String = message.chars().take(300).collect();
            tracing::warn!(model = self.model.id, ?message, "a provider reported an error");
        }
    }
}

fn is_event_stream(response: &Response) -> bool {
    let header = response.headers().get("content-type").and_then(|value| value.to_str().ok());
    // The parameters are dropped before parsing, so that a malformed one does not fail the call.
    let media_type = header.and_then(|value| value.split(';').next()?.trim().parse::<Mime>().ok());
    media_type == Some(mime::TEXT_EVENT_STREAM)
}
