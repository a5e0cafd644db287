//! Asks for the statuses of all waiting transactions in one call, so that polling for many payments
//! costs a node no more calls than polling for one.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::solana::rpc::{RpcClient, Status};

/// A node's limit for one call.
const SIGNATURES_MAX: usize = 256;
/// Solana's public nodes allow 40 calls of one method in 10 seconds.
const BETWEEN_CALLS: Duration = Duration::from_millis(300);

type Answer = Result<Option<Status>, Unavailable>;

#[derive(Default)]
pub(super) struct Statuses {
    waiting: Mutex<VecDeque<(String, oneshot::Sender<Answer>)>>,
    /// When the next call may be made.
    asking: tokio::sync::Mutex<Option<Instant>>,
}

impl Statuses {
    /// Whoever gets the turn asks for everyone. If it is dropped meanwhile, the others queue again.
    pub async fn recent(&self, node: &RpcClient, signature: &str) -> Answer {
        loop {
            let (sender, mut receiver) = oneshot::channel();
            self.waiting.lock().push_back((signature.to_owned(), sender));
            let answer = loop {
                tokio::select! {
                    biased;
                    answer = &mut receiver => break answer,
                    mut lock = self.asking.lock() => {
                        sleep_until(lock.unwrap_or_else(Instant::now)).await;
                        *lock = Some(Instant::now() + BETWEEN_CALLS);
                        self.ask(node).await;
                    }
                }
            };
            if let Ok(answer) = answer {
                return answer;
            }
        }
    }

    async fn ask(&self, node: &RpcClient) {
        let (signatures, senders): (Vec<_>, Vec<_>) = {
            let mut waiting = self.waiting.lock();
            waiting.retain(|(_, sender)| !sender.is_closed());
            let count = waiting.len().min(SIGNATURES_MAX);
            waiting.drain(..count).unzip()
        };
        let answer = node.recent_statuses(&signatures).await;
        for (index, sender) in senders.into_iter().enumerate() {
            // A waiter that has left needs no answer.
            drop(sender.send(answer.as_ref().map(|statuses| statuses[index].clone()).map_err(Clone::clone)));
        }
    }
}
