//! `tollmesh wallet`: makes, imports and shows the keys that pay.

use std::env;
use std::io::{self, IsTerminal as _, Read as _, Write as _};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, bail};
pub use tollmesh_gateway::chain_args::ChainArgs;
use tollmesh_payments::client::{Family, Wallet};

/// More than any key, so that a wrong pipe is refused and not read for ever.
const INPUT_BYTES_MAX: u64 = 1 << 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a key, save it, and print its address
    New(KeyArgs),
    /// Save a key that you already have, and print its address
    Import {
        /// A file with the key, or - for standard input
        #[arg(default_value = "-")]
        source: PathBuf,
        #[command(flatten)]
        key: KeyArgs,
    },
    /// Print a key's address
    Address(KeyArgs),
    /// Ask the chain how many tokens a key holds
    Balance {
        #[command(flatten)]
        key: KeyArgs,
        #[command(flatten)]
        chain: Box<ChainArgs>,
    },
}

#[derive(clap::Args)]
pub struct KeyArgs {
    /// evm, solana or icp [default: the key's own, or evm]
    #[arg(long, env = "TOLLMESH_CHAIN")]
    chain: Option<Family>,
    /// [default: ~/.config/tollmesh/CHAIN.key]
    #[arg(long, env = "TOLLMESH_KEY_FILE", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub fn config_folder() -> Option<PathBuf> {
    let config = env::var_os("XDG_CONFIG_HOME").filter(|folder| !folder.is_empty()).map(PathBuf::from);
    Some(config.or_else(|| Some(env::home_dir()?.join(".config")))?.join("tollmesh"))
}

impl KeyArgs {
    pub fn family(&self) -> Family {
        self.chain.unwrap_or(Family::Evm)
    }

    fn path(&self, family: Family) -> anyhow::Result<PathBuf> {
        if let Some(path) = &self.key_file {
            return Ok(path.clone());
        }
        Ok(config_folder()
            .context("there is no home directory; give --key-file")?
            .join(format!("{family}.key")))
    }

    pub fn is_missing(&self) -> bool {
        self.path(self.family()).is_ok_and(|path| matches!(path.try_exists(), Ok(false)))
    }

    pub fn command_to_make(&self) -> String {
        let quoted =
            |path: &PathBuf| format!(" --key-file '{}'", path.display().to_string().replace('\'', r"'\''"));
        format!(
            "tollmesh wallet new --chain {}{}",
            self.family(),
            self.key_file.as_ref().map(quoted).unwrap_or_default()
        )
    }

    /// `None` if no file was named, and there is none in the usual place.
    pub fn load(&self) -> anyhow::Result<Option<Wallet>> {
        match self.path(self.family()) {
            Ok(path) if self.key_file.is_some() || path.try_exists().unwrap_or(true) => {
                self.check(Wallet::load(&path)?).map(Some)
            }
            _ => Ok(None),
        }
    }

    pub fn require(&self) -> anyhow::Result<Wallet> {
        self.load()?.with_context(|| {
            format!("there is no {} key; `{}` makes one", self.family(), self.command_to_make())
        })
    }

    fn check(&self, wallet: Wallet) -> anyhow::Result<Wallet> {
        match self.chain {
            Some(chain) if chain != wallet.family() => {
                bail!("the key is in the form of a key for {}, but --chain is {chain}", wallet.family())
            }
            _ => Ok(wallet),
        }
    }

    fn save(&self, wallet: &Wallet) -> anyhow::Result<()> {
        let path = self.path(wallet.family())?;
        match wallet.save(&path) {
            Ok(()) => {
                eprintln!("Saved the {} key in {}. It is not encrypted.", wallet.family(), path.display())
            }
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.exists() => {
                bail!(
                    "{} exists, and may hold money; move it away, or give another --key-file",
                    path.display()
                )
            }
            Err(error) => bail!("{} cannot be written: {error}", path.display()),
        }
        Ok(())
    }
}

fn import(source: &Path) -> anyhow::Result<Wallet> {
    if source != "-" {
        // What is no file may be the key itself, which an error must not repeat.
        if !source.exists() {
            bail!("there is no such file; give a file with the key, or pipe the key to standard input");
        }
        return Ok(Wallet::load(source)?);
    }
    if io::stdin().is_terminal() {
        eprintln!("Paste the key, then press Enter and Ctrl-D.");
    }
    let mut key = Vec::new();
    io::stdin().take(INPUT_BYTES_MAX).read_to_end(&mut key).context("standard input cannot be read")?;
    Ok(Wallet::parse(&key)?)
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let line = match args.command {
        Command::New(key) => {
            let wallet = Wallet::generate(key.family());
            key.save(&wallet)?;
            wallet.address().to_owned()
        }
        Command::Import { source, key } => {
            let wallet = key.check(import(&source)?)?;
            key.save(&wallet)?;
            wallet.address().to_owned()
        }
        Command::Address(key) => key.require()?.address().to_owned(),
        Command::Balance { key, chain } => {
            let balance = chain.client(key.require()?).holding().await?;
            format!("{balance} of {} on {}", balance.token, balance.network)
        }
    };
    writeln!(io::stdout(), "{line}")?;
    Ok(ExitCode::SUCCESS)
}
