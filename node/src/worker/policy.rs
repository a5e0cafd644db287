//! Telling a coordinator when a reload has changed what the node will carry.

use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use http::StatusCode;
use tollmesh_link::{POLICY_BYTES_MAX, Policy, StreamError, encode, receive};

use super::{Responder, Worker, respond};

impl Worker {
    /// A stop resets the stream, on which the coordinator closes its idle connections.
    pub(super) async fn tell_policy(
        self: Arc<Self>,
        stream: RecvStream,
        mut responder: Responder,
    ) -> Result<(), StreamError> {
        let known = Policy::read(&receive(stream, POLICY_BYTES_MAX).await?).map_err(|_| StreamError::Lost)?;
        let mut policy = self.egress.policy.subscribe();
        let changed =
            async { policy.wait_for(|policy| *policy != known).await.map(|policy| encode(&*policy)) };
        let message = tokio::select! {
            changed = changed => changed.map_err(|_| StreamError::Lost)?,
            _ = poll_fn(|context| responder.poll_reset(context)) => return Err(StreamError::Lost),
            () = self.stopping.cancelled() => return Err(StreamError::Lost),
        };
        respond(responder, StatusCode::OK, message, Bytes::new()).await
    }
}
