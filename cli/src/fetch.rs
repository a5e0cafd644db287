//! `tollmesh fetch`: curl, through a gateway, paying as it goes.

mod output;

use std::fs::File;
use std::io::{self, Read as _, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context as _;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::json;
use tollmesh_payments::client::{Error, Request, Usd, Wallet};
use url::Url;

use self::output::{Answer, note};
use crate::wallet::{ChainArgs, KeyArgs};

const EXIT_CODES: &str = "Exit codes:
   0  a reply arrived
   1  a key or a file cannot be used
   2  the command line is wrong
   3  the price is above --max-price or --budget; nothing was paid
   4  the wallet cannot pay, or its payment was refused
   5  a payment was sent, and its outcome is unknown
   6  the gateway answered with an error
   7  the gateway cannot be reached
  22  with --fail, the reply's status is 400 or above";

#[derive(Clone, Copy)]
enum Exit {
    Limit = 3,
    Unpaid = 4,
    Unresolved = 5,
    Gateway = 6,
    Unreachable = 7,
    Status = 22,
}

type Header = (HeaderName, HeaderValue);

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Args {
    /// What to fetch through the gateway. A path, such as /stats, is asked of the gateway itself
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// [default: GET, or POST with a body]
    #[arg(short = 'X', long = "request", value_name = "METHOD", value_parser = method)]
    method: Option<Method>,
    /// A header for the upstream, as "Name: value"
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = header)]
    headers: Vec<Header>,
    /// The body, byte for byte; @FILE reads a file, and @- standard input. Several are joined by &
    #[arg(short, long, alias = "data-binary", allow_hyphen_values = true)]
    data: Vec<String>,
    /// Like --data, with the content type application/json
    #[arg(long, value_name = "DATA", conflicts_with = "data")]
    json: Option<String>,
    /// Print the reply's status and headers too
    #[arg(short, long)]
    include: bool,
    /// Write to this file, not to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Exit with 22 if the reply's status is 400 or above
    #[arg(short, long)]
    fail: bool,
    /// Print no receipt
    #[arg(short, long)]
    silent: bool,
    #[arg(long, env = "TOLLMESH_GATEWAY", default_value = "http://127.0.0.1:8402", value_name = "URL", value_parser = gateway)]
    gateway: Url,
    /// A header for the gateway, such as x-api-key or Idempotency-Key
    #[arg(long = "gateway-header", value_name = "HEADER", value_parser = header)]
    gateway_headers: Vec<Header>,
    /// The most to pay for one URL, in dollars
    #[arg(long, env = "TOLLMESH_MAX_PRICE", default_value = "0.10", value_name = "USD")]
    max_price: Usd,
    /// The most to pay for all the URLs together
    #[arg(long, value_name = "USD")]
    budget: Option<Usd>,
    /// How long to keep sending one payment again while its outcome is unknown
    #[arg(long, default_value_t = 600, value_name = "SECONDS")]
    patience: u32,
    #[command(flatten)]
    key: KeyArgs,
    #[command(flatten)]
    chain: ChainArgs,
}

fn method(text: &str) -> Result<Method, &'static str> {
    text.trim().to_ascii_uppercase().parse().map_err(|_| "expected a method such as POST")
}

fn header(text: &str) -> Result<Header, &'static str> {
    let parse = |(name, value): (&str, &str)| Some((name.trim().parse().ok()?, value.trim().parse().ok()?));
    text.split_once(':').and_then(parse).ok_or("expected \"Name: value\"")
}

fn gateway(text: &str) -> Result<Url, &'static str> {
    let url = with_scheme(text).parse::<Url>().ok();
    url.filter(|url| matches!(url.scheme(), "http" | "https")).ok_or("expected an http or https URL")
}

/// As in curl, a URL with no scheme is http.
fn with_scheme(url: &str) -> String {
    let url = url.trim();
    let has_scheme = url.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?', '#']));
    if has_scheme { url.to_owned() } else { format!("http://{url}") }
}

fn read_data(data: &str) -> anyhow::Result<Vec<u8>> {
    match data.strip_prefix('@') {
        Some("-") => {
            let mut body = Vec::new();
            io::stdin().read_to_end(&mut body).context("standard input cannot be read")?;
            Ok(body)
        }
        Some(path) => std::fs::read(path).with_context(|| format!("{path} cannot be read")),
        None => Ok(data.into()),
    }
}

/// What is sent for each URL.
struct Template {
    method: Method,
    headers: HeaderMap,
    body: Option<Vec<u8>>,
}

impl Template {
    fn of(args: &Args) -> anyhow::Result<Self> {
        let parts = args.data.iter().chain(&args.json).map(|data| read_data(data));
        let parts = parts.collect::<anyhow::Result<Vec<_>>>()?;
        let body = (!parts.is_empty()).then(|| parts.join(&b'&'));
        let mut headers = HeaderMap::new();
        for (name, value) in &args.headers {
            let separator: &[u8] = if name == "cookie" { b"; " } else { b", " };
            let joined =
                headers.get(name).map(|first| [first.as_bytes(), separator, value.as_bytes()].concat());
            headers.insert(name, joined.map_or(Ok(value.clone()), HeaderValue::try_from)?);
        }
        if body.is_some() {
            let kind =
                if args.json.is_some() { "application/json" } else { "application/x-www-form-urlencoded" };
            headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
        }
        let method = args.method.clone().unwrap_or(if body.is_some() { Method::POST } else { Method::GET });
        Ok(Self { method, headers, body })
    }

    fn for_gateway(&self, gateway: &Url, route: &str) -> Request {
        let request = Request::to_gateway(self.method.clone(), gateway, route)
            .body(self.body.clone().unwrap_or_default());
        self.headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name.clone(), value.clone()))
    }

    fn through_gateway(&self, gateway: &Url, url: &str) -> Request {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())));
        let headers = serde_json::Value::from_iter(headers);
        let mut job =
            json!({"target_url": with_scheme(url), "method": self.method.as_str(), "headers": headers});
        match self.body.as_deref().map(|body| (body, str::from_utf8(body))) {
            Some((_, Ok(text))) => job["body"] = text.into(),
            Some((bytes, Err(_))) => {
                (job["body"], job["body_encoding"]) = (STANDARD.encode(bytes).into(), "base64".into())
            }
            None => {}
        }
        // Only the upstream's content type tells a JSON string from text.
        Request::proxy(gateway, &job)
            .header(HeaderName::from_static("x-verbose"), HeaderValue::from_static("true"))
    }
}

fn exit_for(error: &Error) -> Exit {
    match error {
        Error::TooExpensive { .. } | Error::OverBudget { .. } => Exit::Limit,
        Error::CannotPay(_) | Error::Refused(_) => Exit::Unpaid,
        Error::Unresolved(_) => Exit::Unresolved,
        Error::Unreachable(_) => Exit::Unreachable,
        _ => Exit::Gateway,
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let template = Template::of(&args)?;
    let wallet = args.key.load()?;
    let has_wallet = wallet.is_some();
    // Opened first, so that nothing is bought that cannot be kept.
    let mut out: Box<dyn Write + Send> = match &args.output {
        Some(path) => {
            Box::new(File::create(path).with_context(|| format!("{} cannot be written", path.display()))?)
        }
        None => Box::new(io::stdout()),
    };
    // A sandbox gives any key play money, and a stored reply is free.
    let client = args.chain.client(wallet.unwrap_or_else(|| Wallet::generate(args.key.family())));
    let mut client = client.max_price(args.max_price).patience(Duration::from_secs(args.patience.into()));
    if let Some(budget) = args.budget {
        client = client.budget(budget);
    }

    let mut failure = None;
    for url in &args.urls {
        let is_route = url.starts_with('/');
        let request = match is_route {
            true => template.for_gateway(&args.gateway, url),
            false => template.through_gateway(&args.gateway, url),
        };
        let request = args
            .gateway_headers
            .iter()
            .cloned()
            .fold(request, |request, (name, value)| request.header(name, value));
        let reply = match client.send(&request).await {
            Ok(reply) => reply,
            Err(error) => {
                note(&format!("error: {error}"));
                match error {
                    Error::Refused(_) if !has_wallet => {
                        note("There is no key to pay with; `tollmesh wallet new` makes one.")
                    }
                    Error::Unreachable(_) => note(&format!(
                        "The gateway is {}; see --gateway.",
                        args.gateway.origin().ascii_serialization()
                    )),
                    _ => {}
                }
                failure = failure.or(Some(exit_for(&error)));
                continue;
            }
        };
        if !args.silent && (reply.receipt.is_some() || reply.status.is_success()) {
            note(&output::receipt(reply.receipt.as_ref()));
        }
        match if is_route { Ok(Answer::of_gateway(&reply)) } else { Answer::of_upstream(&reply) } {
            Ok(answer) => {
                match answer.write(&mut out, args.include) {
                    // Nobody reads any more, so nothing more is bought.
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                    written => written.context("the reply cannot be written")?,
                }
                failure = failure.or((args.fail && answer.status >= 400).then_some(Exit::Status));
            }
            Err(reason) => {
                note(&format!("error: {reason}"));
                failure = failure.or(Some(Exit::Gateway));
            }
        }
    }
    Ok(failure.map_or(ExitCode::SUCCESS, |exit| ExitCode::from(exit as u8)))
}
