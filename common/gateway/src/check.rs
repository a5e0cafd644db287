//! The `check` command: all that a start would find wrong, and whether each chain answers. It changes nothing.

use anyhow::{Context, ensure};
use tollmesh_core::payment::MoneyKind;
use tollmesh_program::lock_folder;
use tollmesh_settlement::PaymentService;
use tollmesh_store::Records;
use tollmesh_store::location::has_journal;

use crate::config::Config;
use crate::journal;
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
    for (network, checked) in
        PaymentService::open(&config.payments, Records::in_memory()).await?.check().await
    {
        println!(
            "{network}: {}",
            tollmesh_program::plain(checked.as_ref().map_or_else(|why| &why.0[..], |()| "ok"))
        );
        failures += usize::from(checked.is_err());
    }
    ensure!(failures == 0, "{failures} of the networks cannot take payments now");
    Ok(())
}
