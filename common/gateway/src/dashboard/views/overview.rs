//! The first view: what is wrong, what was earned, and the traffic of the last minutes.

use std::slice::from_ref;

use maud::{Markup, html};
use tollmesh_program::problems::{Code, Severity};

use super::income::{Period, net_chart, progress};
use crate::dashboard::chart;
use crate::dashboard::snapshot::Snapshot;
use crate::dashboard::state::{Access, Dashboard};
use crate::dashboard::traffic::{Sample, lines, percentile};
use crate::pages::parts::Column::{Number, Wide};
use crate::pages::parts::{count, money, table, tile};

pub(super) async fn view(dashboard: &Dashboard, access: Access) -> Markup {
    let now = Snapshot::of(&dashboard.status, access >= Access::Totals).await;
    let problems = problems(dashboard, &now, access).await;
    let income = if access >= Access::Totals {
        income(dashboard).await
    } else {
        html! { p.empty { "Sign in with the admin token to see income." } }
    };
    html! {
        h1 tabindex="-1" { "Overview" }
        section data-key="problems" aria-label="Problems" { (problems) }
        section data-key="income" { h2 { "Net income" } (income) }
        section data-key="traffic" { h2 { "Traffic" } (traffic(&now, &dashboard.traffic.samples())) }
        @if let Some(networks) = &now.revenue {
            section data-key="networks" {
                h2 { "Money by network" }
                (table(
                    [Wide("Network"), Number("Received"), Number("Earned"), Number("Held for payers")],
                    networks.iter().map(|row| {
                        (row.network.clone(), [html! { (row.chain) }, money(row.received), money(row.earned), money(row.held)])
                    }),
                    "No network is configured.",
                ))
            }
        }
        p.muted.small { (now.name) " " (now.version) ", up for " (count(now.uptime_seconds as u64 / 60)) " min" }
    }
}

/// A heading, and what to do.
fn advice(code: Code) -> (&'static str, &'static str) {
    match code {
        Code::JournalUnavailable => {
            ("The journal is down", "Free some disk space, or bring the database back. No restart is needed.")
        }
        Code::PaymentsUnavailable => (
            "Payments are failing",
            "Check the RPC node or the facilitator of this network, and its minimum_charge.",
        ),
        Code::FeeKeyLow => ("The key that pays fees is low", "Send gas to its address."),
        Code::PayoutKeyLow => ("The key that sends payouts is low", "Send tokens to its address."),
        Code::VouchersAtRisk => (
            "Vouchers are at risk",
            "Make the chain reachable and claim them, before withdraw_delay has passed.",
        ),
        Code::LimitReached => {
            ("A limit was reached", "If the load is real, raise this key in the config and send SIGHUP.")
        }
    }
}

async fn problems(dashboard: &Dashboard, now: &Snapshot, access: Access) -> Markup {
    let status = &dashboard.status;
    let problems = status.problems();
    // A journal that cannot be read is a problem of its own.
    let journal = &status.engine.journal;
    let are_held = access == Access::Operator && journal.payouts.are_held().await.unwrap_or(false);
    let unresolved = match now.pending_payments {
        0 => 0,
        _ if access != Access::Operator => 0,
        _ => journal.runs.unresolved().await.map_or(0, |runs| runs.len()),
    };
    html! {
        @for problem in &problems {
            @let (heading, remedy) = advice(problem.code);
            div class={ "note " (if problem.severity == Severity::Outage { "bad" } else { "warn" }) } {
                strong { (heading) } p { (problem.message) } p { (remedy) }
            }
        }
        @if unresolved > 0 {
            div.note.warn data-key="pending" {
                strong { "Payments with no known outcome: " (unresolved) }
                p { "Most resolve by themselves. If one stays, look it up on its chain and " a href="#/payments" { "say what became of it" } "." }
            }
        }
        @if are_held {
            div.note.warn data-key="held" {
                strong { "Payouts are held since a restore" }
                p { "Compare " a href="#/payouts" { "what is owed" } " with the chain, and then resume them." }
            }
        }
        @if problems.is_empty() && unresolved == 0 && !are_held { p.note.good { "No problems." } }
    }
}

async fn income(dashboard: &Dashboard) -> Markup {
    let engine = &dashboard.status.engine;
    let totals = match dashboard.income.totals(&engine.journal, engine.now()).await {
        Ok(totals) => totals,
        Err(error) => return html! { p.note.bad { "The ledger cannot be read: " (error.to_string()) } },
    };
    let (net, yesterday) = (|days| money(totals.sum(days).net()), totals.today.saturating_sub(1));
    html! {
        (progress(&totals))
        dl.tiles {
            (tile("Today (UTC)", net(totals.last_days(1))))
            (tile("Yesterday", net(yesterday..=yesterday)))
            (tile("Last 7 days", net(totals.last_days(7))))
            (tile("Last 30 days", net(totals.last_days(30))))
        }
        (net_chart(&totals, Period::Days(30)))
    }
}

fn traffic(now: &Snapshot, samples: &[Sample]) -> Markup {
    let rate = |sample: &Sample| Some(sample.requests() as f64 / (sample.ended - sample.began).as_secs_f64());
    let hit_rate = |samples: &[Sample]| {
        let (hits, all) =
            samples.iter().fold((0, 0), |(hits, all), it| (hits + it.hits, all + it.hits + it.misses));
        (all > 0).then(|| 100.0 * hits as f64 / all as f64)
    };
    let shown = |value: Option<f64>, unit: &str| match value {
        None => "–".to_owned(),
        Some(small @ ..10.0) => format!("{small:.1}{unit}"),
        Some(large) => format!("{}{unit}", count(large.round() as u64)),
    };
    let latencies = [50, 99].map(|percent| lines(samples, |sample| percentile(from_ref(sample), percent)));
    html! {
        dl.tiles {
            (tile("Requests so far", count(now.outcomes.iter().sum::<u64>())))
            (tile("In flight", count(now.in_flight)))
            (tile("Connections", count(now.connections)))
            (tile("Sessions", count(now.sessions)))
        }
        div.columns {
            figure.card {
                figcaption { "Requests a second" b #rate { (shown(samples.last().and_then(rate), "")) } }
                (chart::recent("Requests a second, over five minutes", &[lines(samples, rate)], 1.0))
            }
            figure.card {
                figcaption { "Hit rate" b { (shown(hit_rate(samples), "%")) } }
                (chart::recent("The hit rate, over five minutes", &[lines(samples, |it| hit_rate(from_ref(it)))], 100.0))
            }
            figure.card {
                figcaption {
                    "Latency, ms"
                    span {
                        span.first { "median " b { (shown(percentile(samples, 50), "")) } }
                        span.second { "p99 " b #p99 { (shown(percentile(samples, 99), "")) } }
                    }
                }
                (chart::recent("The median and p99 latency in milliseconds, over five minutes", &latencies, 1.0))
            }
        }
    }
}
