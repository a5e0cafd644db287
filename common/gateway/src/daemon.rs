//! What the daemons' command lines have in common.

use std::net::SocketAddr;
use std::path::PathBuf;

use tollmesh_core::payment::MoneyKind;
pub use tollmesh_program::{Signals, main};

use crate::config::{Config, ConfigFile, parse_socket_address};

#[derive(clap::Args)]
pub struct RunArgs {
    /// The TOML config file
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// Listen here, whatever the config says
    #[arg(long, value_name = "ADDR", value_parser = parse_socket_address)]
    pub listen: Option<SocketAddr>,
    /// Keep the journal and the cache here, whatever the config says
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Keep the journal in this PostgreSQL database, whatever the config says
    #[arg(long, value_name = "URL", env = "TOLLMESH_DATABASE_URL", hide_env_values = true)]
    pub database_url: Option<String>,
    /// Print one line of JSON once ready
    #[arg(long)]
    pub json: bool,
}

impl RunArgs {
    /// `own_tables` are left for the daemon to read from the file.
    pub fn load(&self, own_tables: &[&str]) -> anyhow::Result<(ConfigFile, Config, MoneyKind)> {
        let (file, config) = self.read(own_tables)?;
        let kind = config.check(&file)?;
        Ok((file, config, kind))
    }

    /// The same, with nothing checked yet.
    pub fn read(&self, own_tables: &[&str]) -> anyhow::Result<(ConfigFile, Config)> {
        let file = ConfigFile::open(&self.config)?;
        let mut config = Config::read(&file, own_tables)?;
        config.listen = self.listen.unwrap_or(config.listen);
        config.data_dir = self.data_dir.clone().unwrap_or(config.data_dir);
        config.set_database_url(self.database_url.as_deref())?;
        Ok((file, config))
    }
}
