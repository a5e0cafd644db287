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
use tollmesh_payments::client::{Closed, Message, Session, SessionRequest};

use crate::paying::{Cost, EXIT_CODES, Exit, PayArgs, note};

const SHOW_INTERVAL: Duration = Duration::from_secs(60);
const CHUNK_BYTES: usize = 64 * 1024;

#[derive(clap::Args)]
#[command(after_help = format!("{EXIT_CODES}\n  8  the session's time or data ran out"))]
pub struct Args {
    /// The ws or wss URL to relay to. Without one, each line is a request, such as {"id":1,"url":"https://…"}
    #[arg(value_name = "URL")]
    target: Option<String>,
    /// What is billed [default: hybrid]
    #[arg(long, value_parser = ["hybrid", "time", "data"], ignore_case = true)]
    model: Option<String>,
    /// [default: 5]
    #[arg(long)]
    minutes: Option<f64>,
    /// [default: 50]
    #[arg(long)]
    megabytes: Option<f64>,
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
        let protocols = self.protocols.iter().map(|name| (SEC_WEBSOCKET_PROTOCOL, name.clone()));
        let headers = self.headers.iter().cloned().chain(protocols);
        headers.fold(request, |request, (name, value)| request.header(name, value))
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let request = args.request();
    let Args { target, binary, no_close, silent, paying, .. } = args;
    let payer = paying.payer()?;
    let session = match payer.client.session(&payer.gateway, &request).await {
        Ok(session) => session,
        Err(error) => return Ok(payer.report(&error).into()),
    };
    let show = |line: &str| {
        if !silent {
            let (seconds, megabytes) =
                (session.time_left().as_secs(), session.bytes_left() as f64 / MEGABYTE as f64);
            note(&format!("{line}: {}:{:02} and {megabytes:.3} MB left", seconds / 60, seconds % 60));
        }
    };
    let stop = tollmesh_program::stop_signal()?;
    if !silent {
        payer.show_cost(Cost::new(session.receipt.as_ref(), None, session.balance_cost));
    }
    show(&format!("connected through {} for ${}", session.served_by, session.cost));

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
        input.take(left + CHUNK_BYTES as u64).read_until(b'\n', &mut bytes).await?;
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
