//! A chain's answers, kept for a short while so that payments share them and do not each make a call.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;
use tollmesh_payments::error::Unavailable;

pub(crate) struct SharedCall<T> {
    max_age: Duration,
    last: Mutex<Option<(Instant, Result<T, Unavailable>)>>,
}

impl<T: Clone> SharedCall<T> {
    pub fn new(max_age: Duration) -> Self {
        Self { max_age, last: Mutex::new(None) }
    }

    /// Callers who come while it is being asked get that answer. Only they are given its failure.
    pub async fn get(&self, ask: impl Future<Output = Result<T, Unavailable>>) -> Result<T, Unavailable> {
        let came = Instant::now();
        let mut last = self.last.lock().await;
        match &*last {
            Some((at, answer)) if *at > came || (answer.is_ok() && at.elapsed() < self.max_age) => {
                answer.clone()
            }
            _ => {
                let answer = ask.await;
                last.insert((Instant::now(), answer)).1.clone()
            }
        }
    }
}

/// Answers by their question.
pub(crate) struct Recent<K, V> {
    max_age: Duration,
    answers: parking_lot::Mutex<HashMap<K, (Instant, V)>>,
}

impl<K: Eq + Hash, V: Clone> Recent<K, V> {
    pub fn new(max_age: Duration) -> Self {
        Self { max_age, answers: Default::default() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.answers
            .lock()
            .get(key)
            .filter(|(at, _)| at.elapsed() < self.max_age)
            .map(|(_, value)| value.clone())
    }

    pub fn take(&self, key: &K) -> Option<V> {
        self.answers.lock().remove(key).filter(|(at, _)| at.elapsed() < self.max_age).map(|(_, value)| value)
    }

    pub fn put(&self, key: K, value: V) {
        let mut answers = self.answers.lock();
        // Old answers are dropped whenever the map would grow, so the rate of payments bounds its size.
        if answers.len() == answers.capacity() {
            answers.retain(|_, (at, _)| at.elapsed() < self.max_age);
        }
        answers.insert(key, (Instant::now(), value));
    }
}
