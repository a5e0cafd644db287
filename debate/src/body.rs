//! Reads a request's body, and holds a response's, within the caller's share of memory.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::response::Response;
use bytes::Bytes;
use http_body_util::BodyExt;
use tollmesh_core::shares::{Eviction, Permit, Priority};

use crate::error::ApiError;
use crate::fields::Fields;

/// A larger body gets 413. The longest question, of 100,000 characters, takes 1.2 MB if each character is
/// written as a pair of JSON escapes.
const BODY_BYTES_MAX: usize = 2 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// A body with more JSON values, or deeper ones, gets 400 before it is parsed. Both leave room for the tool schemas
/// that chat clients send with every request.
const VALUES_MAX: usize = 20_000;
const DEPTH_MAX: usize = 64;
/// What one parsed value can take. An object with a single member is the worst, at a whole B-tree node.
const BYTES_PER_VALUE: usize = 700;
/// A smaller response is not counted, because the socket's buffer takes it at once.
const COUNTED_RESPONSE_BYTES_MIN: u64 = 32 << 10;

const NO_MEMORY: ApiError = ApiError::Unavailable("The server has no memory for this request now; try again");
const OVER_SHARE: ApiError = ApiError::OverShare(
    "Your unfinished requests and unread responses are too large; finish some, or ask for a smaller page",
);

/// One body's part of the memory. While it waits for its caller, a caller that holds less may take its place.
pub struct BodyMemory {
    permit: Permit,
    priority: Priority,
}

/// Among a response's extensions. If another caller takes the response's memory, its connection must close.
#[derive(Clone)]
pub struct UnreadResponse(pub Arc<Eviction>);

impl BodyMemory {
    pub fn new(permit: Permit, priority: Priority) -> Self {
        Self { permit, priority }
    }

    /// Reads and parses a JSON body. Keep `self` for as long as the fields. `connection` counts as idle meanwhile.
    pub async fn read_fields(
        &mut self,
        body: Body,
        connection: Option<&Arc<Eviction>>,
    ) -> Result<Fields, ApiError> {
        let eviction = self.permit.make_evictable();
        connection.inspect(|connection| connection.set_busy(false));
        let bytes = tokio::select! {
            biased;
            read = tokio::time::timeout(BODY_TIMEOUT, self.read(body)) => read.unwrap_or_else(|_| Err(incomplete())),
            () = eviction.displaced() => Err(NO_MEMORY),
        };
        connection.into_iter().chain([&eviction]).for_each(|work| work.set_busy(true));
        let bytes = bytes?;
        self.take(bytes.len() + count_values(&bytes)? * BYTES_PER_VALUE)?;
        Fields::from_body(&bytes)
    }

    async fn read(&mut self, mut body: Body) -> Result<Vec<u8>, ApiError> {
        if body.size_hint().lower() > BODY_BYTES_MAX as u64 {
            return Err(ApiError::TooLarge(BODY_BYTES_MAX));
        }
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| incomplete())?.into_data().unwrap_or_default();
            if bytes.len() + data.len() > BODY_BYTES_MAX {
                return Err(ApiError::TooLarge(BODY_BYTES_MAX));
            }
            // A vector's capacity can be twice its length.
            self.take(2 * data.len())?;
            bytes.extend_from_slice(&data);
        }
        Ok(bytes)
    }

    /// Counts a large response until its last byte has been written. Streams pass unchanged.
    pub async fn hold_response(mut self, response: Response) -> Result<Response, ApiError> {
        let Some(size) =
            response.body().size_hint().exact().filter(|&size| size >= COUNTED_RESPONSE_BYTES_MIN)
        else {
            return Ok(response);
        };
        self.take(size as usize)?;
        let (mut head, body) = response.into_parts();
        let collected = body.collect().await;
        let bytes =
            collected.map_err(|_| ApiError::Unavailable("The response could not be written"))?.to_bytes();
        head.extensions.insert(UnreadResponse(self.permit.make_evictable()));
        Ok(Response::from_parts(head, Bytes::from_owner(CountedBytes { bytes, _permit: self.permit }).into()))
    }

    fn take(&mut self, bytes: usize) -> Result<(), ApiError> {
        let taken = self.permit.grow(bytes as u64, self.priority);
        taken.map_err(|reached| if reached.is_own_share { OVER_SHARE } else { NO_MEMORY })
    }
}

fn incomplete() -> ApiError {
    ApiError::invalid("body", "did not all arrive")
}

/// Returns about how many values `json` has, without building any of them.
fn count_values(json: &[u8]) -> Result<usize, ApiError> {
    let (mut values, mut depth, mut is_in_string, mut is_escaped) = (0, 0_usize, false, false);
    for &byte in json {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => is_escaped = byte == b'\\',
            b',' => values += 1,
            b'[' | b'{' => (values, depth) = (values + 1, depth + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > DEPTH_MAX {
            return Err(ApiError::invalid("body", format!("is nested more than {DEPTH_MAX} deep")));
        }
        if values > VALUES_MAX {
            return Err(ApiError::invalid("body", format!("has more than {VALUES_MAX} JSON values")));
        }
    }
    Ok(values)
}

struct CountedBytes {
    bytes: Bytes,
    _permit: Permit,
}

impl AsRef<[u8]> for CountedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
