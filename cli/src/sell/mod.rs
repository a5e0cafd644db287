//! `tollmesh sell`: a node with one target, configured by flags.

mod args;
mod config;
mod summary;
mod upstream;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use serde_json::json;
use tollmesh_core::payment::MoneyKind;
use tollmesh_core::targets::Target;
use tollmesh_gateway::config::{Config, ConfigFile};
use tollmesh_gateway::daemon;
use tollmesh_node::Node;
use tollmesh_program::DATA_DIR;
use url::Url;

pub use self::args::Args;

/// The API's OpenAPI document.
struct Document {
    path: PathBuf,
    /// It came from a URL, so `path` is temporary.
    is_downloaded: bool,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let scratch = tempfile::Builder::new().prefix("tollmesh-sell-").tempdir()?;
    let document = find_document(&args, scratch.path()).await?;
    let data_dir = match (&args.data_dir, &args.pay_to) {
        (Some(folder), _) => folder.clone(),
        (None, Some(_)) => DATA_DIR.into(),
        (None, None) => scratch.path().join(DATA_DIR),
    };
    let text = config::text(&args, &data_dir, document.as_ref().map(|document| &*document.path))?;
    let (config, kind, target) =
        check(text).map_err(|error| in_terms_of_flags(&error, &args, document.as_ref()))?;
    upstream::check_reachable(&config, &target.origin, &args.url).await?;
    match &args.write {
        Some(path) => save(&args, path, document.as_ref())?,
        None => serve(&args, config, kind, target).await?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn find_document(args: &Args, scratch: &Path) -> anyhow::Result<Option<Document>> {
    let Some(given) = &args.openapi else { return Ok(None) };
    let Some(url) = Url::parse(given).ok().filter(|url| matches!(url.scheme(), "http" | "https")) else {
        return Ok(Some(Document { path: given.into(), is_downloaded: false }));
    };
    let path = scratch.join("openapi");
    fs::write(&path, upstream::download(&url).await?).context("the OpenAPI document cannot be saved")?;
    Ok(Some(Document { path, is_downloaded: true }))
}

fn check(text: String) -> anyhow::Result<(Config, MoneyKind, Arc<Target>)> {
    let file = ConfigFile::from_text(text);
    let config = Config::read(&file, &[])?;
    let (kind, catalog) = config.check_with_catalog(&file)?;
    Ok((config, kind, catalog.0.into_iter().next().context("there is nothing to sell")?))
}

/// A config's error begins with its key, and this user has seen only flags.
fn in_terms_of_flags(error: &anyhow::Error, args: &Args, document: Option<&Document>) -> anyhow::Error {
    let mut message = format!("{error:#}");
    if let Some((document, given)) =
        document.filter(|document| document.is_downloaded).zip(args.openapi.as_ref())
    {
        message =
            message.replace(&*document.path.to_string_lossy(), given.split('?').next().unwrap_or_default());
    }
    let (key, words) = message.split_once(' ').unwrap_or_default();
    let flag = match key.rsplit('.').next().unwrap_or_default() {
        "base_url" => "the URL",
        "openapi" => "--openapi",
        "listen" => "--listen",
        "pay_to" => "--pay-to",
        "network" => "--network",
        "facilitator_url" => "--facilitator",
        _ => return anyhow!(message),
    };
    anyhow!("{flag} {words}")
}

/// A config's paths are relative to its own folder, so those that came from flags are made absolute.
fn save(args: &Args, path: &Path, document: Option<&Document>) -> anyhow::Result<()> {
    ensure!(!path.exists(), "{} exists already; edit it, or name another file", path.display());
    let openapi = match document {
        None => None,
        Some(Document { path, is_downloaded: false }) => Some(absolute(path)?),
        Some(Document { path: downloaded, is_downloaded: true }) => {
            let bytes = fs::read(downloaded)?;
            let is_json = bytes.trim_ascii_start().starts_with(b"{");
            let copy = path.with_extension(if is_json { "openapi.json" } else { "openapi.yaml" });
            create(&copy, &bytes)?;
            copy.file_name().map(PathBuf::from)
        }
    };
    let data_dir = args.data_dir.as_deref().map_or(Ok(DATA_DIR.into()), absolute)?;
    create(path, config::text(args, &data_dir, openapi.as_deref())?.as_bytes())?;
    if args.json {
        println!("{}", json!({"config": path.to_string_lossy()}));
    } else {
        println!("Wrote {0}. Run it with: tollmesh-node run --config {0}", path.display());
    }
    Ok(())
}

fn create(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).open(path);
    file.and_then(|mut file| file.write_all(bytes))
        .with_context(|| format!("{} cannot be written", path.display()))
}

async fn serve(args: &Args, config: Config, kind: MoneyKind, target: Arc<Target>) -> anyhow::Result<()> {
    let signals = daemon::Signals::catch()?;
    let data_dir = absolute(&config.data_dir)?;
    let node = Node::selling(config, kind, None).await?;
    let url = format!("http://{}", node.address);
    if args.json {
        println!("{}", json!({"url": url}));
    } else {
        summary::print(args, &target, &url);
        if args.pay_to.is_some() {
            println!(
                "\nPayments and buyers' balances are recorded in {}. Keep that folder.",
                data_dir.display()
            );
        }
    }
    // The node has a copy of its own, and a large API's routes take memory.
    drop(target);
    signals.until_stop(|| eprintln!("There is no config to reload; --write saves one.")).await;
    node.stop().await
}
