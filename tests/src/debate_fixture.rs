//! The fixture for debate tests: `tollmesh dev` with a debate server, whose models are served by a scripted
//! provider.

use std::process::Command;

use http::Method;
use serde_json::{Value, json};

use crate::provider::micros_of;
use crate::wait::eventually;
use crate::{Call, Client, Config, Daemon, Facilitator, Port, Program, Provider, Reply, binary, run};

pub const MODELS: [&str; 3] = ["alpha", "beta", "gamma"];

pub struct DebateFixture {
    /// The `dev` process. Its gateway sells the debate server, and is paid through the facilitator.
    pub dev: Daemon,
    pub provider: Provider,
    pub facilitator: Facilitator,
    /// Calls the debate server directly, with no credential.
    pub server: Client,
    _port: Port,
}

/// Calls the debate server with one credential.
#[derive(Clone)]
pub struct DebateClient {
    server: Client,
    pub token: String,
    /// The id of its account, or empty if the fixture did not create that account.
    pub id: String,
}

impl DebateFixture {
    pub async fn start() -> Self {
        Self::with(|config, _| config).await
    }

    /// Starts with a changed config. `change` sets the debate server's own keys, without their `debate.`
    /// prefix.
    pub async fn with(change: impl FnOnce(Config, &Provider) -> Config) -> Self {
        let (provider, facilitator, port) =
            (Provider::start().await, Facilitator::start().await, Port::reserve());
        let config = Config::default()
            .set("listen", port.address().to_string())
            .set("debates.trending_url", provider.url("/trending"))
            .set("debates.panel", MODELS)
            .set("plans.pro.cooldown_seconds", 0);
        // Dissensus's clients name a provider, and `deepseek` is its default.
        let config = provider.configure(config, "deepseek", &MODELS);
        let config = change(config, &provider).under("debate");
        let arguments = ["--nodes", "0", "--facilitator", &facilitator.url()];
        let mut dev = Daemon::new(Program::Dev, config).with_arguments(&arguments);
        std::fs::write(dev.folder().join(crate::provider::KEY_FILE), crate::PROVIDER_KEY)
            .expect("writing a key");
        dev.start().await;
        Self { dev, provider, facilitator, server: Client::new(&port.url()), _port: port }
    }

    /// Kills `dev` with `kill -9`, and starts it again. Earlier clients hold dead connections, so get new
    /// ones from [`Self::client`].
    pub async fn crash_and_restart(&mut self) {
        self.dev.crash_and_restart().await;
        self.server = Client::new(self.server.url());
    }

    /// Returns a client that sends `token`, or no credential if that is empty.
    pub fn client(&self, token: &str) -> DebateClient {
        DebateClient::new(self.server.url(), token)
    }

    /// Returns a client with the token that `dev` prints, whose account has no limits.
    pub fn dev_client(&self) -> DebateClient {
        self.client(self.dev.ready["debate"]["token"].as_str().expect("a token"))
    }

    /// Builds the command `tollmesh-debate account … --json` for this server.
    pub fn account_command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(binary("tollmesh-debate"));
        command
            .args(["account", "--json", "--data-dir"])
            .arg(self.dev.data_dir().join("debate"))
            .args(arguments);
        command
    }

    pub async fn admin(&self, arguments: &[&str]) -> Value {
        run(&mut self.account_command(arguments)).await.json()
    }

    /// Creates an account on `plan`, and returns a client with its session token.
    pub async fn account(&self, plan: &str) -> DebateClient {
        let email = format!("{}@example.com", rand::random::<u64>());
        let account = self.admin(&["create", &email, "--plan", plan]).await;
        let text = |name: &str| account[name].as_str().expect("a string").to_owned();
        DebateClient { id: text("id"), ..self.client(&text("token")) }
    }

    /// Creates a `pro` account that has `usd` of credit.
    pub async fn funded(&self, usd: &str) -> DebateClient {
        let client = self.account("pro").await;
        self.admin(&["credit", &client.id, usd]).await;
        client
    }
}

impl DebateClient {
    /// For a server and a token that the fixture did not make.
    pub fn of(url: &str, token: &str) -> Self {
        Self { server: Client::new(url), token: token.to_owned(), id: String::new() }
    }

    pub fn new(url: &str, token: &str) -> Self {
        Self { server: Client::new(url), token: token.to_owned(), id: String::new() }
    }

    /// Builds a request. `route` is a method and a path, such as `GET /api/keys`, and a null `body` sends
    /// none.
    pub fn call(&self, route: &str, body: Value) -> Call {
        let (method, path) = route.split_once(' ').expect("a method and a path");
        let method: Method = method.parse().expect("a method");
        let call = if body.is_null() {
            self.server.call(method, path)
        } else {
            self.server.post(path, body.to_string()).method(method)
        };
        if self.token.is_empty() {
            call
        } else {
            call.header("authorization", &format!("Bearer {}", self.token))
        }
    }

    /// Gets `path`, asserts a 200, and returns its JSON.
    pub async fn get(&self, path: &str) -> Value {
        self.call(&format!("GET {path}"), Value::Null).await.assert_status(200).json()
    }

    /// Waits until none of the account's credit is reserved, and returns its balance in millionths of a dollar.
    pub async fn settled_balance(&self) -> u64 {
        eventually("nothing is reserved", async || self.get("/v1/user/credits").await["reserved_usd"] == 0.0)
            .await;
        micros_of(&self.get("/v1/user/credits").await["balance_usd"])
    }

    /// Builds a chat completions request with one question. The fields in `more` are added, or replace the defaults.
    pub fn chat(&self, mut more: Value) -> Call {
        for (name, value) in
            [("model", json!("debate")), ("messages", json!([{"role": "user", "content": "Is it so?"}]))]
        {
            more.as_object_mut().expect("an object").entry(name).or_insert(value);
        }
        self.call("POST /v1/chat/completions", more)
    }

    /// Builds a request for a DebateTalk debate.
    pub fn debate(&self, question: &str) -> Call {
        self.call("POST /debate", json!({"question": question}))
    }

    /// Builds a request for a Consensable debate. The fields in `more` are added to the defaults, or replace
    /// them.
    pub fn synthesise(&self, mut more: Value) -> Call {
        for (name, value) in [
            ("question", json!("Is it so?")),
            ("debaterIds", json!(MODELS[..2])),
            ("chairId", json!(MODELS[2])),
        ] {
            more.as_object_mut().expect("an object").entry(name).or_insert(value);
        }
        self.call("POST /api/synthesise", more)
    }

    /// Submits `request` to AI Council. Returns its streamed events, and its final state.
    pub async fn ask_council(&self, request: Value) -> (Events, Value) {
        let accepted = self.call("POST /api/v1/requests", request).await.assert_status(202).json();
        let path = format!("/api/v1/requests/{}", accepted["requestId"].as_str().expect("an id"));
        let events = self.call(&format!("GET {path}/stream"), Value::Null).await.events();
        (events, self.get(&path).await)
    }
}

/// Parsed server-sent events. A named event becomes `{type, data}`, and Dissensus's end marker becomes
/// `{type: "[DONE]"}`.
#[derive(Clone, Debug, PartialEq)]
pub struct Events(pub Vec<Value>);

impl Events {
    pub fn parse(text: &str) -> Self {
        let event = |block: &str| {
            let field = |name: &str| block.lines().find_map(|line| line.strip_prefix(name));
            let data = field("data: ")?;
            let data = if data == "[DONE]" {
                json!({"type": data})
            } else {
                serde_json::from_str(data).expect("JSON")
            };
            Some(field("event: ").map_or(data.clone(), |name| json!({"type": name, "data": data})))
        };
        Self(text.split("\n\n").filter_map(event).collect())
    }

    /// Returns the events' types in order, separated by spaces. Consecutive events of one type are listed
    /// once.
    pub fn kinds(&self) -> String {
        let mut kinds: Vec<_> = self.0.iter().map(|event| event["type"].as_str().expect("a type")).collect();
        kinds.dedup();
        kinds.join(" ")
    }

    pub fn all(&self, kind: &str) -> Vec<&Value> {
        self.0.iter().filter(|event| event["type"] == kind).collect()
    }

    #[track_caller]
    pub fn last(&self, kind: &str) -> &Value {
        self.all(kind).pop().unwrap_or_else(|| panic!("no {kind} in {self:?}"))
    }
}

impl Reply {
    #[track_caller]
    pub fn events(&self) -> Events {
        assert_eq!(self.assert_status(200).header("content-type"), Some("text/event-stream"));
        Events::parse(&self.text())
    }
}
