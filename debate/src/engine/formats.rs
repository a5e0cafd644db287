//! The three formats of debate. Each is one function that lists its steps in order.

use super::event::{Analysis, DebateError, Event, QuestionType, StopReason};
use super::model_caller::ModelCaller;
use super::parse;
use super::plan::{ClaimsMode, PanelOptions};
use super::prompts::{self, PromptBuilder};

/// Runs a blind round, then rounds of deliberation until the judge finds agreement or a cap is reached, and
/// then the verdict.
pub async fn panel(
    caller: &ModelCaller<'_>,
    builder: &PromptBuilder<'_>,
    panel: &PanelOptions,
) -> Result<(), DebateError> {
    let (plan, sink) = (caller.plan, caller.sink);
    let mut kind = QuestionType::General;
    if panel.is_graded {
        let reply = caller.ask_judge(&prompts::classification(&plan.question), None).await;
        kind = reply.map_or(kind, |reply| parse::question_type(&reply));
        sink.emit(Event::Classified(kind));
    }
    let mut answers = vec![None; plan.debaters.len()];
    caller.round((1, None), &mut answers, false, |debater, _| builder.blind(debater)).await?;
    let first = answers.clone();

    let mut round = 1;
    let (stop, agreed) = loop {
        let verdict =
            caller.estimate_verdict(&builder.synthesis(&panel.fallback, panel.is_graded, false, &answers));
        sink.emit(Event::Judging);
        let reply = caller.ask_judge(&builder.scoring(kind, &answers), Some(verdict)).await;
        let scores = reply.and_then(|reply| parse::scores(&reply));
        let reached = scores.is_some_and(|scores| scores.total() >= panel.threshold);
        sink.emit(Event::Judged { scores, reached });

        let next = |debater| builder.deliberation(debater, &answers);
        if let Some(stop) = caller.stop_reason(round, reached && panel.stops_early, next, verdict) {
            break (stop, reached);
        }
        round += 1;
        let prompt_for = |debater, answers: &_| builder.deliberation(debater, answers);
        caller.round((round, None), &mut answers, panel.takes_turns, prompt_for).await?;
    };

    let method = if agreed { &panel.method } else { &panel.fallback };
    caller.write_verdict(stop, &builder.synthesis(method, panel.is_graded, agreed, &answers)).await?;
    if panel.is_graded {
        let spoke = plan.debaters.iter().zip(&answers).filter(|(_, answer)| answer.is_some());
        let names: Vec<_> = spoke.map(|(debater, _)| debater.name.as_str()).collect();
        let reply = caller.ask_judge(&builder.grading(&names, &first, &answers), None).await;
        sink.emit(Event::Graded(reply.map(|reply| parse::grades(&reply, &names)).unwrap_or_default()));
    }
    Ok(())
}

/// Runs a blind round, has the judge list the disputed claims, discusses each of them in turn, and then
/// writes the verdict.
pub async fn claims(
    caller: &ModelCaller<'_>,
    builder: &PromptBuilder<'_>,
    mode: ClaimsMode,
) -> Result<(), DebateError> {
    let sink = caller.sink;
    let mut answers = vec![None; caller.plan.debaters.len()];
    caller.round((1, None), &mut answers, false, |debater, _| builder.blind(debater)).await?;

    let mut findings = Vec::new();
    // The verdict's estimate leaves room for one more finding, which is the one being discussed.
    let verdict = |findings: &[String]| {
        caller.estimate_verdict(&builder.result(mode, &answers, findings)).with_answers(1, builder.tokens)
    };
    sink.emit(Event::Judging);
    let reply = caller.ask_judge(&builder.analysis(&answers), Some(verdict(&findings))).await;
    let analysis = reply.as_deref().and_then(parse::analysis);
    let analysis = analysis.unwrap_or_else(|| Analysis { prose: reply, ..Analysis::default() });
    sink.emit(Event::Analysed(analysis.clone()));

    let mut last_stop = StopReason::Consensus;
    for claim in analysis.disputed {
        let (mut views, mut round, mut is_resolved, mut resolution) = (answers.clone(), 0, false, None);
        let stop = loop {
            let next = |debater| builder.discussion(debater, &claim, &views);
            if let Some(stop) = caller.stop_reason(round, is_resolved, next, verdict(&findings)) {
                break stop;
            }
            round += 1;
            let prompt_for = |debater, views: &_| builder.discussion(debater, &claim, views);
            caller.round((round, Some(&claim)), &mut views, false, prompt_for).await?;
            let reply = caller.ask_judge(&builder.ruling(&claim, &views), Some(verdict(&findings))).await;
            if let Some((resolved, summary)) = reply.map(|reply| parse::ruling(&reply)) {
                (is_resolved, resolution) = (resolved, Some(summary));
            }
        };
        let outcome = if is_resolved { "Resolved" } else { "Still disputed" };
        findings.push(format!("{outcome}: {claim} {}", resolution.as_deref().unwrap_or_default()));
        last_stop = if is_resolved { last_stop } else { stop };
        sink.emit(Event::ClaimEnded { claim, round, stop, resolution });
    }
    caller.write_verdict(last_stop, &builder.result(mode, &answers, &findings)).await
}

/// Runs three fixed rounds of analysis, argument and cross-examination, and then the verdict.
pub async fn dialectic(caller: &ModelCaller<'_>, builder: &PromptBuilder<'_>) -> Result<(), DebateError> {
    let no_answers = vec![None; caller.plan.debaters.len()];
    let mut arguments = no_answers.clone();
    for round in 1..=2 {
        caller
            .round((round, None), &mut arguments, false, |debater, said| builder.phase(debater, round, said))
            .await?;
    }
    let mut challenges = no_answers;
    caller
        .round((3, None), &mut challenges, false, |debater, _| builder.phase(debater, 3, &arguments))
        .await?;
    caller.write_verdict(StopReason::MaxRounds, &builder.verdict(&arguments, &challenges)).await
}
