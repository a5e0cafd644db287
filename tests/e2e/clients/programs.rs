//! Programs that know nothing of Tollmesh, behind `tollmesh proxy` and `tollmesh exec`, over `http` and `https`.

use futures_util::future::join_all;

use super::*;
use crate::forward_proxy::clients::{git, serve_repository};
use crate::forward_proxy::forwarding;

struct Scene {
    user: User,
    /// Its upstream is the plain one.
    world: World,
    secure: Upstream,
}

impl Scene {
    async fn start() -> Self {
        Self::with(|config| config).await
    }

    async fn with(change: impl FnOnce(Config) -> Config) -> Self {
        let world = World::with(|config| change(forwarding(config))).await;
        Self {
            user: User::of(world.gateway.url()),
            world,
            secure: Upstream::start_over(Transport::Tls).await,
        }
    }

    fn upstreams(&self) -> [&Upstream; 2] {
        [&self.world.upstream, &self.secure]
    }

    async fn exec(&self, flags: &[&str], inner: &Command) -> Finished {
        let mut command = self.user.command(&["exec"]);
        command.args(flags).arg("--").arg(inner.get_program()).args(inner.get_args());
        command.envs(
            ["CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "REQUESTS_CA_BUNDLE"]
                .map(|name| (name, self.secure.ca_file())),
        );
        run(&mut command).await
    }

    /// In millionths of a dollar: what left the wallet, less what comes back when the balance is closed.
    async fn spent(&self) -> u64 {
        let (gateway, address) = (&self.world.gateway, self.user.wallet.address());
        eventually("the connections end", async || gateway.limit("proxy.connections", "used").await == 0)
            .await;
        self.user.succeed(&["proxy", "--close"]).await;
        for seen in self.upstreams().into_iter().flat_map(Upstream::log) {
            assert!(seen.header("proxy-authorization").is_none() && !format!("{seen:?}").contains("tm_"));
        }
        self.world.facilitator.paid_by(&address) - gateway.credit(&address).await
    }
}

/// The sum that `exec` shows at its end, in millionths of a dollar.
fn shown(ended: &Finished) -> u64 {
    let sum =
        ended.stderr.lines().find_map(|line| line.split_once(" of the budget of")).expect("a summary").0;
    micros_of(&sum.rsplit('$').next().unwrap().parse().unwrap())
}

#[tokio::test]
async fn curl_and_pythons_requests_work_and_the_charges_shown_are_the_gateways() {
    let scene = Scene::start().await;
    let (file, text, mut sum) = (scene.user.home.path().join("upload"), "é\r\n".repeat(500_000), 0);
    std::fs::write(&file, &text).unwrap();
    for upstream in scene.upstreams() {
        let (mut curl, mut python) = (Command::new("curl"), python_script("tests/clients/proxied/upload.py"));
        curl.args(["-sSf", "--data-binary", "@upload", &upstream.url("/echo")]);
        python.arg(&file).arg(upstream.url("/echo"));
        for client in [curl, python] {
            let ended = scene.exec(&[], &client).await;
            assert!(ended.stdout == text, "{client:?} {}", ended.stderr);
            sum += shown(&ended);
        }
    }
    // A tunnel's last bytes can be on their way as it closes.
    let spent = scene.spent().await;
    assert!(sum > 4 * PRICE + 900 && sum.abs_diff(spent) <= 2, "{sum} shown, and {spent} spent");
    assert_eq!(scene.world.facilitator.transfers().len(), 1);
}

#[tokio::test]
async fn git_clones() {
    let (scene, source) = (Scene::start().await, TempDir::new().unwrap());
    let content: Vec<u8> = (0..300_000).map(|_| rand::random()).collect();
    std::fs::write(source.path().join("data"), &content).unwrap();
    for words in [&["init"][..], &["add", "data"], &["commit", "-m", "Add data"]] {
        git(source.path(), words, b"");
    }
    for (upstream, name) in scene.upstreams().into_iter().zip(["plain", "secure"]) {
        serve_repository(upstream, source.path());
        let ended = scene.exec(&[], Command::new("git").args(["clone", &upstream.url("/repo"), name])).await;
        assert!(ended.status.success() && shown(&ended) >= PRICE, "{ended:?}");
        assert!(std::fs::read(scene.user.home.path().join(name).join("data")).unwrap() == content);
    }
}

#[tokio::test]
async fn chromium_browses() {
    let scene = Scene::start().await;
    let proxy = scene.user.proxy(&[]).await;
    let mut chromium = node_script("tests/clients/proxied/browse.js");
    chromium.env("PROXY_KEY", "unused").arg(proxy.client.url());
    for upstream in scene.upstreams() {
        upstream.answer(
            "/page",
            200,
            &[("content-type", "text/html")],
            "<!doctype html><title>Proxied</title>",
        );
        chromium.arg(upstream.url("/page"));
    }
    assert_eq!(
        run(&mut chromium).await.json(),
        json!([["Proxied", "from the page"], ["Proxied", "from the page"]])
    );
    let is_paid = |method: &str| {
        proxy.process.stdout().lines().any(|line| line.contains(method) && line.contains("\"paid\""))
    };
    eventually("both ways are paid for", async || is_paid("POST http://") && is_paid("CONNECT ")).await;
}

#[tokio::test]
async fn of_200_forwarded_requests_at_once_a_budget_for_50_serves_50() {
    let scene = Scene::start().await;
    let proxy = scene.user.proxy(&["--budget", "0.05", "--deposit", "0.02"]).await;
    let http =
        reqwest::Client::builder().tls_certs_only([]).proxy(reqwest::Proxy::all(proxy.client.url()).unwrap());
    let (http, url) = (http.build().unwrap(), scene.world.upstream.url("/a"));
    let statuses = join_all((0..200).map(async |_| http.get(&url).send().await.unwrap().status())).await;
    let count = |wanted: u16| statuses.iter().filter(|status| **status == wanted).count();
    assert_eq!((count(200), count(402), scene.world.upstream.calls()), (50, 150, 50));
    assert_eq!(scene.spent().await, 50 * PRICE);
}

#[tokio::test]
async fn a_tunnel_is_cut_at_the_budget_and_not_at_the_size_of_a_deposit() {
    let scene = Scene::with(|config| config.set("sessions.data_megabyte_price", "0.01")).await;
    let mut curl = Command::new("curl");
    curl.args(["-sSf", "-o", "file", &scene.secure.url("/bytes/3000000")]);
    let cut = scene.exec(&["--budget", "0.02", "--deposit", "0.01"], &curl).await;
    assert!(!cut.status.success(), "{cut:?}");
    assert!(scene.world.facilitator.paid_by(&scene.user.wallet.address()) <= 20_000);

    let key = scene.user.succeed(&["balance", "buy", "1"]).await.stdout;
    let cut = scene.exec(&["--budget", "0.02", "--balance-key", &key], &curl).await;
    assert!(
        !cut.status.success() && cut.stderr.contains("cut off") && cut.stderr.contains("--budget"),
        "{cut:?}"
    );

    let whole = scene.exec(&["--deposit", "0.01"], &curl).await;
    assert!(whole.status.success() && shown(&whole) > 29_000, "{whole:?}");
}

#[tokio::test]
async fn what_the_gateway_refuses_costs_nothing_and_says_why() {
    let (scene, closed) = (Scene::start().await, Port::reserve());
    let curl = |url: &str| {
        let mut curl = Command::new("curl");
        curl.args(["-sS", url]);
        curl
    };
    let ended = scene.exec(&[], &curl(&closed.url())).await;
    assert!(
        ended.stdout.contains("upstream_unreachable") && ended.stderr.contains("nothing was paid"),
        "{ended:?}"
    );
    let ended = scene.exec(&["--balance-key", "tm_wrong"], &curl(&scene.secure.url("/a"))).await;
    assert!(ended.stderr.contains("does not know the balance's key"), "{ended:?}");
    let ended = scene.exec(&["--max-price", "0.0009"], &curl(&scene.secure.url("/a"))).await;
    assert!(ended.stderr.contains("--max-price"), "{ended:?}");
    assert_eq!(scene.spent().await, 0);

    let world = World::start().await;
    let ended =
        User::of(world.gateway.url()).run(&["exec", "--", "curl", "-sS", &world.upstream.url("/a")]).await;
    assert!(ended.stderr.contains("proxy.forward is off"), "{ended:?}");
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn a_gateway_is_reached_over_tls_and_a_tunnel_to_the_proxy_itself_is_a_plain_call() {
    let (identity, upstream) = (Identity::new(b"http/1.1"), Upstream::start().await);
    let config = forwarding(selling(Config::sandbox(), &upstream));
    let mut gateway = Daemon::new(
        Program::Node,
        config.set("tls.certificate_file", "chain.pem").set("tls.key_file", "key.pem"),
    );
    std::fs::write(gateway.folder().join("chain.pem"), &identity.certificate).unwrap();
    std::fs::write(gateway.folder().join("key.pem"), &identity.key).unwrap();
    gateway.start().await;
    let user = User::of(&format!("https://{}", gateway.port().address()));
    let url = upstream.url("/a");
    let script = format!(r#"curl -sSf {url} && curl -sSfp {url} && curl -sSfp "$TOLLMESH_PROXY/t/shop/a""#);
    let mut command = user.command(&["exec", "--", "sh", "-c", &script]);
    let ended = run(command.env("SSL_CERT_FILE", identity.ca_file.path())).await;
    assert!(ended.status.success() && ended.stderr.contains("3 calls paid $0.003001 "), "{ended:?}");
    assert_eq!(upstream.calls(), 3);
}
