//! Coordinators that share one database, one facilitator and one upstream.

use futures_util::future::join_all;
use serde_json::json;

use crate::{Config, Daemon, Facilitator, Postgres, Program, Upstream};

pub struct Cluster {
    pub coordinators: Vec<Daemon>,
    pub upstream: Upstream,
    pub facilitator: Facilitator,
    pub database: Postgres,
}

impl Cluster {
    pub async fn start(size: usize) -> Self {
        Self::with(size, |config, _| config).await
    }

    /// `change` is called for each coordinator. They all start at once, on an empty database.
    pub async fn with(size: usize, mut change: impl FnMut(Config, &Upstream) -> Config) -> Self {
        let (upstream, facilitator, database) =
            (Upstream::start().await, Facilitator::start().await, Postgres::start().await);
        let mut new = || {
            let config = change(Config::with_facilitator(&facilitator).with_plain_nodes(), &upstream);
            Daemon::new(Program::Coordinator, config).with_arguments(&["--database-url", &database.url()])
        };
        let mut coordinators: Vec<_> = (0..size).map(|_| new()).collect();
        join_all(coordinators.iter_mut().map(Daemon::start)).await;
        Self { coordinators, upstream, facilitator, database }
    }

    /// Waits until each has its database.
    pub async fn until_serving(&self) {
        for coordinator in &self.coordinators {
            coordinator
                .submit(&self.upstream.url("/never-paid"), json!(0))
                .persist()
                .await
                .assert_status(402);
        }
    }

    #[track_caller]
    pub fn assert_calls_and_charges(&self, calls: usize, charges: usize) {
        let logged = (self.upstream.calls(), self.facilitator.transfers().len());
        assert_eq!(logged, (calls, charges), "(upstream calls, transfers)");
    }
}
