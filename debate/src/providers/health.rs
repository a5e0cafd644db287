//! Whether each model answers, from real calls to it.
//!
//! A check costs money, so checks begin when somebody asks for their results, and end a day after the
//! last did.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};
use tollmesh_core::time::Timestamp;

use super::Model;
use super::chat::{Bill, Call, Prompt};
use super::fault::Fault;

const DAY: Duration = Duration::from_secs(86_400);
const PATIENCE: Duration = Duration::from_secs(15);
/// The fewest that OpenAI takes.
const TOKENS: u32 = 16;
const AT_ONCE: usize = 16;

#[derive(Clone, Copy)]
pub struct Check {
    pub at: Timestamp,
    /// `None` if it failed.
    pub latency: Option<Duration>,
}

/// A model's checks of the last day, oldest first. There is at least one.
#[derive(Clone)]
pub struct Report {
    pub model: Arc<Model>,
    pub checks: VecDeque<Check>,
}

pub struct Health {
    interval: Duration,
    state: Mutex<State>,
}

struct State {
    reports: Vec<Report>,
    /// `None` while no checks are being made.
    last_asked: Option<Instant>,
}

impl Health {
    pub fn new(models: impl Iterator<Item = Arc<Model>>, interval: Duration) -> Arc<Self> {
        let reports = models.map(|model| Report { model, checks: VecDeque::new() }).collect();
        Arc::new(Self { interval, state: Mutex::new(State { reports, last_asked: None }) })
    }

    pub async fn reports(self: &Arc<Self>) -> Vec<Report> {
        let health = self.clone();
        // In a task, so that callers who hang up cannot have the first checks made again and again.
        let asking = tokio::spawn(async move {
            let mut state = health.state.lock().await;
            if state.last_asked.replace(Instant::now()).is_none() {
                let checks = check_all(state.models()).await;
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

    fn record(&mut self, checks: Vec<Check>) {
        for (report, check) in self.reports.iter_mut().zip(checks) {
            report.checks.retain(|old| check.at.since(old.at) < DAY);
            report.checks.push_back(check);
        }
    }
}

async fn keep_checking(health: Weak<Health>, interval: Duration) {
    loop {
        sleep(interval).await;
        let Some(health) = health.upgrade() else { return };
        let mut state = health.state.lock().await;
        if state.last_asked.take_if(|asked| asked.elapsed() > DAY).is_some() {
            return;
        }
        let models = state.models();
        drop(state);
        let checks = check_all(models).await;
        health.state.lock().await.record(checks);
    }
}

async fn check_all(models: Vec<Arc<Model>>) -> Vec<Check> {
    let checks: Vec<_> = models.into_iter().map(check).collect();
    stream::iter(checks).buffered(AT_ONCE).collect().await
}

async fn check(model: Arc<Model>) -> Check {
    let prompt = Prompt { system: "This is a health check.".into(), user: "Say OK.".into(), shape: None };
    let (model, prompt, started) = (&*model, &prompt, Instant::now());
    let call =
        Call { model, prompt, tokens_max: TOKENS, key: None, patience: PATIENCE, silence_max: PATIENCE };
    let completion = call.complete(|_| ()).await;
    // A reasoning model can spend so few tokens without writing any.
    let has_thought = completion.text == Err(Fault::Empty) && matches!(completion.bill, Bill::Reported(_));
    let is_healthy = completion.text.is_ok() || has_thought;
    Check { at: Timestamp::now(), latency: is_healthy.then(|| started.elapsed()) }
}
