//! What a handshake brings to pay with: a token, or a balance's key.

use std::sync::Arc;

use http::HeaderMap;
use tollmesh_core::run::State;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{Engine, EngineError, Slices, secret_digest};
use tollmesh_store::journal::BalanceKey;

use crate::error::ApiError;
use crate::http::{balance_in, digest_of_key};

/// While one upgrade holds a token, any other finds it spent.
pub(super) async fn take_token(
    engine: &Arc<Engine>,
    secret: &[u8; 32],
    now: Timestamp,
) -> Result<Slices, ApiError> {
    let runs = &engine.journal.runs;
    let stored = runs.of_secret(secret_digest(secret)).await?.ok_or(ApiError::UnknownToken)?;
    match stored.run.state {
        State::Issued { expires } if now < expires => {
            let lock = runs.lock(&stored).await?.ok_or(ApiError::UnknownToken)?;
            Ok(Slices::of_token(engine, lock)?)
        }
        _ => Err(ApiError::UnknownToken),
    }
}

/// The key in the `key` parameter, or else in a header.
pub(super) async fn find_key(
    engine: &Engine,
    in_url: Option<&str>,
    headers: &HeaderMap,
) -> Result<Option<Arc<BalanceKey>>, ApiError> {
    let digest = in_url.map(|key| digest_of_key(key.as_bytes()).ok_or(EngineError::UnknownKey));
    let Some(digest) = digest.or_else(|| balance_in(headers)) else {
        return Ok(None);
    };
    let key = engine.journal.balances.key(digest?).await?.ok_or(EngineError::UnknownKey)?;
    // A URL ends up in pages, histories and other servers' logs.
    if in_url.is_some() && !key.has_limit() {
        return Err(ApiError::Invalid(
            "a key in a URL must have a limit; make one with POST /balance/keys, or send this one in a header".into(),
        ));
    }
    Ok(Some(key))
}
