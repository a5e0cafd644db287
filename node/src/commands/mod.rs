//! A node operator's commands.

pub mod init;
pub mod join;
pub mod log;
pub mod status;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tokio::time::{sleep, timeout};
use tollmesh_gateway::config::{Config, ConfigFile};
use tollmesh_gateway::daemon::{RunArgs, Signals};
use tollmesh_gateway::reload;

use crate::{CoordinatorClient, Membership, Node};

/// A process that was just killed may hold the key for a moment more.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);
/// A coordinator that is slow to answer does not hold up a start for longer.
const LINK_TIMEOUT: Duration = Duration::from_secs(3);

pub async fn run(args: RunArgs) -> anyhow::Result<()> {
    let (file, config) = args.read(&[Membership::TABLE])?;
    let membership = Membership::read(&file)?;
    let (began, mut lock) = (Instant::now(), None);
    while let Some(path) =
        membership.as_ref().and_then(|own| own.key_file.as_ref()).filter(|_| lock.is_none())
    {
        lock = Membership::try_lock(path)?;
        if lock.is_none() {
            ensure!(
                began.elapsed() < LOCK_TIMEOUT,
                "another process is running the node of {}",
                path.display()
            );
            sleep(Duration::from_millis(20)).await;
        }
    }

    let (signals, scheme) = (Signals::catch()?, config.scheme());
    let node = match membership {
        Some(membership) if !file.sets("payments") => {
            check_working(&config, &file)?;
            Node::working(&config, &membership)?
        }
        membership => {
            let kind = config.check(&file)?;
            Node::selling(config, kind, membership).await?
        }
    };
    let _ = timeout(LINK_TIMEOUT, node.dialled()).await;
    if args.json {
        println!(r#"{{"url":"{scheme}://{}"}}"#, node.address);
    }
    let reload =
        || args.read(&[Membership::TABLE]).and_then(|(new, config)| node.reload(&config, &new).map(|()| new));
    signals.until_stop(|| reload::report(&file, reload())).await;
    node.stop().await
}

/// For a node with no `[payments]`.
fn check_working(config: &Config, file: &ConfigFile) -> anyhow::Result<()> {
    match config.tls {
        Some(_) => Err(file.error("tls", "is for callers, and a node without [payments] has none")),
        None => config.check_serving(file),
    }
}

pub async fn check(args: RunArgs) -> anyhow::Result<()> {
    let (file, config) = args.read(&[Membership::TABLE])?;
    let membership = Membership::read(&file)?;
    if membership.is_some() && !file.sets("payments") {
        check_working(&config, &file)?;
        println!("config: ok");
    } else {
        let kind = config.check(&file)?;
        tollmesh_gateway::check::run(&config, kind).await?;
    }
    let Some(Membership { coordinator, coordinator_key, .. }) = membership else { return Ok(()) };
    let remote = CoordinatorClient::new(&coordinator, config.upstream.ca_file.as_deref())?;
    remote.check_key(&coordinator_key).await?;
    println!("{coordinator}: ok");
    Ok(())
}

/// Which node a command is for.
#[derive(clap::Args)]
struct NodeArgs {
    /// The node's config file
    #[arg(long, value_name = "FILE", default_value = "node.toml")]
    config: PathBuf,
}

impl NodeArgs {
    fn load(&self) -> anyhow::Result<(Config, Membership, CoordinatorClient)> {
        let file = ConfigFile::open(&self.config)?;
        let config = Config::read(&file, &[Membership::TABLE])?;
        config.check_serving(&file)?;
        let membership = Membership::read(&file)?.with_context(|| {
            format!("{} has no [node] table; `tollmesh-node init` writes one", self.config.display())
        })?;
        let remote = CoordinatorClient::new(&membership.coordinator, config.upstream.ca_file.as_deref())?;
        Ok((config, membership, remote))
    }
}
