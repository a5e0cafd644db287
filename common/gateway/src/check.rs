//! The `check` command: all that a start would find wrong, and whether each chain answers. It changes nothing.

use anyhow::{Context, ensure};
use tollmesh_settlement::PaymentService;
use tollmesh_store::Records;
use tollmesh_store::postgres::Database;

use crate::config::Config;
use crate::upstream::Upstream;

/// `config` has been through [`Config::check`].
pub async fn run(config: &Config) -> anyhow::Result<()> {
    Upstream::new(&config.upstream, &config.limits)?;
    println!("config: ok");
    if let Some(url) = &config.database_url {
        Database::new(url.clone())?.connect(|_| {}).await.with_context(|| url.to_string())?;
        println!("{url}: ok");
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
