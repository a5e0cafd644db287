//! A mock model provider that answers as a test tells it to, in OpenAI's and Anthropic's streaming formats.
//!
//! Unless it is scripted otherwise, its models agree at once. Every answer reports [`USAGE`], so at the
//! prices of [`Provider::configure`] each call costs [`CALL_MICROS`].

use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::upstream::streamed;
use crate::{Body, Config, Seen, Upstream, response};

/// The input and output tokens that every answer reports.
pub const USAGE: (u64, u64) = (100, 50);
/// The cost of one call, in millionths of a dollar.
pub const CALL_MICROS: u64 = 200;
/// The verdict of every debate that is not scripted.
pub const VERDICT: &str = "The panel says yes, on balance.";

pub const PROVIDER_KEY: &str = "sk-the-operators-own-key";
pub const KEY_FILE: &str = "provider.key";

/// A sum of dollars in a response, in millionths.
pub fn micros_of(dollars: &Value) -> u64 {
    (dollars.as_f64().expect("a number of dollars") * 1e6).round() as u64
}

/// One call to a model.
#[derive(Clone, Debug)]
pub struct ModelRequest {
    pub model: String,
    /// What the model is asked for. For JSON it is the schema's name: `classification`, `answer`,
    /// `deliberation`, `consensus`, `analysis`, `ruling`, `synthesis`, `result` or `accuracy`. For text it is
    /// `verdict` if that is the final answer, and otherwise `prose`.
    pub task: &'static str,
    /// The system message and the user message, joined.
    pub prompt: String,
    pub body: Value,
    pub seen: Seen,
}

/// How the provider answers a call.
#[derive(Clone)]
pub enum ModelReply {
    /// Gives a valid answer for the task, in which the models agree.
    Default,
    /// Streams this text, one word at a time.
    Text(String),
    After(Duration, Box<ModelReply>),
    /// Answers with exactly this status, content type and body.
    Raw(u16, &'static str, String),
    /// Writes for ever.
    Endless,
    /// Opens a stream, and writes nothing.
    Silent,
}

impl ModelReply {
    pub fn json(value: Value) -> Self {
        Self::Text(value.to_string())
    }

    /// The judge's four scores.
    pub fn scores([stance, evidence, framework, confidence]: [u8; 4]) -> Self {
        Self::json(json!({
            "stance_alignment": stance,
            "empirical_overlap": evidence,
            "framework_agreement": framework,
            "confidence_convergence": confidence,
        }))
    }

    /// A stream of exactly these events.
    pub fn events(events: &[Value]) -> Self {
        Self::Raw(200, "text/event-stream", events.iter().map(|event| format!("data: {event}\n\n")).collect())
    }

    /// Streams `text` in OpenAI's format, and ends with `finish_reason` and the usual usage.
    pub fn ending(text: &str, finish_reason: &str) -> Self {
        let usage = json!({"prompt_tokens": USAGE.0, "completion_tokens": USAGE.1});
        Self::events(&[
            json!({"choices": [{"delta": {"content": text}, "finish_reason": finish_reason}], "usage": usage}),
        ])
    }

    /// An error response that the server will not retry.
    pub fn failure() -> Self {
        Self::Raw(400, "application/json", json!({"error": {"message": "scripted to fail"}}).to_string())
    }
}

type Script = Arc<dyn Fn(&ModelRequest) -> ModelReply + Send + Sync>;

/// Dereferences to its [`Upstream`], which can hold its answers back and counts its calls.
pub struct Provider {
    server: Upstream,
    script: Arc<Mutex<Script>>,
    requests: Arc<Mutex<Vec<ModelRequest>>>,
}

impl Provider {
    pub async fn start() -> Self {
        let default_reply: Script = Arc::new(|_| ModelReply::Default);
        let provider = Self {
            server: Upstream::start().await,
            script: Arc::new(default_reply.into()),
            requests: Arc::default(),
        };
        for path in ["/v1/chat/completions", "/v1/messages"] {
            let (script, requests) = (provider.script.clone(), provider.requests.clone());
            provider.server.route(path, move |seen| {
                let (request, script) = (ModelRequest::of(seen), script.lock().clone());
                requests.lock().push(request.clone());
                request.answer(script(&request))
            });
        }
        provider
    }

    /// The value for `--model-url`.
    pub fn base_url(&self) -> String {
        self.server.url("/v1")
    }

    /// Adds `models` to a debate server's config under the provider `name`, at $1 for a million input tokens
    /// and $2 for a million output tokens. The config's folder must have a [`KEY_FILE`].
    pub fn configure(&self, config: Config, name: &str, models: &[&str]) -> Config {
        let model = |id| json!({"id": id, "provider": name, "input_price": 1, "output_price": 2});
        config
            .set(&format!("providers.{name}.url"), self.base_url())
            .set(&format!("providers.{name}.key_file"), KEY_FILE)
            .set_tables("models", models.iter().map(model).collect::<Value>())
    }

    pub fn script(&self, script: impl Fn(&ModelRequest) -> ModelReply + Send + Sync + 'static) {
        *self.script.lock() = Arc::new(script);
    }

    /// Gives the `scripted` reply to every call for `task`, and the default reply to all others.
    pub fn on(&self, task: &'static str, scripted: ModelReply) {
        self.script(move |request| if request.task == task { scripted.clone() } else { ModelReply::Default });
    }

    pub fn requests(&self) -> Vec<ModelRequest> {
        self.requests.lock().clone()
    }

    pub fn requests_for(&self, task: &str) -> Vec<ModelRequest> {
        self.requests().into_iter().filter(|request| request.task == task).collect()
    }
}

impl Deref for Provider {
    type Target = Upstream;

    fn deref(&self) -> &Upstream {
        &self.server
    }
}

impl ModelRequest {
    fn of(seen: &Seen) -> Self {
        // The task is recognised from the system message, which describes the JSON even for providers that
        // are sent no schema.
        const TASKS: [(&str, &str); 11] = [
            ("\"question_type\"", "classification"),
            ("\"what_i_learned\"", "deliberation"),
            ("\"stance_alignment\"", "consensus"),
            ("\"disagreements\"", "analysis"),
            ("\"resolved\"", "ruling"),
            ("\"fault_lines\"", "synthesis"),
            ("\"verdict\"", "result"),
            ("\"trajectory_score\"", "accuracy"),
            ("\"key_claims\"", "answer"),
            ("final verdict", "verdict"),
            ("final answer", "verdict"),
        ];
        let body: Value = serde_json::from_slice(&seen.body).expect("a call's body is JSON");
        let messages =
            body["messages"].as_array().expect("messages").iter().map(|message| &message["content"]);
        let texts: Vec<_> = [&body["system"]].into_iter().chain(messages).filter_map(Value::as_str).collect();
        let task =
            TASKS.into_iter().find(|(sign, _)| texts[0].contains(sign)).map_or("prose", |(_, task)| task);
        let model = body["model"].as_str().expect("a model").to_owned();
        Self { model, task, prompt: texts.join("\n"), body: body.clone(), seen: seen.clone() }
    }

    fn default_reply(&self) -> ModelReply {
        let claims = json!([{"claim": "It works", "confidence": 0.9, "changed": true, "reason": "New data"}]);
        let grade = json!({"factual_accuracy": 81, "logical_consistency": 82, "evidence_quality": 83, "trajectory_score": 84});
        ModelReply::json(match self.task {
            "classification" => json!({"question_type": "Normative"}),
            "answer" | "deliberation" => json!({
                "answer": "Yes, it is so.", "confidence": 0.8, "key_claims": claims,
                "what_i_learned": "A lesson", "what_i_corrected": "A slip", "still_disagree_on": "A detail",
            }),
            "consensus" => return ModelReply::scores([24, 23, 22, 21]),
            "analysis" => json!({"consensus": ["It works"], "disagreements": []}),
            "ruling" => json!({"answer": "All now accept it.", "resolved": true}),
            "synthesis" => json!({
                "answer": VERDICT, "strong_ground": "It works", "fault_lines": "Its cost",
                "blind_spots": "The long run", "your_call": "When to start",
            }),
            "result" => {
                json!({"answer": VERDICT, "verdict": "Yes", "confidence": 0.75, "key_claims": claims})
            }
            "accuracy" => ('A'..='H').map(|letter| (format!("Model {letter}"), grade.clone())).collect(),
            "verdict" => return ModelReply::Text(VERDICT.into()),
            _ => return ModelReply::Text("Here is my view.".into()),
        })
    }

    fn answer(&self, scripted: ModelReply) -> Response<Body> {
        if let ModelReply::Raw(status, kind, body) = scripted {
            return response(status, &[("content-type", kind)], body);
        }
        let mut response = streamed(self.stream(scripted).map(|text| Ok::<_, io::Error>(Bytes::from(text))));
        response.headers_mut().insert("content-type", "text/event-stream".parse().expect("a header"));
        response
    }

    fn stream(&self, scripted: ModelReply) -> BoxStream<'static, String> {
        let is_anthropic = self.seen.target.ends_with("/messages");
        let frame = |data: Value| match data["type"].as_str() {
            Some(name) => format!("event: {name}\ndata: {data}\n\n"),
            None => format!("data: {data}\n\n"),
        };
        let piece = |text: &str| match is_anthropic {
            true => {
                frame(json!({"type": "content_block_delta", "delta": {"type": "text_delta", "text": text}}))
            }
            false => frame(json!({"choices": [{"delta": {"content": text}}], "usage": null})),
        };
        let (tokens_in, tokens_out) = USAGE;
        let (opening, closing) = if is_anthropic {
            let usage = json!({"input_tokens": tokens_in, "output_tokens": 1});
            let stop = frame(json!({"type": "message_delta", "usage": {"output_tokens": tokens_out}}));
            let start = frame(json!({"type": "message_start", "message": {"usage": usage}}));
            (start, stop + &frame(json!({"type": "message_stop"})))
        } else {
            let usage = json!({"prompt_tokens": tokens_in, "completion_tokens": tokens_out});
            let stop = frame(json!({"choices": [{"delta": {}, "finish_reason": "stop"}]}));
            (
                ": keep-alive\n\n".into(),
                stop + &frame(json!({"choices": [], "usage": usage})) + "data: [DONE]\n\n",
            )
        };
        match scripted {
            ModelReply::Default => self.stream(self.default_reply()),
            ModelReply::Text(text) => {
                let pieces: Vec<_> = text.split_inclusive(' ').map(piece).collect();
                stream::iter([opening].into_iter().chain(pieces).chain([closing])).boxed()
            }
            ModelReply::After(pause, scripted) => {
                let rest = self.stream(*scripted);
                stream::once(async move {
                    sleep(pause).await;
                    rest
                })
                .flatten()
                .boxed()
            }
            ModelReply::Raw(_, _, body) => stream::iter([body]).boxed(),
            ModelReply::Endless => stream::repeat(piece(&"and so on ".repeat(100))).boxed(),
            ModelReply::Silent => stream::iter([opening]).chain(stream::pending()).boxed(),
        }
    }
}
