//! DebateTalk's model config, and what a panel would cost.

use std::sync::Arc;

use http::Method;
use serde_json::{Value, json};

use super::DEBATETALK as DOOR;
use crate::accounts::{ModelConfig, Refusal};
use crate::dialects::{model_named, models_named, usual_cast};
use crate::dollars::Micros;
use crate::door::{Answer, Call, Routes, json};
use crate::engine::plan::{Caps, Cast, Format, Panel, Plan};
use crate::engine::settings::{ROUNDS_MAX, SEATS_MAX, SEATS_MIN};
use crate::engine::usual_cost;
use crate::providers::Model;

const DEBATES_A_MONTH: u64 = 100;
/// Stands for an average question, in its length.
const USUAL_QUESTION: &str =
    "Should a company of fifty people that works in three time zones give up its office?";

pub fn routes() -> Routes {
    Routes::new()
        .route("/v1/user/model-config", DOOR.on(&[Method::GET], read).merge(DOOR.on(&[Method::PUT], save)))
        .route("/v1/user/estimate-cost", DOOR.on(&[Method::POST], estimate))
}

fn config_of(auto_mode: bool, (cast, max_rounds): (Cast, u32)) -> ModelConfig {
    ModelConfig {
        auto_mode,
        num_debaters: cast.debaters.len(),
        debaters: cast.debaters.iter().map(|model| model.id.clone()).collect(),
        adjudicator: cast.judge.id.clone(),
        synthesizer: cast.synthesizer.id.clone(),
        max_rounds,
    }
}

/// What auto mode would choose now; nothing, on a server with no models.
fn auto_config(call: &Call) -> ModelConfig {
    let none = ModelConfig { auto_mode: true, ..ModelConfig::default() };
    usual_cast(&call.app, &call.caller).map_or(none, |usual| config_of(true, usual))
}

async fn read(call: Call) -> Answer {
    let (saved, plan) = (call.account()?.model_config.clone(), call.caller.plan());
    let show = |model: &Arc<Model>| {
        let [input, output] =
            [model.price.input, model.price.output].map(|price| Micros::covering(price).number());
        json!({
            "id": model.id,
            "display_name": model.name,
            "provider": model.provider.name,
            "context_window": model.context_window,
            "tier_required": if model.is_premium { "pro" } else { "free" },
            "is_accessible": plan.all_models || !model.is_premium,
            "cost_per_million_input_tokens": input,
            "cost_per_million_output_tokens": output,
        })
    };
    json(json!({
        "config": saved.unwrap_or_else(|| auto_config(&call)),
        "tier_limits": {
            "max_debaters": plan.debaters.cap(SEATS_MAX as u64),
            "max_rounds": plan.rounds.cap(ROUNDS_MAX.into()),
            "adjudicator_is_algorithmic_only": false,
        },
        "available_models": call.app.engine.catalogue.usable().map(show).collect::<Value>(),
    }))
}

fn named_cast(call: &Call) -> Result<Cast, Refusal> {
    let (app, fields) = (&call.app, &call.fields);
    let debaters = fields.required("debaters")?;
    Ok(Cast {
        debaters: models_named(app, &debaters, &debaters.list(SEATS_MIN..=SEATS_MAX)?)?,
        judge: model_named(app, &fields.required("adjudicator")?)?,
        synthesizer: model_named(app, &fields.required("synthesizer")?)?,
    })
}

async fn save(call: Call) -> Answer {
    let (account, fields, plan) = (call.account()?, &call.fields, call.caller.plan());
    let mut config = None;
    if !fields.required("auto_mode")?.flag()? {
        let seats = fields.required("num_debaters")?.whole(SEATS_MIN as u32..=SEATS_MAX as u32)? as usize;
        let rounds = fields.required("max_rounds")?.whole(1..=ROUNDS_MAX)?;
        plan.check_panel(seats, rounds)?;
        let cast = named_cast(&call)?;
        if cast.debaters.len() != seats {
            return Err(Refusal::invalid(
                "debaters",
                format!("must have {seats} models, as num_debaters says"),
            ));
        }
        let premium =
            cast.debaters.iter().chain([&cast.judge, &cast.synthesizer]).find(|model| model.is_premium);
        plan.check_model(premium.map(|model| model.id.as_str()))?;
        config = Some(config_of(false, (cast, rounds)));
    }
    let account =
        call.app.accounts.change_account(&account.id, |account| account.model_config = config).await?;
    json(json!(account.model_config.unwrap_or_else(|| auto_config(&call))))
}

async fn estimate(call: Call) -> Answer {
    call.account()?;
    let (app, fields) = (&call.app, &call.fields);
    let question = fields.optional("question", |question| question.text(100_000))?;
    // With a question it is the form that `/debate` takes, in which all else is optional.
    let is_auto =
        question.is_some() && fields.get("auto_mode").is_none() || fields.required("auto_mode")?.flag()?;
    let rounds = if question.is_some() { fields.get("rounds") } else { Some(fields.required("rounds")?) };
    let rounds = rounds.map(|rounds| rounds.whole(1..=ROUNDS_MAX)).transpose()?;
    let (mut cast, usual_rounds) = if is_auto {
        usual_cast(app, &call.caller)?
    } else {
        (named_cast(&call)?, app.engine.settings.rounds)
    };
    if let Some(models) = fields.get("models") {
        cast.debaters = models_named(app, &models, &models.list(SEATS_MIN..=SEATS_MAX)?)?;
    }
    let caps = Caps { rounds: rounds.unwrap_or(usual_rounds), ..app.engine.caps() };
    let format = Format::Panel(Panel { is_graded: true, ..Panel::default() });
    let plan = Plan::new(question.unwrap_or(USUAL_QUESTION), cast, format, caps);

    let [debaters, adjudicator, synthesizer] =
        usual_cost(&plan, app.engine.settings.answer_tokens).map(Micros::covering);
    let total = debaters + adjudicator + synthesizer;
    let most = app.engine.prepare(plan, 1).map(|debate| Micros::covering(debate.plan.caps.cost).number());
    json(json!({
        "estimated_cost_usd": total.number(),
        "estimated_usd": total.number(),
        "estimated_credits": total.credits(),
        "max_cost_usd": most,
        "breakdown": {"debaters": debaters.number(), "adjudicator": adjudicator.number(), "synthesizer": synthesizer.number()},
        "monthly_projection": {
            "debates_per_month": DEBATES_A_MONTH,
            "estimated_monthly_cost_usd": Micros(total.0.saturating_mul(DEBATES_A_MONTH)).number(),
        },
    }))
}
