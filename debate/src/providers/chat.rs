//! One call to a model. The answer is streamed, and is limited in both time and size.
//!
//! A call is retried only after the provider has refused it, so one that may have been billed is never sent
//! twice.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use mime::Mime;
use reqwest::Response;
use serde_json::Value;
use sse_stream::SseByteStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tollmesh_core::metering::{ReportedUsage, TokenUsage};
use tollmesh_core::money::Usd;

use super::error::{self, ProviderError};
use super::message::{FinishReason, Prompt};
use super::model::Model;
use super::settings::{Api, ProviderKey};
use super::thinking::{self, AnswerFinder};
use super::{anthropic, client, openai};

pub const ATTEMPTS_MAX: u32 = 3;
/// The limits on an answer's text and on the whole stream, for each token that the call allows. They stop a
/// provider that ignores the token limit, and are generous: a token is about 4 bytes of text in a chunk of
/// about 300.
const TEXT_BYTES_PER_TOKEN: usize = 32;
const STREAM_BYTES_PER_TOKEN: usize = 2048;
/// Added to the call's tokens for those limits, so that a short answer has room for the stream's fixed
/// overhead.
const TOKENS_MARGIN: usize = 512;
/// Far more than a provider counts for an answer with nothing in it.
const EMPTY_TOKENS_MAX: u64 = 64;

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
    /// The provider may have processed the request, but never reported all of its usage.
    Estimated(TokenUsage),
    /// The cost is there if the provider states it.
    Reported(TokenUsage, Option<Usd>),
}

/// What has arrived so far. It outlives a call that fails or is dropped, so that its usage is still known.
#[derive(Default)]
pub struct PartialCompletion {
    /// Whether the request may have reached the provider without being refused.
    may_be_billed: bool,
    /// The text as the model wrote it, with any thinking in it.
    pub text: String,
    pub usage: ReportedUsage,
    thinking_bytes: usize,
    finish: Option<FinishReason>,
    finder: AnswerFinder,
    /// How many bytes of the answer have been passed on.
    shown_bytes: usize,
}

impl PartialCompletion {
    pub fn billed_usage(&self, prompt: &Prompt) -> BilledUsage {
        match self.usage.complete() {
            Some(usage) => BilledUsage::Reported(usage, self.usage.cost),
            None if self.may_be_billed => {
                let prompt_bytes = prompt.system.len() + prompt.user.len();
                BilledUsage::Estimated(self.usage.or_estimate(prompt_bytes, self.output_bytes()))
            }
            None => BilledUsage::Nothing,
        }
    }

    /// For a completion that has no answer. Some providers show nothing of a model's thinking but its tokens.
    fn has_thought(&self) -> bool {
        !self.text.trim().is_empty()
            || self.thinking_bytes > 0
            || self.usage.complete().is_some_and(|usage| usage.completion_tokens > EMPTY_TOKENS_MAX)
    }

    fn output_bytes(&self) -> usize {
        self.text.len() + self.thinking_bytes
    }
}

impl ChatCall<'_> {
    /// Makes the call, and returns the answer without any thinking. `on_text` receives each piece of it as soon
    /// as that is known not to be thinking.
    pub async fn complete(
        &self,
        partial: &mut PartialCompletion,
        on_text: impl Fn(&str),
    ) -> Result<String, ProviderError> {
        let deadline = Instant::now() + self.timeout;
        partial.finder.expects_lone_closing_tag = !self.model.is_safe_to_stream.load(Relaxed);
        let exchange = async {
            let response = self.send(deadline, partial).await?;
            self.read(response, partial, &on_text).await
        };
        let outcome = timeout_at(deadline, exchange).await.unwrap_or(Err(ProviderError::Timeout));
        let answer = outcome.and_then(|()| self.answer_of(partial)).inspect_err(|error| {
            let check = error.config_hint(&self.model.provider.name).filter(|_| self.key.is_none());
            tracing::warn!(model = self.model.id, check, "a model failed: {error}");
        })?;
        // A reply in JSON says nothing of the model's habit, because a schema can keep it from thinking.
        if self.prompt.output.is_none() {
            self.model
                .is_safe_to_stream
                .store(thinking::after_lone_closing_tag(&partial.text).is_none(), Relaxed);
        }
        if partial.shown_bytes == 0 {
            on_text(answer);
        }
        Ok(answer.to_owned())
    }

    fn answer_of<'p>(&self, partial: &'p PartialCompletion) -> Result<&'p str, ProviderError> {
        let answer = thinking::answer_in(&partial.text);
        match (partial.finish.unwrap_or(FinishReason::Complete), answer.is_empty()) {
            (FinishReason::Complete, false) => Ok(answer),
            (FinishReason::Complete, true) if partial.has_thought() => Err(ProviderError::NoAnswer),
            (FinishReason::Complete, true) => Err(ProviderError::Empty),
            (FinishReason::TokenLimit, false) => Err(ProviderError::CutOff(self.tokens_max)),
            (FinishReason::TokenLimit, true) => Err(ProviderError::OnlyThought(self.tokens_max)),
            (FinishReason::Declined, _) => Err(ProviderError::Declined),
            (FinishReason::Transient, _) => Err(ProviderError::Transient),
            (FinishReason::Error, _) => Err(ProviderError::Reported),
        }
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
        if partial.finish.is_some() { Ok(()) } else { Err(ProviderError::Interrupted) }
    }

    fn apply_chunk(
        &self,
        chunk: &Value,
        partial: &mut PartialCompletion,
        on_text: &impl Fn(&str),
    ) -> Result<(), ProviderError> {
        let provider = &self.model.provider;
        let content = match provider.api {
            Api::Openai => openai::read(chunk),
            Api::Anthropic => anthropic::read(chunk),
        };
        partial.usage.update(ReportedUsage {
            cost: content.usage.cost.filter(|_| provider.is_openrouter),
            ..content.usage
        });
        if let Some(error) = error::error_in(chunk) {
            self.log_error(chunk);
            // An error before any output is a refusal, whatever the status said.
            partial.may_be_billed = partial.output_bytes() > 0;
            return Err(error::classify_embedded(error));
        }
        // A stream's last event says only that it is over, and must not hide an earlier reason.
        partial.finish = partial
            .finish
            .filter(|finish| *finish != FinishReason::Complete)
            .or(content.finish)
            .or(partial.finish);
        partial.thinking_bytes += content.thinking_bytes;
        if partial.text.len() + content.text.len() > self.bytes_max(TEXT_BYTES_PER_TOKEN) {
            return Err(ProviderError::TooLong);
        }
        partial.text.push_str(&content.text);
        let answer = partial.finder.answer_so_far(&partial.text);
        if answer.len() > partial.shown_bytes {
            on_text(&answer[partial.shown_bytes..]);
            partial.shown_bytes = answer.len();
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
