//! `tollmesh debate`: buys a debate in DebateTalk's dialect, and shows it as it happens.

use std::io::{self, Write as _};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use anyhow::Context as _;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
use serde_json::{Value, json};
use tollmesh_debate::{DEBATERS_MAX, DEBATERS_MIN, ROUNDS_MAX};
use tollmesh_payments::client::{Reply, Request};
use url::Url;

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
    let motion = Question::new(&question, args.models, args.rounds)?;
    let (payer, failure) = (args.paying.payer()?, Arc::new(OnceLock::new()));
    let (is_json, failed) = (args.json, failure.clone());
    let request = motion.request(&payer.gateway, &args.target, move |event| {
        if let Some(failure) = failure_in(&event) {
            let _ = failed.set(failure);
        }
        if let Some(words) = if is_json { Some(event.to_string()) } else { words(&event) } {
            // A model's words cannot steer the terminal.
            let words = words.replace(|letter: char| letter.is_control() && letter != '\n', " ");
            let _ = writeln!(io::stdout(), "{words}");
        }
    });

    let reply = payer.client.send(&request).await;
    if let Some(failure) = failure.get().cloned().or_else(|| refusal(reply.as_ref().ok()?)) {
        note(&format!("error: {failure}"));
        return Ok(Exit::Gateway.into());
    }
    match reply {
        Ok(reply) => payer.show_cost(reply.charge()),
        Err(error) => return Ok(payer.report(&error).into()),
    }
    Ok(ExitCode::SUCCESS)
}

/// What is to be debated, and by whom.
pub struct Question(Value);

impl Question {
    /// Refuses what the server is sure to, since that would first take a payment.
    pub fn new(question: &str, models: Vec<String>, rounds: Option<u32>) -> anyhow::Result<Self> {
        let question = question.trim_start_matches('\u{feff}').trim();
        anyhow::ensure!(!question.is_empty(), "the question is empty");
        anyhow::ensure!(rounds.is_none_or(|rounds| rounds <= ROUNDS_MAX), "rounds is at most {ROUNDS_MAX}");
        let models = Some(models).filter(|models| !models.is_empty());
        let fits = |models: &Vec<String>| (DEBATERS_MIN..=DEBATERS_MAX).contains(&models.len());
        anyhow::ensure!(
            models.as_ref().is_none_or(fits),
            "a debate takes {DEBATERS_MIN} to {DEBATERS_MAX} models"
        );
        Ok(Self(json!({"question": question, "models": models, "rounds": rounds})))
    }

    pub fn request(
        &self,
        gateway: &Url,
        target: &str,
        mut on_event: impl FnMut(Value) + Send + 'static,
    ) -> Request {
        let mut line = Vec::new();
        Request::to_gateway(Method::POST, gateway, &format!("/t/{target}/debate"))
            .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .body(self.0.to_string())
            .watch(move |bytes| {
                for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
                    line.extend(piece);
                    if piece.ends_with(b"\n") {
                        let line = std::mem::take(&mut line);
                        let event =
                            line.strip_prefix(b"data:").and_then(|data| serde_json::from_slice(data).ok());
                        event.into_iter().for_each(&mut on_event);
                    }
                }
            })
    }
}

pub fn failure_in(event: &Value) -> Option<String> {
    let message = (event["type"] == "error").then(|| text(&event["data"]["message"]))?;
    Some(format!("{message} Whatever was paid for it is credited."))
}

/// Why a debate never began.
pub fn refusal(reply: &Reply) -> Option<String> {
    if reply.status.is_success() {
        return None;
    }
    let body = serde_json::from_slice::<Value>(&reply.body).unwrap_or_default();
    let reason = body["error"].as_str().or(body["error"]["message"].as_str()).unwrap_or("it gave no reason");
    let credit =
        reply.receipt.as_ref().map_or("", |_| " The payment is credited, and pays for your next request.");
    Some(format!("the gateway answered {}: {}.{credit}", reply.status, reason.trim_end_matches('.')))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn words(event: &Value) -> Option<String> {
    let data = &event["data"];
    let indented = |value: &Value| text(value).replace('\n', "\n    ");
    Some(match text(&event["type"]) {
        "debate_start" => {
            let debaters = ('A'..='Z').zip(data["models"].as_array()?);
            let debaters: Vec<_> =
                debaters.map(|(letter, name)| format!("Model {letter} is {}", text(name))).collect();
            debaters.join(", ")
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
