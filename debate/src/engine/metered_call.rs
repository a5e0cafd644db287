//! Makes a call to a model against a budget, so that it is counted however it ends.

use parking_lot::Mutex;

use super::budget::{Budget, BudgetHold, CallEstimate};
use super::event::DebateError;
use crate::providers::chat::{ATTEMPTS_MAX, ChatCall, PartialCompletion};
use crate::providers::error::{ProviderError, RETRY_DELAY_DEFAULT};
use crate::providers::message::Prompt;

/// The outer error ends the debate. The inner one means only that this model failed.
pub type Reply = Result<Result<String, ProviderError>, DebateError>;

/// One attempt at a call. It is settled when it is dropped, so a call that is abandoned because its model was too
/// slow, or because the caller hung up, is counted too.
struct Attempt<'a> {
    budget: &'a Mutex<Budget>,
    hold: Option<BudgetHold>,
    name: &'a str,
    prompt: &'a Prompt,
    partial: PartialCompletion,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(hold) = self.hold.take() {
            self.budget.lock().settle(hold, self.name, self.partial.billed_usage(self.prompt));
        }
    }
}

/// Makes `call` with as many of its tokens as `budget` allows, and records its usage under `name`.
///
/// A transient error inside a response is retried, with a new hold, unless `on_text` has already shown some of the
/// answer to the caller.
pub async fn ask(
    budget: &Mutex<Budget>,
    name: &str,
    call: ChatCall<'_>,
    on_text: Option<&(dyn Fn(&str) + Sync)>,
) -> Reply {
    let (estimate, has_shown) = (CallEstimate::new(call.model.price, call.prompt), Mutex::new(false));
    let show = |text: &str| {
        if let Some(on_text) = on_text {
            *has_shown.lock() = true;
            on_text(text);
        }
    };
    for number in 1..=ATTEMPTS_MAX {
        let hold = budget.lock().hold(estimate, call.tokens_max);
        let hold = match hold {
            Some(hold) => hold,
            None if number == 1 => return Err(DebateError::Cost),
            None => break,
        };
        let call = ChatCall { tokens_max: hold.tokens, ..call };
        let mut attempt = Attempt {
            budget,
            hold: Some(hold),
            name,
            prompt: call.prompt,
            partial: PartialCompletion::default(),
        };
        let answer = call.complete(&mut attempt.partial, show).await;
        drop(attempt);
        if answer != Err(ProviderError::Transient) || number == ATTEMPTS_MAX || *has_shown.lock() {
            return Ok(answer);
        }
        tokio::time::sleep(RETRY_DELAY_DEFAULT).await;
    }
    Ok(Err(ProviderError::Transient))
}
