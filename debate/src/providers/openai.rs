//! The chat completions API, as OpenAI and the servers that copy it speak it.

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::chat::{Call, Piece, count};
use super::fault::Fault;
use super::settings::{ApiKey, Structure, TokenField};

pub fn request(call: &Call<'_>, key: Option<&ApiKey>) -> RequestBuilder {
    let (provider, prompt) = (&call.model.provider, call.prompt);
    let mut body = json!({
        "model": call.model.provider_id,
        "messages": [{"role": "system", "content": prompt.system}, {"role": "user", "content": prompt.user}],
        "stream": true,
        "stream_options": {"include_usage": true},
    });
    body[match provider.token_field {
        TokenField::MaxTokens => "max_tokens",
        TokenField::MaxCompletionTokens => "max_completion_tokens",
    }] = call.tokens_max.into();
    match (&prompt.shape, provider.structure) {
        (Some(shape), Structure::JsonSchema) => {
            let schema = json!({"name": shape.name, "strict": true, "schema": shape.schema});
            body["response_format"] = json!({"type": "json_schema", "json_schema": schema});
        }
        (Some(_), Structure::JsonObject) => body["response_format"] = json!({"type": "json_object"}),
        (None, _) | (_, Structure::Off) => {}
    }
    let request = provider.endpoint.post("chat/completions").json(&body);
    match key {
        Some(key) => request.bearer_auth(key.reveal()),
        None => request,
    }
}

/// Reads a chunk of a stream, or the whole answer of a server that did not stream.
pub fn read(chunk: &Value) -> Result<Piece, Fault> {
    let (choice, usage) = (&chunk["choices"][0], &chunk["usage"]);
    if choice["finish_reason"] == "error" {
        return Err(Fault::Reported);
    }
    let content = choice["delta"]["content"].as_str().or(choice["message"]["content"].as_str());
    let prompt_tokens = count(&usage["prompt_tokens"]);
    // Thinking is billed as output, and some providers count it only in the total.
    let by_total =
        count(&usage["total_tokens"]).zip(prompt_tokens).map(|(all, read)| all.saturating_sub(read));
    Ok(Piece {
        text: content.unwrap_or_default().to_owned(),
        prompt_tokens,
        completion_tokens: count(&usage["completion_tokens"]).max(by_total),
        is_finished: choice["finish_reason"].is_string(),
        is_declined: choice["finish_reason"] == "content_filter"
            || ["delta", "message"]
                .iter()
                .any(|part| choice[part]["refusal"].as_str().is_some_and(|why| !why.is_empty())),
    })
}
