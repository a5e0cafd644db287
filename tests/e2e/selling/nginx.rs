//! A real nginx, as an upstream or in front of a gateway.

use std::process::Command;

use tempfile::TempDir;
use tollmesh_tests::{Port, Process};

use super::until_listening;

pub struct Nginx {
    _process: Process,
    pub port: Port,
}

impl Nginx {
    /// `server` is what its `server` block says beside `listen`. Paths are relative to `folder`.
    pub async fn start(folder: &TempDir, server: &str) -> Self {
        let port = Port::reserve();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|name| format!("{name}_temp_path {name};"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {} server {{ listen {}; {server} }} }}",
            temporary.concat(),
            port.address(),
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new("nginx");
        command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        let process =
            Process::spawn(command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()));
        until_listening(&port).await;
        Self { _process: process, port }
    }
}
