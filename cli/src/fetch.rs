//! `tollmesh fetch`: curl, through a gateway, paying as it goes.

mod answer;
mod destination;
mod progress;
mod template;

use std::io::{self, IsTerminal as _, Read as _, Write as _};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context as _;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use tokio::sync::mpsc;
use tollmesh_payments::client::{Charge, Part, Request, gateway_url};

use self::answer::head_text;
pub use self::answer::{Route, gateway_failure, status_line};
use self::destination::Destination;
use self::progress::Progress;
pub use self::template::Template;
use crate::paying::{EXIT_CODES, Exit, PayArgs, Payer, note};

type Header = (HeaderName, HeaderValue);

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Args {
    /// What to fetch through the gateway. A path, such as /stats, is asked of the gateway itself
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// Ask each URL itself, and pay it from the wallet: any x402 seller. Without a scheme it is https
    #[arg(long, conflicts_with = "gateway_headers")]
    direct: bool,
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
    /// Print no receipt, and no progress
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
fn template(args: &Args) -> anyhow::Result<Template> {
    let parts = args.data.iter().chain(&args.json).map(|data| read_data(data));
    let parts = parts.collect::<anyhow::Result<Vec<_>>>()?;
    let body = (!parts.is_empty()).then(|| parts.join(&b'&'));
    let mut headers = HeaderMap::new();
    for (name, value) in &args.headers {
        let separator: &[u8] = if name == "cookie" { b"; " } else { b", " };
        let joined = headers.get(name).map(|first| [first.as_bytes(), separator, value.as_bytes()].concat());
        headers.insert(name, joined.map_or(Ok(value.clone()), HeaderValue::try_from)?);
    }
    if body.is_some() {
        let kind = if args.json.is_some() { "application/json" } else { "application/x-www-form-urlencoded" };
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
    }
    let method = args.method.clone().unwrap_or(if body.is_some() { Method::POST } else { Method::GET });
    Ok(Template { method, headers, body })
}

fn request_for(
    args: &Args,
    template: &Template,
    gateway: &url::Url,
    url: &str,
) -> anyhow::Result<(Request, Route)> {
    if args.direct {
        let seller = gateway_url(url).filter(|_| !url.starts_with('/'));
        let seller = seller.context("--direct takes a seller's http or https URL")?;
        return Ok((template.for_seller(seller), Route::Direct));
    }
    let route = Route::of(url);
    let request = match route {
        Route::Proxied => template.through_gateway(gateway, url, None),
        Route::Target | Route::Direct => template.for_gateway(gateway, url),
    };
    Ok((request.headers(args.gateway_headers.iter().cloned().collect()), route))
}

/// Writes a successful reply as it comes. Returns whether one began.
async fn write_parts(
    mut parts: mpsc::Receiver<Part>,
    out: &mut Destination,
    args: &Args,
    route: Route,
) -> io::Result<bool> {
    let Some(Part::Head { status, headers }) = parts.recv().await else { return Ok(false) };
    if args.include {
        out.write_all(head_text(route, status, &headers).as_bytes())?;
    }
    let is_watched = args.output.is_some() || io::stderr().is_terminal() && !io::stdout().is_terminal();
    let mut progress = Progress::start();
    progress.length = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    loop {
        out.flush()?;
        tokio::select! {
            part = parts.recv() => match part {
                Some(Part::Data(bytes)) => {
                    out.write_all(&bytes)?;
                    progress.received += bytes.len() as u64;
                }
                _ => return Ok(true),
            },
            () = progress.report(), if is_watched && !args.silent => {}
        }
    }
}

/// Buys one reply, and says what it cost. Returns the status of the answer, or why there is none.
async fn fetch(
    args: &Args,
    payer: &Payer,
    (request, route): (Request, Route),
    out: &mut Destination,
) -> io::Result<Result<u16, Exit>> {
    let (sender, parts) = mpsc::channel(4);
    let sending = async move { payer.client.send(&request.stream_to(sender)).await };
    let (sent, has_begun) = tokio::join!(sending, write_parts(parts, out, args, route));
    let reply = match sent {
        Ok(reply) => reply,
        Err(error) if args.direct => return Ok(Err(payer.report_sellers(&error))),
        Err(error) => return Ok(Err(payer.report(&error))),
    };
    let (charge, is_success) = (reply.charge(), reply.status.is_success());
    let has_broken = matches!(has_begun, Ok(true)) && !is_success;
    let failure = match has_broken {
        true => Some(format!("the reply broke off, and then {}", gateway_failure(&reply))),
        false => route.failure_in(&reply),
    };
    if let Some(reason) = failure {
        note(&format!("error: {reason}"));
        note(&charge.to_string());
        let is_lost = matches!(charge, Charge::NoReceipt(_)) && reply.gateway_code().is_none();
        return Ok(Err(if is_lost { Exit::Unresolved } else { Exit::Gateway }));
    }
    if !args.silent && (is_success || charge != Charge::NotPaid) {
        payer.show_cost(charge);
    }
    if !has_begun? {
        let head = if args.include { head_text(route, reply.status, &reply.headers) } else { String::new() };
        out.write_all(head.as_bytes())?;
        out.write_all(&reply.body)?;
        out.flush()?;
    }
    Ok(Ok(reply.status.as_u16()))
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (template, payer) = (template(&args)?, args.paying.payer()?);
    let requests = args.urls.iter().map(|url| request_for(&args, &template, &payer.gateway, url));
    let requests = requests.collect::<anyhow::Result<Vec<_>>>()?;
    // Opened first, so that nothing is bought that cannot be kept.
    let mut out = match &args.output {
        Some(path) => {
            Destination::open(path).with_context(|| format!("{} cannot be written", path.display()))?
        }
        None => Destination::stdout(),
    };

    let (mut failure, mut has_good_reply) = (None, false);
    for request in requests {
        match fetch(&args, &payer, request, &mut out).await {
            // Nobody reads any more, so nothing more is bought.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            fetched => match fetched.context("the reply cannot be written")? {
                Ok(status) => {
                    has_good_reply |= status < 400;
                    failure = failure.or((args.fail && status >= 400).then_some(Exit::Status));
                }
                Err(exit) => failure = failure.or(Some(exit)),
            },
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
