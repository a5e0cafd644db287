//! The `debate` tool.

use std::num::NonZeroU32;

use rmcp::RoleServer;
use rmcp::model::ProgressNotificationParam;
use rmcp::service::RequestContext;
use serde::Deserialize;
use tokio::sync::mpsc;

use super::arguments::{Kind, Parameter, parameter};
use super::spending::Spending;
use super::{Outcome, wrong};
use crate::debate::{Question, failure_in, refusal, words};

pub const DESCRIPTION: &str = "Has several language models debate a question, and returns their rounds and a \
    verdict. It usually costs $0.05, and can take minutes. Each call buys a new debate.";

pub const PARAMETERS: [Parameter; 3] = [
    parameter("question", Kind::Text, "What to debate."),
    parameter(
        "models",
        Kind::List,
        "The debaters' ids, which fetching /t/debate/api/models lists. By default, the server's panel.",
    ),
    parameter("rounds", Kind::Count, "The most rounds, from 1 to 10. By default, the server's."),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Arguments {
    question: String,
    models: Option<Vec<String>>,
    rounds: Option<NonZeroU32>,
}

pub async fn call(
    spending: &Spending,
    target: &str,
    arguments: Arguments,
    context: &RequestContext<RoleServer>,
) -> Outcome {
    let Arguments { question, models, rounds } = arguments;
    let motion = Question::new(&question, models.unwrap_or_default(), rounds.map(u32::from));
    let motion = motion.map_err(wrong)?;
    // Bounded by the reply, which the client holds whole anyway.
    let (heard, mut events) = mpsc::unbounded_channel();
    let request = motion.request(spending.gateway(), target, move |event| drop(heard.send(event)));
    let buying = async move { spending.send(&request).await };
    let following = async {
        let (mut lines, mut failure) = (Vec::new(), None);
        while let Some(event) = events.recv().await {
            failure = failure.or(failure_in(&event));
            let Some(line) = words(&event) else { continue };
            lines.push(line);
            // So that a client can tell a long debate from a dead server.
            if let Some(token) = context.meta.get_progress_token() {
                let _ = context
                    .peer
                    .notify_progress(ProgressNotificationParam::new(token, lines.len() as f64))
                    .await;
            }
        }
        failure.map_or(Ok(lines.join("\n")), |failure| Err(format!("Failed: {failure}")))
    };
    let (reply, transcript) = tokio::join!(buying, following);
    let (transcript, reply) = (transcript?, reply?);
    match refusal(&reply) {
        Some(refusal) => Err(format!("Failed: {refusal} {}", spending.cost(&reply.charge()))),
        None => Ok(vec![spending.cost(&reply.charge()), transcript]),
    }
}
