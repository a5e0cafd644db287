//! Checks whether each model answers, by making small real calls to it.
//!
//! Each check costs money. So checking starts only when somebody asks for the results, and stops when nobody
//! has asked for a day.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tollmesh_core::time::Timestamp;

use super::chat::{ChatCall, PartialCompletion};
use super::error::ProviderError;
use super::message::Prompt;
use super::model::Model;

const DAY: Duration = Duration::from_secs(86_400);
const TIMEOUT: Duration = Duration::from_secs(15);

const CONCURRENT_CHECKS_MAX: usize = 16;

#[derive(Clone, Copy)]
pub struct HealthCheck {
    pub at: Timestamp,
    /// How long the call took, or `None` if it failed.
    pub latency: Option<Duration>,
}

/// A model's checks in the last day, oldest first. A report that is handed out has at least one.
#[derive(Clone)]
pub struct HealthReport {
    pub model: Arc<Model>,
    pub checks: VecDeque<HealthCheck>,
}

pub struct HealthMonitor {
    interval: Duration,
    /// The token limit of a check. It is that of a debate, so a model that thinks past it fails both.
    tokens_max: u32,
    state: Mutex<State>,
}

struct State {
    reports: Vec<HealthReport>,
    /// When the results were last requested. It is `None` while checking is stopped.
    last_asked: Option<Instant>,
}

impl HealthMonitor {
    pub fn new(models: impl Iterator<Item = Arc<Model>>, interval: Duration, tokens_max: u32) -> Arc<Self> {
        let reports = models.map(|model| HealthReport { model, checks: VecDeque::new() }).collect();
        Arc::new(Self { interval, tokens_max, state: Mutex::new(State { reports, last_asked: None }) })
    }

    /// Returns a report for each model. If checking was stopped, this first checks every model and starts it
    /// again.
    pub async fn reports(self: &Arc<Self>) -> Vec<HealthReport> {
        let health = self.clone();
        // This runs in its own task. Otherwise a caller could cancel the first checks by hanging up, and have
        // them repeated at will.
        let asking = tokio::spawn(async move {
            let mut state = health.state.lock().await;
            if state.last_asked.replace(Instant::now()).is_none() {
                let checks = check_all(state.models(), health.tokens_max).await;
                state.record(checks);
                tokio::spawn(keep_checking(Arc::downgrade(&health), health.interval));
            }
            state.reports.clone()
        });
        asking.await.unwrap_or_default()
    }
}

impl State {
    fn models(&self) -> Vec<Arc<Model>> {
        self.reports.iter().map(|report| report.model.clone()).collect()
    }

    fn record(&mut self, checks: Vec<HealthCheck>) {
        for (report, check) in self.reports.iter_mut().zip(checks) {
            report.checks.retain(|old| check.at.since(old.at) < DAY);
            report.checks.push_back(check);
        }
    }
}

async fn keep_checking(health: Weak<HealthMonitor>, interval: Duration) {
    loop {
        sleep(interval).await;
        let Some(health) = health.upgrade() else { return };
        let mut state = health.state.lock().await;
        if state.last_asked.take_if(|asked| asked.elapsed() > DAY).is_some() {
            return;
        }
        let models = state.models();
        drop(state);
        let checks = check_all(models, health.tokens_max).await;
        health.state.lock().await.record(checks);
    }
}

async fn check_all(models: Vec<Arc<Model>>, tokens_max: u32) -> Vec<HealthCheck> {
    let checks: Vec<_> = models.into_iter().map(|model| check(model, tokens_max)).collect();
    stream::iter(checks).buffered(CONCURRENT_CHECKS_MAX).collect().await
}

async fn check(model: Arc<Model>, tokens_max: u32) -> HealthCheck {
    let prompt = Prompt { system: "This is a health check.".into(), user: "Say OK.".into(), output: None };
    let (model, prompt, started) = (&*model, &prompt, Instant::now());
    let call = ChatCall { model, prompt, tokens_max, key: None, timeout: TIMEOUT, idle_timeout: TIMEOUT };
    let answer = call.complete(&mut PartialCompletion::default(), |_| ()).await;
    let is_healthy = matches!(answer, Ok(_) | Err(ProviderError::CutOff(_)));
    HealthCheck { at: Timestamp::now(), latency: is_healthy.then(|| started.elapsed()) }
}
