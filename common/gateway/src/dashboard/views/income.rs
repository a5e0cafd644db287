//! Net income over a period: by day or month, and by route, payer and node.

use std::ops::RangeInclusive;

use maud::{Markup, html};
use tollmesh_core::ledger::Figures;
use tollmesh_core::time::Timestamp;

use super::controls::found;
use crate::admin::report::Grouping;
use crate::dashboard::chart;
use crate::dashboard::income::{DAYS_KEPT, DailyTotals, GROUPINGS, NAMES_PER_DAY};
use crate::dashboard::state::{Access, Dashboard};
use crate::error::ApiError;
use crate::pages::parts::Column::{Number, Wide};
use crate::pages::parts::{count, money, table, tile, time};

const NAMES_SHOWN: usize = 20;
const NOTHING: &str = "Nothing was earned in this period.";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Period {
    Days(u32),
    TwelveMonths,
}

/// Each with its name in the address, and its label.
const PERIODS: [(&str, &str, Period); 5] = [
    ("1d", "Today", Period::Days(1)),
    ("7d", "7 days", Period::Days(7)),
    ("30d", "30 days", Period::Days(30)),
    ("90d", "90 days", Period::Days(90)),
    ("12m", "12 months", Period::TwelveMonths),
];

impl Period {
    /// Its days or months, oldest first, named as `ledger report` names them.
    fn parts(self, totals: &DailyTotals) -> Vec<(String, RangeInclusive<u32>)> {
        let (days, name_length, kept) = match self {
            Self::Days(days) => (days, "2026-03-01".len(), days as usize),
            Self::TwelveMonths => (DAYS_KEPT, "2026-03".len(), 12),
        };
        let name = |day| format!("{:.name_length$}", Timestamp::start_of_day(day).to_string());
        let days: Vec<_> = totals.last_days(days).map(|day| (name(day), day)).collect();
        let parts = days.chunk_by(|one, next| one.0 == next.0);
        let mut parts: Vec<_> =
            parts.map(|part| (part[0].0.clone(), part[0].1..=part[part.len() - 1].1)).collect();
        parts.split_off(parts.len().saturating_sub(kept))
    }

    fn unit(self) -> &'static str {
        if self == Self::TwelveMonths { "month" } else { "day" }
    }
}

/// Says so while the figures are not whole yet.
pub(super) fn progress(totals: &DailyTotals) -> Markup {
    html! {
        @if let Some(reached) = totals.behind_at {
            p.note.warn data-key="progress" {
                "The ledger is still being added up. These figures reach to " (time(&reached.to_string())) "."
            }
        }
    }
}

pub(super) fn net_chart(totals: &DailyTotals, period: Period) -> Markup {
    let bar = |(name, days): (String, RangeInclusive<u32>)| {
        let date = jiff::Timestamp::from_second(i64::from(*days.start()) * 86_400);
        let format = if period == Period::TwelveMonths { "%b %Y" } else { "%b %-d" };
        let label = date.map_or(name, |date| date.strftime(format).to_string());
        (label, totals.sum(days).net().to_string().parse().unwrap_or(0.0))
    };
    let bars: Vec<(String, f64)> = period.parts(totals).into_iter().map(bar).collect();
    html! {
        @if bars.iter().any(|(_, usd)| *usd != 0.0) {
            figure.card {
                figcaption { "Net income by " (period.unit()) }
                (chart::bars(&format!("Net income by {}. The Income view has it as a table.", period.unit()), &bars))
            }
        }
    }
}

pub(super) async fn view(dashboard: &Dashboard, access: Access, period: &str) -> Result<Markup, ApiError> {
    let period =
        PERIODS.iter().find(|(name, ..)| *name == period).map_or(Period::Days(30), |(.., period)| *period);
    let engine = &dashboard.status.engine;
    let totals = dashboard.income.totals(&engine.journal, engine.now()).await?;
    let parts = period.parts(&totals);
    let days = parts.first().map_or(totals.today, |(_, days)| *days.start())..=totals.today;
    let sum = totals.sum(days.clone());
    let by_time =
        parts.into_iter().rev().map(|(name, days)| (name.clone(), html! { (name) }, totals.sum(days)));
    let by_time: Vec<_> = by_time.filter(|(.., figures)| *figures != Figures::default()).collect();
    Ok(html! {
        div.heading {
            h1 tabindex="-1" { "Income" }
            nav.segments aria-label="Period" { @for (name, label, choice) in PERIODS {
                a href={ "#/income?period=" (name) } aria-current=[(choice == period).then_some("true")] { (label) }
            } }
        }
        p.muted { "Net income is revenue after refunds, less nodes' shares and fees. Days are in UTC, as in " code { "ledger report" } "." }
        (progress(&totals))
        dl.tiles {
            (tile("Net income", money(sum.net())))
            (tile("Revenue", money(sum.revenue)))
            (tile("Nodes' shares", money(sum.nodes)))
            (tile("Fees", money(sum.fees)))
        }
        @if period != Period::Days(1) { (net_chart(&totals, period)) }
        @if by_time.is_empty() {
            p.empty { (NOTHING) }
        } @else {
            @for (group, grouping) in GROUPINGS.into_iter().enumerate() {
                @if grouping != Grouping::Payer || access == Access::Operator { (breakdown(&totals, group, days.clone())) }
            }
            section data-key=(period.unit()) {
                h2 { "By " (period.unit()) }
                (figures_table(period.unit(), by_time.into_iter()))
            }
        }
    })
}

fn breakdown(totals: &DailyTotals, group: usize, days: RangeInclusive<u32>) -> Markup {
    let (grouping, (rows, others)) = (GROUPINGS[group], totals.largest(group, days.clone(), NAMES_SHOWN));
    let rows = rows.into_iter().map(|(name, figures)| {
        let cell = if grouping == Grouping::Payer && name != "none" {
            found(name)
        } else {
            html! { code { (name) } }
        };
        (name.to_owned(), cell, figures)
    });
    let others = (others != Figures::default()).then(|| (String::new(), html! { "All others" }, others));
    html! {
        section data-key=(grouping.name()) {
            h2 { "By " (grouping.name()) }
            (figures_table(grouping.name(), rows.chain(others)))
            @if totals.is_trimmed(group, days) {
                p.muted {
                    "On a day when one was not among the " (NAMES_PER_DAY) " largest, it counts under “All others”. "
                    a href="#/statements" { "A statement" } " has each in full."
                }
            }
        }
    }
}

fn figures_table(name: &str, rows: impl Iterator<Item = (String, Markup, Figures)>) -> Markup {
    let heading = format!("{}{}", name[..1].to_uppercase(), &name[1..]);
    let rows = rows.map(|(key, name, figures)| {
        let [revenue, nodes, fees, net] =
            [figures.revenue, figures.nodes, figures.fees, figures.net()].map(money);
        (key, [name, html! { (count(figures.requests)) }, revenue, nodes, fees, html! { b { (net) } }])
    });
    table(
        [
            Wide(&heading),
            Number("Requests"),
            Number("Revenue"),
            Number("Nodes"),
            Number("Fees"),
            Number("Net"),
        ],
        rows,
        NOTHING,
    )
}
