//! The config that `tollmesh sell` stands for. It runs this same text, so `--write` cannot differ from it.

use std::fmt::Display;
use std::path::Path;

use anyhow::Context;
use tollmesh_payments::network::{Family, network_id};

use super::args::Args;

/// Nobody holds its key, and no live network accepts it.
const PLAY_PAY_TO: &str = "0x1111111111111111111111111111111111111111";

fn quoted(value: impl Display) -> toml::Value {
    value.to_string().replace("${", "$${").into()
}

/// `data_dir` and `openapi` are written as they are given.
pub(super) fn text(args: &Args, data_dir: &Path, openapi: Option<&Path>) -> anyhow::Result<String> {
    let routes = match openapi {
        Some(file) => format!("openapi = {}   # each of its operations is a route", quoted(file.display())),
        // A table of its own, so that it stays when the seller adds another.
        None => format!("\n[[targets.{}.routes]]\nmethod = \"*\"\npath = \"/*\"", args.name),
    };
    Ok(format!(
        r#"# Sells an API at /t/{name}. Run it with: tollmesh-node run --config FILE
# docs/targets.md explains each key.

listen = {listen}
data_dir = {data_dir}   # holds payments and balances, so back it up
# public_url = "https://api.example.com"

# Callers reach only the API below.
proxy.enabled = false
sessions.enabled = false

{payments}

[targets.{name}]
base_url = {url}
price = {price}   # dollars for each call
reuse = "none"   # each call is sent as it came, and charged
forward_headers = ["*"]
# credential_env = "API_KEY"   # a key that the API needs, and that callers never see
{routes}
"#,
        name = args.name,
        listen = quoted(args.listen.unwrap_or(tollmesh_gateway::config::Config::default().listen)),
        data_dir = quoted(data_dir.display()),
        payments = payments(args)?,
        url = quoted(args.url.as_str().trim_end_matches('/')),
        price = quoted(args.price),
    ))
}

fn payments(args: &Args) -> anyhow::Result<String> {
    let (Some(pay_to), Some(network), Some(facilitator)) = (&args.pay_to, &args.network, &args.facilitator)
    else {
        return Ok(format!(
            "# Play money. docs/selling.md says how to take real money.\n\
             [payments.evm]\nnetwork = \"{}\"\npay_to = \"{PLAY_PAY_TO}\"\nsettle = \"sandbox\"",
            Family::Evm.test_network().id
        ));
    };
    let network = network_id(network.trim());
    let family = Family::of_network(network)
        .with_context(|| format!("--network {network} is not known; expected an id such as eip155:8453"))?;
    Ok(format!(
        "[payments.{}]\nnetwork = {}\npay_to = {}\nsettle = \"facilitator\"\nfacilitator_url = {}",
        family.name(),
        quoted(network),
        quoted(pay_to),
        quoted(facilitator),
    ))
}
