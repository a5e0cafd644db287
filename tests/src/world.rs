//! The three parties of most tests.

use serde_json::{Value, json};

use crate::{Call, Config, Daemon, Facilitator, Program, Transport, Upstream};

/// How big to make a test: `usual`, unless the environment's `variable` asks for another size.
pub fn size(variable: &str, usual: usize) -> usize {
    std::env::var(variable).map_or(usual, |text| text.parse().expect("a test's size is a number"))
}

/// A `tollmesh-node` that is paid through a facilitator, and an upstream for it to call.
pub struct World {
    pub gateway: Daemon,
    pub upstream: Upstream,
    pub facilitator: Facilitator,
}

impl World {
    pub async fn start() -> Self {
        Self::with(|config| config).await
    }

    /// With changes to [`Config::with_facilitator`].
    pub async fn with(change: impl FnOnce(Config) -> Config) -> Self {
        Self::over(Transport::Plain, change).await
    }

    /// With an upstream that speaks `transport`, and whose certificate the gateway trusts.
    pub async fn over(transport: Transport, change: impl FnOnce(Config) -> Config) -> Self {
        let (upstream, facilitator) = (Upstream::start_over(transport).await, Facilitator::start().await);
        let mut config = Config::with_facilitator(&facilitator);
        if transport != Transport::Plain {
            config = config.set("upstream.ca_file", upstream.ca_file());
        }
        Self { gateway: Daemon::run(Program::Node, change(config)).await, upstream, facilitator }
    }

    /// A proxied GET of the upstream's `target`.
    pub fn fetch(&self, target: &str) -> Call {
        self.gateway.fetch(&self.upstream.url(target))
    }

    /// A proxied POST of `body` to the upstream's `target`.
    pub fn submit(&self, target: &str, body: Value) -> Call {
        self.gateway.submit(&self.upstream.url(target), body)
    }

    /// A proxied request for the upstream's `target`, with more `fields` such as `method` and `headers`.
    pub fn request(&self, target: &str, mut fields: Value) -> Call {
        fields["target_url"] = json!(self.upstream.url(target));
        self.gateway.proxy(fields)
    }

    /// `kill -9`, then a start with other changes to [`Config::with_facilitator`].
    pub async fn restart_with(&mut self, change: impl FnOnce(Config) -> Config) {
        self.gateway.configure(change(Config::with_facilitator(&self.facilitator)));
        self.gateway.crash_and_restart().await;
    }

    /// Asserts how many requests the upstream has logged, and how many transfers the facilitator has.
    #[track_caller]
    pub fn assert_calls_and_charges(&self, calls: usize, charges: usize) {
        let logged = (self.upstream.calls(), self.facilitator.transfers().len());
        assert_eq!(logged, (calls, charges), "(upstream calls, transfers)");
    }
}
