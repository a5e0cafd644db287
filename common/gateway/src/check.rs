//! The `check` command: all that a start would find wrong, and whether each chain answers. It changes nothing.

use anyhow::{Context, ensure};
use tollmesh_core::money::Amount;
use tollmesh_core::payment::MoneyKind;
use tollmesh_program::lock_folder;
use tollmesh_program::problems::Severity;
use tollmesh_settlement::PaymentService;
use tollmesh_store::Records;
use tollmesh_store::location::has_journal;

use crate::config::Config;
use crate::journal;
use crate::payouts::note_payout_key;
use crate::upstream::Upstream;

/// `config` has been through [`Config::check`].
pub async fn run(config: &Config, kind: MoneyKind) -> anyhow::Result<()> {
    Upstream::new(&config.upstream, &config.limits)?;
    println!("config: ok");
    let (location, name) = journal::location(config)?;
    // A running daemon's files keep changing, so a copy of them could look damaged.
    let lock = if config.database_url.is_none() && has_journal(&config.data_dir) {
        Some(lock_folder(&config.data_dir).await)
    } else {
        None
    };
    if let Some(Err(why)) = &lock {
        println!("{name}: not checked, because {why}");
    } else {
        let must_migrate = location.check(journal::currency(config, kind)).await.context(name.clone())?;
        println!(
            "{name}: ok{}",
            if must_migrate { ", and the next start migrates it to format 2" } else { "" }
        );
    }
    let mut failures = 0;
    let payments = PaymentService::open(&config.payments, Records::in_memory()).await?;
    for (network, checked) in payments.check().await {
        println!(
            "{network}: {}",
            tollmesh_program::plain(checked.as_ref().map_or_else(|why| &why.0[..], |()| "ok"))
        );
        failures += usize::from(checked.is_err());
    }
    for network in payments.networks().iter().filter(|network| payments.can_pay_out(&network.asset)) {
        if let Ok(funds) = payments.payout_funds(&network.asset).await {
            note_payout_key(&payments, &config.payouts, network, funds, Amount::ZERO);
        }
    }
    let problems = payments.problems.list();
    problems.iter().for_each(|problem| println!("{}: {}", problem.code.name(), problem.message));
    ensure!(failures == 0, "{failures} of the networks cannot take payments now");
    ensure!(
        problems.iter().all(|problem| problem.severity != Severity::Outage),
        "a problem above stops sales"
    );
    Ok(())
}
