//! The admin socket: how an operator's commands reach a running daemon.
//!
//! It is HTTP over a Unix socket in the data folder, open only to the daemon's own user. Its routes
//! are private to one version of Tollmesh.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use axum::Router;
use http::header::CONTENT_TYPE;
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::{UnixListener, UnixStream};

use crate::{ConfigFile, DATA_DIR};

/// Where in its data folder a daemon writes a backup, for the command to take.
pub const BACKUP_DRAFT: &str = "backup.part";
const SOCKET: &str = "admin.sock";
/// A socket's path has room for about 108 bytes.
const SOCKET_PATH_MAX: usize = 100;

/// The socket's path, which may lead through the returned handle on its folder.
fn socket_in(folder: &Path) -> std::io::Result<(PathBuf, File)> {
    let (path, handle) = (folder.join(SOCKET), File::open(folder)?);
    let short = PathBuf::from(format!("/proc/self/fd/{}/{SOCKET}", handle.as_raw_fd()));
    Ok((if path.as_os_str().len() > SOCKET_PATH_MAX { short } else { path }, handle))
}

/// Serves in the background.
pub fn serve(folder: &Path, router: Router) -> anyhow::Result<()> {
    let bind = || {
        let (path, _handle) = socket_in(folder)?;
        // The data folder is locked, so a socket found here is a dead process's.
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    let listener = bind().with_context(|| format!("cannot make the admin socket in {}", folder.display()))?;
    tokio::spawn(axum::serve(listener, router).into_future());
    Ok(())
}

/// Which running daemon a command is for.
#[derive(clap::Args)]
pub struct Daemon {
    /// The daemon's config file
    #[arg(long, value_name = "FILE", global = true)]
    pub config: Option<PathBuf>,
    /// The daemon's data folder, if it is not the config's
    #[arg(long, value_name = "DIR", global = true)]
    pub data_dir: Option<PathBuf>,
}

impl Daemon {
    fn folder(&self) -> anyhow::Result<PathBuf> {
        if let Some(folder) = &self.data_dir {
            return Ok(folder.clone());
        }
        let file = self.config.as_deref().map(ConfigFile::open).transpose()?.unwrap_or_default();
        let mut keys: HashMap<String, PathBuf> = file.read(|key| key == "data_dir")?;
        Ok(file.folder().join(keys.remove("data_dir").unwrap_or_else(|| DATA_DIR.into())))
    }

    /// Posts JSON to an admin route, and reads the JSON that it answers.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        route: &str,
        question: &impl Serialize,
    ) -> anyhow::Result<T> {
        let folder = self.folder()?;
        let absent = || {
            format!(
                "no daemon is running on the data folder {} (see --config and --data-dir)",
                folder.display()
            )
        };
        let (path, _handle) = socket_in(&folder).with_context(absent)?;
        let stream = UnixStream::connect(path).await.with_context(absent)?;
        let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(driver);
        let request = http::Request::post(route).header(CONTENT_TYPE, "application/json");
        let (head, body) =
            sender.send_request(request.body(serde_json::to_string(question)?)?).await?.into_parts();
        let body = body.collect().await?.to_bytes();
        if !head.status.is_success() {
            let error: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
            anyhow::bail!("{}", error["error"].as_str().unwrap_or("the daemon does not know this command"));
        }
        Ok(serde_json::from_slice(&body)?)
    }
}

#[derive(clap::Args)]
pub struct Backup {
    /// The file to make
    file: PathBuf,
    #[command(flatten)]
    daemon: Daemon,
}

impl Backup {
    pub async fn run(self) -> anyhow::Result<()> {
        let (folder, name) = (self.daemon.folder()?, self.file.display());
        anyhow::ensure!(!self.file.exists(), "{name} exists already");
        let turn = File::open(&folder)
            .with_context(|| format!("there is no data folder at {}", folder.display()))?;
        turn.try_lock().ok().context("another backup is being taken")?;
        let (draft, partial) = (folder.join(BACKUP_DRAFT), self.file.with_added_extension("partial"));
        let taken = self.daemon.ask::<()>("/backup", &()).await.and_then(|()| {
            anyhow::ensure!(!self.file.exists(), "{name} is the daemon's own draft; choose another name");
            // By way of another name, so that a backup is whole or absent. It keeps the draft's private mode.
            let copied = fs::copy(&draft, &partial).and_then(|_| File::open(&partial)?.sync_all());
            copied
                .and_then(|()| fs::rename(&partial, &self.file))
                .with_context(|| format!("{name} cannot be written"))
        });
        drop([draft, partial].map(fs::remove_file));
        taken.map(|()| println!("Wrote {name}. It holds secrets: keep it as you keep the data folder."))
    }
}

/// Locks a data folder that has no store called `name`, and returns the lock and that store's path.
pub async fn place_to_restore(folder: &Path, name: &str) -> anyhow::Result<(File, PathBuf)> {
    let (lock, path) = (crate::lock_folder(folder).await?, folder.join(name));
    anyhow::ensure!(
        !path.exists(),
        "{} exists, and may be newer than the backup; move its folder away first",
        path.display()
    );
    Ok((lock, path))
}
