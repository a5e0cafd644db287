//! The command line of `tollmesh sell`.

use std::net::SocketAddr;
use std::path::PathBuf;

use tollmesh_core::money::Usd;
use tollmesh_gateway::config::parse_socket_address;
use tollmesh_payments::client::gateway_url;
use url::Url;

#[derive(clap::Args)]
pub struct Args {
    /// Where the API is, such as http://localhost:8000
    #[arg(value_parser = api_url)]
    pub url: Url,
    /// Dollars for each call
    #[arg(long, value_name = "USD")]
    pub price: Usd,
    /// Sell only the operations of this OpenAPI document, in JSON or YAML [default: every route]
    #[arg(long, value_name = "FILE|URL")]
    pub openapi: Option<String>,
    /// It is sold at /t/NAME
    #[arg(long, default_value = "api", value_parser = target_name)]
    pub name: String,
    /// Play money needs a loopback address [default: 127.0.0.1:8402]
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    pub listen: Option<SocketAddr>,
    /// Keep payments and balances here [default: ./data with --pay-to, and else a temporary folder]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Take payments to this address [default: take play money]
    #[arg(long, value_name = "ADDRESS", requires_all = ["network", "facilitator"])]
    pub pay_to: Option<String>,
    /// The network of --pay-to, such as eip155:8453
    #[arg(long, value_name = "ID", requires = "pay_to")]
    pub network: Option<String>,
    /// The x402 facilitator that settles those payments
    #[arg(long, value_name = "URL", requires = "pay_to")]
    pub facilitator: Option<Url>,
    /// Save all this as a config for tollmesh-node, and exit
    #[arg(long, value_name = "FILE")]
    pub write: Option<PathBuf>,
    /// Print one line of JSON once ready
    #[arg(long)]
    pub json: bool,
}

fn api_url(text: &str) -> Result<Url, &'static str> {
    // As for a gateway, a URL without a scheme is https unless it is on loopback.
    let url = if text.contains("://") { Url::parse(text.trim()).ok() } else { gateway_url(text) };
    url.filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("expected an http or https URL, such as http://localhost:8000")
}

fn target_name(text: &str) -> Result<String, &'static str> {
    let is_name =
        !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    is_name.then(|| text.to_owned()).ok_or("expected letters, digits, dashes and underscores")
}
