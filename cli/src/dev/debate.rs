//! The debate server of `tollmesh dev`, and the target that sells it.

use std::net::Ipv4Addr;

use anyhow::ensure;
use serde::Deserialize;
use serde_json::{Value, json};
use tollmesh_core::money::Usd;
use tollmesh_debate::{DEBATERS_MAX, DEBATERS_MIN, ROUNDS_MAX, Server};
use tollmesh_gateway::config::{Config, ConfigFile};
use tollmesh_gateway::targets::{RouteConfig, TargetConfig};
use url::Url;

pub const TARGET: &str = "debate";
/// The top-level keys of [`Settings`].
pub const KEYS: [&str; 2] = ["debate", "debate_price"];
const PRICE: Usd = Usd::micros(50_000);
const CARD_PRICE: Usd = Usd::micros(1_000);
const NO_MODEL: &str = "no model is configured, so there can be no debate; see --model-url and --model";

#[derive(clap::Args)]
pub struct Models {
    /// An OpenAI-compatible base URL for debates, ending in /v1
    #[arg(long, value_name = "URL", requires = "model", value_parser = web_url)]
    model_url: Option<Url>,
    /// A model that --model-url serves; may repeat
    #[arg(long, value_name = "NAME", requires = "model_url", num_args = 1..)]
    model: Vec<String>,
}

fn web_url(text: &str) -> Result<Url, &'static str> {
    let url = crate::paying::with_scheme(text).parse::<Url>().ok();
    url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or("expected an http or https URL")
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    debate: tollmesh_debate::Config,
    debate_price: Option<Usd>,
}

pub async fn start(models: &Models, file: &ConfigFile, gateway: &Config) -> anyhow::Result<Server> {
    let mut config = file.read::<Settings>(|key| KEYS.contains(&key))?.debate;
    if let Some(url) = &models.model_url {
        config.add_dev_models(url.clone(), &models.model);
    }
    config.prepare(file, "debate.")?;
    config.fill_accounts_for_dev(file, "debate.");
    if !file.sets("debate.listen") {
        config.listen = (Ipv4Addr::LOCALHOST, 0).into();
    }
    if !file.sets("debate.data_dir") {
        config.data_dir = gateway.data_dir.join("debate");
    }
    if !file.sets("debate.upstream.allow_loopback") {
        config.upstream.allow_loopback = gateway.upstream.allow_loopback;
    }
    ensure!(
        config.listen.ip().to_canonical().is_loopback(),
        "dev listens on loopback only, not on {}",
        config.listen
    );
    ensure!(
        !file.sets("debate.tls"),
        "debate.tls cannot be set under dev, whose gateway calls the server on loopback"
    );
    Server::start(config).await
}

/// Adds the server's target to `gateway`, unless that has one of the same name.
pub fn sell(server: &Server, file: &ConfigFile, gateway: &mut Config) -> anyhow::Result<()> {
    let (Settings { debate_price, .. }, credential) =
        (file.read(|key| KEYS.contains(&key))?, server.service_key());
    let routes = routes(debate_price.unwrap_or(PRICE), server.has_models());
    let target = TargetConfig {
        base_url: format!("http://{}", server.address),
        credential,
        routes,
        ..Default::default()
    };
    gateway.targets.entry(TARGET.into()).or_insert(target);
    Ok(())
}

fn routes(price: Usd, has_models: bool) -> Vec<RouteConfig> {
    let closed = (!has_models).then(|| NO_MODEL.to_owned());
    let debate = |method, path| RouteConfig {
        is_unsafe: Some(true),
        closed: closed.clone(),
        ..RouteConfig::new(method, path, price)
    };
    let free =
        |method, path| RouteConfig { is_unsafe: Some(false), ..RouteConfig::new(method, path, Usd::ZERO) };
    let checkout =
        RouteConfig::priced_by("POST", "/v1/checkout/:id", "usd", Usd::dollars(5), Usd::dollars(500));
    let (text, question) = (json!({"type": "string"}), "Are tabs better than spaces?");
    let rounds = json!({"type": "integer", "minimum": 1, "maximum": ROUNDS_MAX});
    let models = json!({"type": "array", "items": text, "minItems": DEBATERS_MIN, "maxItems": DEBATERS_MAX});
    let asking = |name: &str, mut more: Value| {
        more[name] = text.clone();
        json!({"type": "object", "properties": more, "required": [name], "examples": [{name: question}]})
    };
    let chaired = json!({
        "type": "object",
        "properties": {"question": text, "debaterIds": models, "chairId": text},
        "required": ["question", "debaterIds", "chairId"],
    });
    let chat = json!({
        "type": "object",
        "properties": {"model": {"const": "debate"}, "messages": {"type": "array"}, "stream": {"type": "boolean"}},
        "required": ["model", "messages"],
        "examples": [{"model": "debate", "messages": [{"role": "user", "content": question}]}],
    });
    let about = |route, description: &str, input| RouteConfig {
        description: Some(description.into()),
        input,
        ..route
    };
    let streamed = "A debate among several models, as server-sent events";
    let validate = RouteConfig { closed: closed.clone(), ..free("POST", "/api/debate/validate") };
    let card = RouteConfig { is_unsafe: Some(false), ..RouteConfig::new("POST", "/api/card", CARD_PRICE) };
    vec![
        about(debate("GET", "/debate"), streamed, Some(asking("question", json!({"rounds": rounds})))),
        about(
            debate("POST", "/debate"),
            streamed,
            Some(asking("question", json!({"rounds": rounds, "models": models}))),
        ),
        about(debate("POST", "/api/synthesise"), streamed, Some(chaired)),
        about(debate("GET", "/api/debate/stream"), streamed, Some(asking("topic", json!({})))),
        about(debate("POST", "/api/v1/requests"), "A debate to poll for", Some(asking("query", json!({})))),
        about(card, "A verdict as a PNG", Some(asking("topic", json!({"verdict": text})))),
        about(RouteConfig { idempotent: Some(true), ..checkout }, "Pays for an account's checkout", None),
        about(free("GET", "/api/v1/requests/:id"), "A debate's state and verdict", None),
        about(free("GET", "/api/v1/requests/:id/stream"), "The same, as server-sent events", None),
        about(free("GET", "/api/models"), "The models that can debate", None),
        about(free("GET", "/api/providers"), "Their providers", None),
        about(validate, "Checks a topic", Some(asking("topic", json!({})))),
        about(debate("POST", "/v1/chat/completions"), "A debate as an OpenAI chat completion", Some(chat)),
        about(free("GET", "/v1/models"), "The one model that chat clients may ask for", None),
    ]
}
