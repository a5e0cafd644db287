//! `tollmesh ws`: a paid WebSocket session between standard input and standard output.

use std::io::{self, ErrorKind};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context as _;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::{HeaderName, HeaderValue};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Stdin};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tollmesh_core::session::MEGABYTE;
use tollmesh_payments::client::{Charge, Closed, Message, Session, SessionRequest};

use crate::paying::{EXIT_CODES, Exit, PayArgs, note};

const SHOW_INTERVAL: Duration = Duration::from_secs(60);
const CHUNK_BYTES: usize = 64 * 1024;
/// No gateway takes a larger message.
const LINE_BYTES_MAX: u64 = 1024 * MEGABYTE;

#[derive(clap::Args)]
#[command(after_help = format!("{EXIT_CODES}\n  8  the session's time, data or key ran out"))]
pub struct Args {
    /// The ws or wss URL to relay to, or a target's route such as /t/api/feed. Without one, each line is a request, such as {"id":1,"url":"https://…"}
    #[arg(value_name = "URL")]
    target: Option<String>,
    /// What is billed [default: hybrid]
    #[arg(long, value_parser = ["hybrid", "time", "data"], ignore_case = true)]
    model: Option<String>,
    /// [default: 5, or no limit with --on-key]
    #[arg(long)]
    minutes: Option<f64>,
    /// [default: 50, or no limit with --on-key]
    #[arg(long)]
    megabytes: Option<f64>,
    /// Pay from the balance key as the session goes, up to --max-price. A target's route always does
    #[arg(long)]
    on_key: bool,
    /// A header for the upstream's handshake, such as "X-API-Key: …"
    #[arg(short = 'H', long = "header", value_name = "HEADER", value_parser = crate::fetch::header, requires = "target")]
    upstream_headers: Vec<(HeaderName, HeaderValue)>,
    /// A subprotocol to offer
    #[arg(long = "protocol", value_name = "NAME", requires = "target")]
    protocols: Vec<HeaderValue>,
    /// A header for the gateway, such as "x-node-region: eu-west"
    #[arg(long = "gateway-header", value_name = "HEADER", value_parser = crate::fetch::header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// Send input as binary messages, not line by line, and add no line breaks to the output
    #[arg(short, long, requires = "target")]
    binary: bool,
    /// Stay connected after the input ends
    #[arg(short, long)]
    no_close: bool,
    /// Print no receipt, and not what is left
    #[arg(short, long)]
    silent: bool,
    #[command(flatten)]
    paying: PayArgs,
}

impl Args {
    fn request(&self) -> SessionRequest {
        let request = SessionRequest::default();
        let request = self.target.iter().fold(request, |request, url| request.target(url));
        let request = self.model.iter().fold(request, |request, model| request.model(model));
        let request = self.minutes.into_iter().fold(request, SessionRequest::minutes);
        let request = self.megabytes.into_iter().fold(request, SessionRequest::megabytes);
        let upstream_headers = self.upstream_headers.iter().cloned();
        let request =
            upstream_headers.fold(request, |request, (name, value)| request.upstream_header(name, value));
        let protocols = self.protocols.iter().map(|name| (SEC_WEBSOCKET_PROTOCOL, name.clone()));
        let headers = self.headers.iter().cloned().chain(protocols);
        headers.fold(request, |request, (name, value)| request.header(name, value))
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let request = args.request();
    let Args { target, binary, no_close, silent, on_key, paying, .. } = args;
    let on_key = on_key || target.as_ref().is_some_and(|target| target.starts_with("/t/"));
    let payer = paying.payer()?;
    let opened = if on_key {
        let key = payer.balance_key.as_ref().context("this needs a balance key; set TOLLMESH_BALANCE_KEY")?;
        payer.client.session_on_key(&payer.gateway, key, &request).await
    } else {
        payer.client.session(&payer.gateway, &request).await
    };
    let session = match opened {
        Ok(session) => session,
        Err(error) => return Ok(payer.report(&error).into()),
    };
    let show = |line: &str| {
        if !silent {
            note(&format!("{line}{}", what_is_left(&session)));
        }
    };
    let stop = tollmesh_program::stop_signal()?;
    if !silent && !on_key {
        payer.show_cost(Charge::new(session.receipt.as_ref(), None, session.balance_cost));
    }
    show(&format!("connected through {} for at most ${}", session.served_by, session.cost));

    let received = Semaphore::new(0);
    let input = async {
        let sent = send_input(&session, binary).await.context("standard input cannot be read")?;
        if target.is_none() {
            // Every request gets one reply.
            drop(received.acquire_many(sent).await);
        }
        if !no_close {
            session.close().await;
        }
        std::future::pending().await
    };
    let clock = async {
        loop {
            sleep(SHOW_INTERVAL).await;
            show("open");
        }
    };
    let closed = tokio::select! {
        failed = input => return failed,
        () = clock => None,
        () = stop => None,
        closed = print_output(&session, binary, &received) => match closed {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => None,
            closed => Some(closed.context("standard output cannot be written")?),
        },
    };
    match closed {
        Some(closed) if closed.is_expiry() => {
            note(&format!("error: the session is used up: {}", closed.reason));
            Ok(Exit::UsedUp.into())
        }
        Some(closed) if !matches!(closed.code, 1000 | 1005) => {
            note(&format!("error: {closed}"));
            Ok(Exit::Gateway.into())
        }
        _ => {
            show("closed");
            Ok(ExitCode::SUCCESS)
        }
    }
}

/// Such as `: 4:59 and 49.900 MB left`, of the limits that the session has.
fn what_is_left(session: &Session) -> String {
    let (time, bytes) = (session.time_left(), session.bytes_left());
    let time = (time != Duration::MAX).then(|| format!("{}:{:02}", time.as_secs() / 60, time.as_secs() % 60));
    let data = (bytes != u64::MAX).then(|| format!("{:.3} MB", bytes as f64 / MEGABYTE as f64));
    let left = Vec::from_iter(time.into_iter().chain(data)).join(" and ");
    if left.is_empty() { left } else { format!(": {left} left") }
}

/// Returns how many messages it sent, once the input or the session has ended.
async fn send_input(session: &Session, is_binary: bool) -> io::Result<u32> {
    let mut input = BufReader::with_capacity(CHUNK_BYTES, tokio::io::stdin());
    let mut sent = 0u32;
    let mut is_first = true;
    loop {
        let Some(bytes) = read(&mut input, is_binary, session.bytes_left()).await? else { return Ok(sent) };
        let message = if is_binary {
            Message::Binary(bytes.into())
        } else {
            let line =
                String::from_utf8(bytes).map_err(|_| io::Error::other("it is not UTF-8; see --binary"))?;
            let line = line.strip_prefix('\u{feff}').filter(|_| is_first).unwrap_or(&line);
            Message::Text(line.trim_end_matches(['\r', '\n']).to_owned())
        };
        is_first = false;
        if matches!(&message, Message::Text(line) if line.trim().is_empty()) {
            continue;
        }
        if session.send(message).await.is_err() {
            return Ok(sent);
        }
        sent = sent.saturating_add(1);
    }
}

/// A line is cut a little past `left` bytes, where it could not be delivered anyway.
async fn read(input: &mut BufReader<Stdin>, is_binary: bool, left: u64) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    if is_binary {
        bytes.extend_from_slice(input.fill_buf().await?);
        input.consume(bytes.len());
    } else {
        input.take(left.min(LINE_BYTES_MAX) + CHUNK_BYTES as u64).read_until(b'\n', &mut bytes).await?;
    }
    Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
}

async fn print_output(session: &Session, is_binary: bool, received: &Semaphore) -> io::Result<Closed> {
    let mut output = tokio::io::stdout();
    loop {
        let mut bytes = match session.receive().await {
            Ok(Message::Text(text)) => text.into_bytes(),
            Ok(Message::Binary(bytes)) => bytes.into(),
            Err(closed) => return Ok(closed),
        };
        if !is_binary && bytes.last() != Some(&b'\n') {
            bytes.push(b'\n');
        }
        output.write_all(&bytes).await?;
        output.flush().await?;
        received.add_permits(1);
    }
}
