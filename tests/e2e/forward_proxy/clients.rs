//! Programs that know nothing of Tollmesh, over `http` and `https`.

use std::io::Write as _;
use std::path::Path;
use std::process::{Command, Stdio};

use super::*;

/// `tollmesh dev`, on its own defaults for the proxy, and a plain and a TLS upstream.
async fn start() -> (Daemon, Proxy, [Upstream; 2]) {
    let config = Config::default().set("upstream.allowed_hosts", ["127.0.0.1"]);
    let mut dev = Daemon::new(Program::Dev, config).with_arguments(&["--nodes", "0"]);
    dev.start().await;
    let proxy = Proxy::of(&dev).await;
    (dev, proxy, [Upstream::start().await, Upstream::start_over(Transport::Tls).await])
}

/// Runs a command with the proxy in its environment, as a user would set it, and returns what it printed.
async fn behind(proxy_url: &str, ca_file: &Path, inner: &Command) -> String {
    let mut command = Command::new("env");
    command.args(["-u", "NO_PROXY", "-u", "no_proxy"]).arg(inner.get_program()).args(inner.get_args());
    command.envs(["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"].map(|name| (name, proxy_url)));
    command.envs(["CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "REQUESTS_CA_BUNDLE"].map(|name| (name, ca_file)));
    command.envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")]);
    let ended = run(&mut command).await;
    assert!(ended.status.success(), "{ended:?}");
    ended.stdout
}

impl Proxy {
    fn url(&self, scheme: &str) -> String {
        format!("{scheme}://user:{}@{}", self.key, self.address)
    }

    /// Both ways were paid for, and no upstream saw the key.
    async fn assert_carried(&self, upstreams: &[Upstream]) {
        let statement = self.read("/balance/entries").await.to_string();
        assert!(statement.contains("FORWARD") && statement.contains("CONNECT"), "{statement}");
        for seen in upstreams.iter().flat_map(Upstream::log) {
            assert!(seen.header("proxy-authorization").is_none() && !format!("{seen:?}").contains(&self.key));
        }
    }
}

#[tokio::test]
async fn curl_and_pythons_requests_work_unmodified() {
    let (dev, proxy, upstreams) = start().await;
    let (file, text) = (dev.folder().join("upload"), "é\r\n".repeat(500_000));
    std::fs::write(&file, &text).unwrap();
    for upstream in &upstreams {
        let (mut curl, mut python) = (Command::new("curl"), python_script("tests/clients/proxied/upload.py"));
        curl.args(["-q", "-sSf", "--data-binary", &format!("@{}", file.display()), &upstream.url("/echo")]);
        python.arg(&file).arg(upstream.url("/echo"));
        for client in [curl, python] {
            assert!(behind(&proxy.url("http"), upstreams[1].ca_file(), &client).await == text, "{client:?}");
        }
    }
    proxy.assert_carried(&upstreams).await;
}

pub fn git(folder: &Path, words: &[&str], input: &[u8]) -> Vec<u8> {
    let mut git = Command::new("git");
    git.envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1")]).current_dir(folder);
    git.args(["-c", "user.name=Test", "-c", "user.email=test@example.com"]).args(words);
    let mut child = git.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let ended = child.wait_with_output().unwrap();
    assert!(ended.status.success(), "{ended:?}");
    ended.stdout
}

/// Git's smart protocol, as its own `upload-pack` speaks it.
pub fn serve_repository(upstream: &Upstream, folder: &Path) {
    let references = git(folder, &["upload-pack", "--stateless-rpc", "--advertise-refs", "."], b"");
    let advertisement = [&b"001e# service=git-upload-pack\n0000"[..], &references].concat();
    let kind = [("content-type", "application/x-git-upload-pack-advertisement")];
    upstream.answer("/repo/info/refs", 200, &kind, advertisement);
    let folder = folder.to_owned();
    upstream.route("/repo/git-upload-pack", move |seen| {
        let pack = git(&folder, &["upload-pack", "--stateless-rpc", "."], &seen.body);
        response(200, &[("content-type", "application/x-git-upload-pack-result")], pack)
    });
}

#[tokio::test]
async fn git_clones_unmodified() {
    let ((dev, proxy, upstreams), source) = (start().await, tempfile::tempdir().unwrap());
    let content: Vec<u8> = (0..300_000).map(|_| rand::random()).collect();
    std::fs::write(source.path().join("data"), &content).unwrap();
    for words in [&["init"][..], &["add", "data"], &["commit", "-m", "Add data"]] {
        git(source.path(), words, b"");
    }
    for (upstream, name) in upstreams.iter().zip(["plain", "secure"]) {
        serve_repository(upstream, source.path());
        let (mut clone, copy) = (Command::new("git"), dev.folder().join(name));
        clone.args(["clone", &upstream.url("/repo")]).arg(&copy);
        behind(&proxy.url("http"), upstreams[1].ca_file(), &clone).await;
        assert!(std::fs::read(copy.join("data")).unwrap() == content);
    }
    proxy.assert_carried(&upstreams).await;
}

async fn browse(proxy: &Proxy, scheme: &str, upstreams: &[Upstream; 2]) {
    let mut chromium = node_script("tests/clients/proxied/browse.js");
    chromium.env("PROXY_KEY", &proxy.key).arg(format!("{scheme}://{}", proxy.address));
    for upstream in upstreams {
        let headers = [("content-type", "text/html"), ("set-cookie", "a=1"), ("set-cookie", "b=2")];
        upstream.answer("/page", 200, &headers, "<!doctype html><title>Proxied</title>");
        chromium.arg(upstream.url("/page"));
    }
    assert_eq!(
        run(&mut chromium).await.json(),
        json!([["Proxied", "from the page"], ["Proxied", "from the page"]])
    );
    for upstream in upstreams {
        let posted = upstream.log().into_iter().find(|seen| seen.target == "/echo").unwrap();
        assert_eq!(posted.header("cookie"), Some("a=1; b=2"));
    }
    proxy.assert_carried(upstreams).await;
}

#[tokio::test]
async fn chromium_works_unmodified() {
    let (_dev, proxy, upstreams) = start().await;
    browse(&proxy, "http", &upstreams).await;
}

/// Chromium speaks HTTP/2 to such a proxy, and curl HTTP/1.1.
#[tokio::test]
async fn curl_and_chromium_reach_the_proxy_itself_over_tls() {
    let identity = Identity::new(b"h2");
    let upstreams = [Upstream::start().await, Upstream::start_over(Transport::Tls).await];
    let config =
        forwarding(Config::sandbox()).set("tls.certificate_file", "chain.pem").set("tls.key_file", "key.pem");
    let mut gateway = Daemon::new(Program::Node, config);
    std::fs::write(gateway.folder().join("chain.pem"), &identity.certificate).unwrap();
    std::fs::write(gateway.folder().join("key.pem"), &identity.key).unwrap();
    gateway.start().await;
    let address = gateway.port().address();
    let client = Client::trusting("127.0.0.1", address, &std::fs::read(&identity.ca_file).unwrap());
    let key = async || client.bearer("1").await["Bearer ".len()..].to_owned();

    let proxy = Proxy { address, client: client.clone(), key: key().await };
    for upstream in &upstreams {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-sSf", &upstream.url("/bytes/3000000"), "--proxy-cacert"])
            .arg(identity.ca_file.path());
        assert_eq!(behind(&proxy.url("https"), upstreams[1].ca_file(), &curl).await.len(), 3_000_000);
    }
    proxy.assert_carried(&upstreams).await;
    browse(&Proxy { key: key().await, ..proxy }, "https", &upstreams).await;
}
