//! `tollmesh fetch`: curl, through a gateway, paying as it goes.

mod destination;
mod output;

use std::io::{self, Read as _};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context as _;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::json;
use tollmesh_payments::client::Request;
use url::Url;

use self::destination::Destination;
pub use self::output::Answer;
use crate::paying::{Cost, EXIT_CODES, Exit, PayArgs, note, with_scheme};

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
    /// Write to this file, not to standard output. If the command fails, the file stays as it was
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Exit with 22 if the reply's status is 400 or above
    #[arg(short, long)]
    fail: bool,
    /// Print no receipt
    #[arg(short, long)]
    silent: bool,
    /// A header for the gateway, such as x-api-key or Idempotency-Key
    #[arg(long = "gateway-header", value_name = "HEADER", value_parser = header)]
    gateway_headers: Vec<Header>,
    #[command(flatten)]
    paying: PayArgs,
}

pub fn method(text: &str) -> Result<Method, &'static str> {
    text.trim().to_ascii_uppercase().parse().map_err(|_| "expected a method such as POST")
}

pub fn header(text: &str) -> Result<Header, &'static str> {
    let parse = |(name, value): (&str, &str)| Some((name.trim().parse().ok()?, value.trim().parse().ok()?));
    text.split_once(':').and_then(parse).ok_or("expected \"Name: value\"")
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
pub struct Template {
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Option<Vec<u8>>,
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

    pub fn for_gateway(&self, gateway: &Url, route: &str) -> Request {
        let request = Request::to_gateway(self.method.clone(), gateway, route)
            .body(self.body.clone().unwrap_or_default());
        self.headers
            .iter()
            .fold(request, |request, (name, value)| request.header(name.clone(), value.clone()))
    }

    pub fn through_gateway(&self, gateway: &Url, url: &str, select: Option<&[String]>) -> Request {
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
        if let Some(select) = select {
            job["select"] = select.into();
        }
        // Only the upstream's content type tells a JSON string from text.
        Request::proxy(gateway, &job)
            .header(HeaderName::from_static("x-verbose"), HeaderValue::from_static("true"))
            .header(HeaderName::from_static("x-stream"), HeaderValue::from_static("false"))
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let template = Template::of(&args)?;
    let payer = args.paying.payer()?;
    // Opened first, so that nothing is bought that cannot be kept.
    let mut out = match &args.output {
        Some(path) => {
            Destination::open(path).with_context(|| format!("{} cannot be written", path.display()))?
        }
        None => Destination::stdout(),
    };

    let (mut failure, mut has_good_reply) = (None, false);
    for url in &args.urls {
        let is_route = url.starts_with('/');
        let request = match is_route {
            true => template.for_gateway(&payer.gateway, url),
            false => template.through_gateway(&payer.gateway, url, None),
        };
        let request = args
            .gateway_headers
            .iter()
            .cloned()
            .fold(request, |request, (name, value)| request.header(name, value));
        let reply = match payer.client.send(&request).await {
            Ok(reply) => reply,
            Err(error) => {
                failure = failure.or(Some(payer.report(&error)));
                continue;
            }
        };
        let cost = Cost::of(&reply);
        if !args.silent && (reply.status.is_success() || !matches!(cost, Cost::Free | Cost::Unreported)) {
            payer.show_cost(cost);
        }
        match Answer::of(url, &reply) {
            Ok(answer) => {
                match answer.write(&mut out, args.include) {
                    // Nobody reads any more, so nothing more is bought.
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                    written => written.context("the reply cannot be written")?,
                }
                has_good_reply |= answer.status < 400;
                failure = failure.or((args.fail && answer.status >= 400).then_some(Exit::Status));
            }
            Err(reason) => {
                note(&format!("error: {reason}"));
                failure = failure.or(Some(Exit::Gateway));
            }
        }
    }
    if failure.is_none() {
        out.commit().context("the reply cannot be written")?;
    } else if has_good_reply && let Some(path) = out.keep_aside() {
        // They were paid for, and a write's reply cannot be fetched again.
        note(&format!(
            "The output file is unchanged. The replies that did arrive are in {}.",
            path.display()
        ));
    }
    Ok(failure.map_or(ExitCode::SUCCESS, ExitCode::from))
}
