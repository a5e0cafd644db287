//! `tollmesh debate`: buys a debate in DebateTalk's dialect, and shows it as it happens.

use std::io::{self, Write as _};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use anyhow::Context as _;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
use serde_json::{Value, json};
use tollmesh_payments::client::Request;

use crate::paying::{EXIT_CODES, Exit, PayArgs, note};

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Args {
    /// What to debate; - reads standard input
    question: String,
    /// A debater's model; repeat it for each [default: the server's panel]
    #[arg(long = "model", value_name = "ID")]
    models: Vec<String>,
    /// The most rounds [default: the server's]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// The name under which the gateway sells debates
    #[arg(long, value_name = "NAME", default_value = crate::dev::DEBATE_TARGET)]
    target: String,
    /// Print each event as a line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    paying: PayArgs,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let question = match args.question.as_str() {
        "-" => io::read_to_string(io::stdin()).context("standard input cannot be read")?,
        question => question.to_owned(),
    };
    let question = question.trim_start_matches('\u{feff}').trim();
    anyhow::ensure!(!question.is_empty(), "the question is empty");
    let models = Some(args.models).filter(|models| !models.is_empty());
    let body = json!({"question": question, "models": models, "rounds": args.rounds});
    let (payer, failure) = (args.paying.payer()?, Arc::new(OnceLock::new()));
    let mut screen = Screen { is_json: args.json, line: Vec::new(), failure: failure.clone() };
    let request = Request::to_gateway(Method::POST, &payer.gateway, &format!("/t/{}/debate", args.target))
        .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
        .body(body.to_string())
        .watch(move |bytes| screen.take(bytes));

    let reply = payer.client.send(&request).await;
    if let Some(message) = failure.get() {
        note(&format!("error: {message} Whatever was paid for it is credited."));
        return Ok(Exit::Gateway.into());
    }
    match reply {
        Ok(reply) if reply.status.is_success() => payer.show_receipt(reply.receipt.as_ref()),
        Ok(reply) => {
            let error = serde_json::from_slice::<Value>(&reply.body).unwrap_or_default()["error"].take();
            let reason = error.as_str().or(error["message"].as_str()).unwrap_or("it gave no reason");
            note(&format!("error: the gateway answered {}: {reason}", reply.status));
            if reply.receipt.is_some() {
                note("The payment is credited, and pays for your next request.");
            }
            return Ok(Exit::Gateway.into());
        }
        Err(error) => return Ok(payer.report(&error).into()),
    }
    Ok(ExitCode::SUCCESS)
}

struct Screen {
    is_json: bool,
    line: Vec<u8>,
    failure: Arc<OnceLock<String>>,
}

impl Screen {
    fn take(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(piece);
            if piece.ends_with(b"\n") {
                let line = std::mem::take(&mut self.line);
                let event = line.strip_prefix(b"data:").and_then(|data| serde_json::from_slice(data).ok());
                event.iter().for_each(|event| self.show(event));
            }
        }
    }

    fn show(&self, event: &Value) {
        if event["type"] == "error" {
            let _ = self.failure.set(text(&event["data"]["message"]).to_owned());
        }
        if let Some(words) = if self.is_json { Some(event.to_string()) } else { words(event) } {
            // A model's words cannot steer the terminal.
            let words = words.replace(|letter: char| letter.is_control() && letter != '\n', " ");
            let _ = writeln!(io::stdout(), "{words}");
        }
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn words(event: &Value) -> Option<String> {
    let data = &event["data"];
    let indented = |value: &Value| text(value).replace('\n', "\n    ");
    Some(match text(&event["type"]) {
        "debate_start" => {
            let seats = ('A'..='Z').zip(data["models"].as_array()?);
            let seats: Vec<_> =
                seats.map(|(letter, name)| format!("Model {letter} is {}", text(name))).collect();
            seats.join(", ")
        }
        "round_start" => format!("\nRound {} ({})", data["round"], text(&data["phase"])),
        "model_response" => {
            let sure = data["confidence"].as_f64().map(|share| format!(" ({:.0}% sure)", share * 100.0));
            format!("  {}{}: {}", text(&data["name"]), sure.unwrap_or_default(), indented(&data["answer"]))
        }
        "model_skipped" => format!("  {} was skipped: {}", text(&data["name"]), text(&data["message"])),
        "consensus" => match data["score"].as_u64() {
            Some(score) => format!("  Agreement: {score} of 100"),
            None => "  The judge gave no score.".into(),
        },
        "final" => {
            let standing =
                if data["consensus_reached"] == true { "the panel agreed" } else { "no consensus" };
            format!("\nVerdict ({standing})\n    {}\n", indented(&data["synthesis"]))
        }
        _ => return None,
    })
}
