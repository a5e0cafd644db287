//! `tollmesh dev` with a debate server, whose models are a scripted provider's.

use std::process::Command;

use http::Method;
use serde_json::{Value, json};

use crate::{Call, Client, Config, Daemon, Facilitator, Port, Program, Provider, Reply, binary, run};

pub const MODELS: [&str; 3] = ["alpha", "beta", "gamma"];

pub struct Hall {
    /// Its gateway is paid through the facilitator.
    pub dev: Daemon,
    pub provider: Provider,
    pub facilitator: Facilitator,
    /// The debate server, called directly.
    pub server: Client,
    _port: Port,
}

/// Calls the debate server with one credential.
#[derive(Clone)]
pub struct Member {
    server: Client,
    pub token: String,
    /// Its account's, if the test made that.
    pub id: String,
}

impl Hall {
    pub async fn start() -> Self {
        Self::with(|config, _| config).await
    }

    /// `change` is given the debate server's own keys, without their `debate.`.
    pub async fn with(change: impl FnOnce(Config, &Provider) -> Config) -> Self {
        let (provider, facilitator, port) =
            (Provider::start().await, Facilitator::start().await, Port::reserve());
        let config = Config::default()
            .set("listen", port.address().to_string())
            .set("debates.trending_url", provider.url("/trending"))
            .set("debates.panel", MODELS)
            .set("plans.pro.cooldown_seconds", 0);
        // Dissensus's clients name a provider, and this is its usual one.
        let config = provider.configure(config, "deepseek", &MODELS);
        let config = change(config, &provider).under("debate");
        let arguments = ["--nodes", "0", "--facilitator", &facilitator.url()];
        let mut dev = Daemon::new(Program::Dev, config).with_arguments(&arguments);
        std::fs::write(dev.folder().join(crate::provider::KEY_FILE), crate::PROVIDER_KEY)
            .expect("writing a key");
        dev.start().await;
        Self { dev, provider, facilitator, server: Client::new(&port.url()), _port: port }
    }

    /// `kill -9`, then a start. Members from before must be [renewed](Self::member).
    pub async fn crash_and_restart(&mut self) {
        self.dev.crash_and_restart().await;
        self.server = Client::new(self.server.url());
    }

    pub fn member(&self, token: &str) -> Member {
        Member::of(self.server.url(), token)
    }

    /// With the token of the ready line, which has no limits.
    pub fn guest(&self) -> Member {
        self.member(self.dev.ready["debate"]["token"].as_str().expect("a token"))
    }

    /// `tollmesh-debate account … --json`.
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

    /// A new account on `plan`, with a session.
    pub async fn account(&self, plan: &str) -> Member {
        let email = format!("{}@example.com", rand::random::<u64>());
        let account = self.admin(&["create", &email, "--plan", plan]).await;
        let text = |name: &str| account[name].as_str().expect("a string").to_owned();
        Member { id: text("id"), ..self.member(&text("token")) }
    }

    /// A `pro` account that has `usd` of credit.
    pub async fn funded(&self, usd: &str) -> Member {
        let member = self.account("pro").await;
        self.admin(&["credit", &member.id, usd]).await;
        member
    }
}

impl Member {
    pub fn of(url: &str, token: &str) -> Self {
        Self { server: Client::new(url), token: token.to_owned(), id: String::new() }
    }

    /// `route` is a method and a path. With no token it sends no credential.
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

    /// The JSON of what must be a 200.
    pub async fn get(&self, path: &str) -> Value {
        self.call(&format!("GET {path}"), Value::Null).await.assert_status(200).json()
    }

    /// In DebateTalk.
    pub fn debate(&self, question: &str) -> Call {
        self.call("POST /debate", json!({"question": question}))
    }

    /// In Consensable, with `more` fields.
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

    /// In AI Council: submits `request`, and returns its events and then its state.
    pub async fn consult(&self, request: Value) -> (Events, Value) {
        let accepted = self.call("POST /api/v1/requests", request).await.assert_status(202).json();
        let path = format!("/api/v1/requests/{}", accepted["requestId"].as_str().expect("an id"));
        let events = self.call(&format!("GET {path}/stream"), Value::Null).await.events();
        (events, self.get(&path).await)
    }
}

/// Server-sent events. A named one is `{type, data}`, and Dissensus's last is `{type: "[DONE]"}`.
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

    /// In order, with spaces between them and without repeats in a row.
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
