//! Checks a request to a model before anything is charged, and rewrites it so that its cost cannot pass the ceiling.

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderName, HeaderValue, Method};

use super::endpoint::Endpoint;
use super::input::{Input, unbounded};
use super::model::{ListedModel, ModelApi, ModelList, TokenField, TokenRates, cost_of, tokens_for};
use super::object::{Object, for_each_item, is_null};
use crate::bad_request::{RequestError, invalid, quoted};
use crate::json;
use crate::money::Usd;
use crate::outbound::Outbound;

const ANTHROPIC_VERSION: HeaderName = HeaderName::from_static("anthropic-version");
/// The least that the Responses API takes for `max_output_tokens`.
const RESPONSE_TOKENS_MIN: u64 = 16;
/// The least that Anthropic takes for `thinking.budget_tokens`, which must also be below `max_tokens`.
const THINKING_TOKENS_MIN: u64 = 1024;
/// Many servers keep the output limit in a signed 32-bit number, and take a negative one for no limit.
const OUTPUT_TOKENS_MAX: u64 = i32::MAX as u64;
/// How many names of models an error offers.
const NAMES_SHOWN_MAX: usize = 20;

/// Members of the request, each with the JSON that it is set to.
type Changes = Vec<(&'static str, String)>;

/// What must be known of a request to charge for its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModelCall {
    pub(super) rates: TokenRates,
    /// For a reply that reports no usage.
    pub(super) estimated_input_tokens: u64,
    /// The output limit that was sent, for all choices together.
    pub(super) output_tokens_max: u64,
    /// The gateway asked for the stream's usage, and the caller did not.
    pub(super) hides_usage_chunk: bool,
}

impl ModelCall {
    /// Refuses `outbound` unless its cost can be held to `ceiling`, and else changes it so that it is.
    pub fn prepare(
        outbound: &mut Outbound,
        api: ModelApi,
        models: &ModelList,
        ceiling: Usd,
    ) -> Result<Self, RequestError> {
        let endpoint =
            api.endpoint_at(outbound.target.path.path()).filter(|_| outbound.method == Method::POST);
        let endpoint = endpoint.ok_or_else(|| unbounded("a call with this method and path"))?;
        let body = outbound.body.clone();
        let request = Object::parse(&body, "the body")?;
        let model = listed_model(&request, models, endpoint)?;
        let is_allowed =
            |name: &str| endpoint.takes(name) || model.extra_fields.iter().any(|extra| extra == name);
        if let Some((name, _)) = request.members().find(|(name, value)| !is_allowed(name) && !is_null(value))
        {
            return Err(unbounded(&format!("the parameter {}", quoted(name))));
        }
        check_settings(&request)?;

        let (input, rates) = (Input::of(&request, body.len(), endpoint)?, model.rates(api));
        let input_tokens = input.tokens_max(model.image_tokens.into());
        let input_cost = cost_of(input_tokens, dearest_input_rate(&rates, api, &input));
        let too_dear = || {
            invalid(format!(
                "this request cannot fit the route's ceiling of ${ceiling}: its input may come to {input_tokens} \
                 tokens, or ${input_cost}, which leaves too little for its output"
            ))
        };
        let budget = ceiling.minus(input_cost).ok_or_else(too_dear)?;
        let choices = request.count("n", 1)?.unwrap_or(1);
        let affordable = tokens_for(budget, rates.output) / choices;
        let (limit, mut changes) =
            limit_output(&request, endpoint, model, affordable)?.ok_or_else(too_dear)?;
        let hides_usage_chunk = endpoint == Endpoint::Chat && ask_for_usage(&request, &mut changes)?;

        // A limit that is not among the changes is null, or has another name than the server reads.
        let is_kept =
            |name: &str| is_allowed(name) && !matches!(name, "max_tokens" | "max_completion_tokens");
        outbound.body = request.rewritten(is_kept, &changes).into();
        set_headers(&mut outbound.headers, api);
        let estimated_input_tokens = input.estimated_tokens(model.image_tokens.into());
        Ok(Self {
            rates,
            estimated_input_tokens,
            output_tokens_max: limit.saturating_mul(choices),
            hides_usage_chunk,
        })
    }
}

fn listed_model<'m>(
    request: &Object<'_>,
    models: &'m ModelList,
    endpoint: Endpoint,
) -> Result<&'m ListedModel, RequestError> {
    let name = request.text("model")?.ok_or_else(|| invalid("model is required"))?;
    let is_sold = |model: &ListedModel| model.output_price.is_some() || endpoint == Endpoint::Embeddings;
    models.get(&*name).filter(|model| is_sold(model)).ok_or_else(|| {
        let sold = models.iter().filter(|(_, model)| is_sold(model)).map(|(name, _)| &name[..]);
        let sold: Vec<_> = sold.take(NAMES_SHOWN_MAX).collect();
        invalid(format!(
            "the model {} is not sold on this route; try one of [{}]",
            quoted(&name),
            sold.join(", ")
        ))
    })
}

/// Refuses the values of known members that bring other rates, or a reply without usage.
fn check_settings(request: &Object<'_>) -> Result<(), RequestError> {
    for name in ["service_tier", "speed"] {
        let is_usual =
            |value: &str| matches!(value, "auto" | "default" | "flex" | "standard" | "standard_only");
        if let Some(value) = request.text(name)?.filter(|value| !is_usual(value)) {
            return Err(unbounded(&format!("the {name} {}", quoted(&value))));
        }
    }
    if request.flag("background")? {
        return Err(unbounded("a response in the background"));
    }
    request.get("modalities")?.map_or(Ok(()), |modalities| {
        for_each_item(modalities, "modalities", &mut |modality| match json::text(modality).as_deref() {
            Some("text") => Ok(()),
            _ => Err(unbounded("output that is not text")),
        })
    })
}

fn dearest_input_rate(rates: &TokenRates, api: ModelApi, input: &Input) -> Usd {
    let write = match api {
        // OpenAI caches without being asked.
        ModelApi::Openai => rates.cache_write,
        ModelApi::Anthropic if input.may_write_cache => rates.hour_cache_write,
        ModelApi::Anthropic => rates.input,
    };
    rates.input.max(rates.cache_read).max(write)
}

/// A limit of at most `affordable` tokens, and the changes that set it. `None` if the API takes no limit that low.
fn limit_output(
    request: &Object<'_>,
    endpoint: Endpoint,
    model: &ListedModel,
    affordable: u64,
) -> Result<Option<(u64, Changes)>, RequestError> {
    let affordable = affordable.min(OUTPUT_TOKENS_MAX);
    let lowered = |asked: Option<u64>| asked.unwrap_or(model.default_output_tokens.into()).min(affordable);
    match endpoint {
        Endpoint::Embeddings => Ok(Some((0, Changes::new()))),
        Endpoint::Chat => {
            let (old, new) = (request.count("max_tokens", 1)?, request.count("max_completion_tokens", 1)?);
            let callers = if old.is_some() && new.is_none() {
                TokenField::MaxTokens
            } else {
                TokenField::MaxCompletionTokens
            };
            let (field, limit) = (model.token_field.unwrap_or(callers), lowered(new.or(old)));
            Ok((limit > 0).then(|| (limit, vec![(field.name(), limit.to_string())])))
        }
        Endpoint::Responses => {
            let limit = lowered(request.count("max_output_tokens", 1)?);
            Ok((affordable >= RESPONSE_TOKENS_MIN)
                .then(|| (limit, vec![("max_output_tokens", limit.to_string())])))
        }
        Endpoint::Messages => {
            // A limit of 0 only fills the prompt cache.
            let asked = request.count("max_tokens", 0)?;
            let limit = lowered(asked);
            let mut changes = vec![("max_tokens", limit.to_string())];
            if asked != Some(limit)
                && let Some(thinking) = request.get("thinking")?
                && let thinking = Object::of(thinking, "thinking")?
                && thinking.count("budget_tokens", 0)?.is_some_and(|budget| budget >= limit)
            {
                if limit <= THINKING_TOKENS_MIN {
                    return Ok(None);
                }
                let budget = (limit / 2).max(THINKING_TOKENS_MIN).to_string();
                changes.push(("thinking", thinking.rewritten(|_| true, &[("budget_tokens", budget)])));
            }
            Ok((limit > 0 || asked == Some(0)).then_some((limit, changes)))
        }
    }
}

/// A streamed chat completion reports its usage only if it is asked to. True if the caller had not asked.
fn ask_for_usage(request: &Object<'_>, changes: &mut Changes) -> Result<bool, RequestError> {
    if !request.flag("stream")? {
        return Ok(false);
    }
    let options = request.get("stream_options")?.map_or("{}", |options| options.get());
    let options = Object::parse(options.as_bytes(), "stream_options")?;
    changes.push(("stream_options", options.rewritten(|_| true, &[("include_usage", "true".into())])));
    Ok(!options.flag("include_usage")?)
}

/// The upstream must read the body as it was checked here, and answer in a form that can be read as it comes.
fn set_headers(headers: &mut Vec<(HeaderName, HeaderValue)>, api: ModelApi) {
    headers.retain(|(name, _)| ![CONTENT_TYPE, CONTENT_ENCODING, ACCEPT_ENCODING].contains(name));
    headers.push((CONTENT_TYPE, HeaderValue::from_static("application/json")));
    headers.push((ACCEPT_ENCODING, HeaderValue::from_static("identity")));
    if api == ModelApi::Anthropic && headers.iter().all(|(name, _)| *name != ANTHROPIC_VERSION) {
        headers.push((ANTHROPIC_VERSION, HeaderValue::from_static("2023-06-01")));
    }
    headers.sort_by(|(left, _), (right, _)| left.as_str().cmp(right.as_str()));
}
