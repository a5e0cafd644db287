//! The order of each format's steps.

use super::event::{Analysis, Event, Failure, Kind, Stop};
use super::floor::Floor;
use super::plan::{Mode, Panel};
use super::prompts::{self, Brief};
use super::reading;

pub async fn panel(floor: &Floor<'_>, brief: &Brief<'_>, panel: &Panel) -> Result<(), Failure> {
    let (plan, log) = (floor.plan, floor.log);
    let mut kind = Kind::General;
    if panel.is_graded {
        let reply = floor.consult(&prompts::classification(&plan.question), None).await;
        kind = reply.map_or(kind, |reply| reading::kind(&reply));
        log.push(Event::Classified(kind));
    }
    let mut answers = vec![None; plan.seats.len()];
    floor.round((1, None), &mut answers, false, |seat, _| brief.blind(seat)).await?;
    let first = answers.clone();

    let mut round = 1;
    let (stop, agreed) = loop {
        let verdict =
            floor.quote_verdict(&brief.synthesis(&panel.fallback, panel.is_graded, false, &answers));
        log.push(Event::Judging);
        let reply = floor.consult(&brief.scoring(kind, &answers), Some(verdict)).await;
        let scores = reply.and_then(|reply| reading::scores(&reply));
        let reached = scores.is_some_and(|scores| scores.total() >= panel.threshold);
        log.push(Event::Judged { scores, reached });

        let next = |seat| brief.deliberation(seat, &answers);
        if let Some(stop) = floor.stop(round, reached && panel.stops_early, next, verdict) {
            break (stop, reached);
        }
        round += 1;
        let prompt_for = |seat, answers: &_| brief.deliberation(seat, answers);
        floor.round((round, None), &mut answers, panel.takes_turns, prompt_for).await?;
    };

    let closing = if agreed { &panel.closing } else { &panel.fallback };
    floor.conclude(stop, &brief.synthesis(closing, panel.is_graded, agreed, &answers)).await?;
    if panel.is_graded {
        let spoke = plan.seats.iter().zip(&answers).filter(|(_, answer)| answer.is_some());
        let names: Vec<_> = spoke.map(|(seat, _)| seat.name.as_str()).collect();
        let reply = floor.consult(&brief.grading(&names, &first, &answers), None).await;
        log.push(Event::Graded(reply.map(|reply| reading::grades(&reply, &names)).unwrap_or_default()));
    }
    Ok(())
}

pub async fn claims(floor: &Floor<'_>, brief: &Brief<'_>, mode: Mode) -> Result<(), Failure> {
    let log = floor.log;
    let mut answers = vec![None; floor.plan.seats.len()];
    floor.round((1, None), &mut answers, false, |seat, _| brief.blind(seat)).await?;

    let mut findings = Vec::new();
    // With room for the finding that is being made.
    let verdict = |findings: &[String]| {
        floor.quote_verdict(&brief.result(mode, &answers, findings)).quoting(1, brief.tokens)
    };
    log.push(Event::Judging);
    let reply = floor.consult(&brief.analysis(&answers), Some(verdict(&findings))).await;
    let analysis = reply.as_deref().and_then(reading::analysis);
    let analysis = analysis.unwrap_or_else(|| Analysis { prose: reply, ..Analysis::default() });
    log.push(Event::Analysed(analysis.clone()));

    let mut last_stop = Stop::Consensus;
    for claim in analysis.disputed {
        let (mut views, mut round, mut is_resolved, mut resolution) = (answers.clone(), 0, false, None);
        let stop = loop {
            let next = |seat| brief.discussion(seat, &claim, &views);
            if let Some(stop) = floor.stop(round, is_resolved, next, verdict(&findings)) {
                break stop;
            }
            round += 1;
            let prompt_for = |seat, views: &_| brief.discussion(seat, &claim, views);
            floor.round((round, Some(&claim)), &mut views, false, prompt_for).await?;
            let reply = floor.consult(&brief.ruling(&claim, &views), Some(verdict(&findings))).await;
            if let Some((resolved, words)) = reply.map(|reply| reading::ruling(&reply)) {
                (is_resolved, resolution) = (resolved, Some(words));
            }
        };
        let standing = if is_resolved { "Resolved" } else { "Still disputed" };
        findings.push(format!("{standing}: {claim} {}", resolution.as_deref().unwrap_or_default()));
        last_stop = if is_resolved { last_stop } else { stop };
        log.push(Event::ClaimEnded { claim, round, stop, resolution });
    }
    floor.conclude(last_stop, &brief.result(mode, &answers, &findings)).await
}

pub async fn dialectic(floor: &Floor<'_>, brief: &Brief<'_>) -> Result<(), Failure> {
    let silence = vec![None; floor.plan.seats.len()];
    let mut arguments = silence.clone();
    for round in 1..=2 {
        floor
            .round((round, None), &mut arguments, false, |seat, said| brief.phase(seat, round, said))
            .await?;
    }
    let mut challenges = silence;
    floor.round((3, None), &mut challenges, false, |seat, _| brief.phase(seat, 3, &arguments)).await?;
    floor.conclude(Stop::MaxRounds, &brief.verdict(&arguments, &challenges)).await
}
