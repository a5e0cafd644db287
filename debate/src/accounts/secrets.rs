//! The secrets in the store: sealing those that release 1 left in clear, and the one that signs session tokens.

use serde_json::Value;

use super::sealing::{Sealed, SealingKey};
use super::{refill, webhooks};
use crate::ids::random_hex;
use crate::store::{ReadRows, Store, StoreError};

const SESSION_SECRET_ROW: &str = "meta/sealed-session-secret";
const CLEAR_SESSION_SECRET_ROW: &str = "meta/session-secret";
/// Exists from when secrets in clear were replaced until the store has dropped its old copies of them.
const SCRUB_ROW: &str = "meta/needs-scrub";

const WRONG_KEY: &str = "the store's secrets were sealed with another key: copy the first server's sealing.key into the \
    data folder, or name it in accounts.sealing_key_file. If it is lost, run `tollmesh-debate reset-secrets`";

/// Seals all that is in clear, and returns the secret that signs session tokens. A crash at any point is made good by
/// the next start.
///
/// It refuses a store that was sealed with another key. To go on would sign everybody out, and stop every webhook.
pub(super) async fn open(store: &Store, key: &SealingKey) -> Result<String, StoreError> {
    let mut transaction = store.begin().await;
    let clear: Option<String> = transaction.get(CLEAR_SESSION_SECRET_ROW).await?;
    let had_clear_secret = clear.is_some();
    let session_secret = match transaction.get::<Sealed>(SESSION_SECRET_ROW).await? {
        Some(sealed) => key.open(&sealed, SESSION_SECRET_ROW).ok_or(StoreError::Refused(WRONG_KEY.into()))?,
        None => {
            let secret = clear.unwrap_or_else(random_hex::<32>);
            transaction.put(SESSION_SECRET_ROW, &key.seal(&secret, SESSION_SECRET_ROW));
            transaction.delete(CLEAR_SESSION_SECRET_ROW);
            secret
        }
    };
    let had_clear_refills = refill::seal_clear_keys(&mut transaction, key).await?;
    let had_clear_webhooks = webhooks::seal_clear_secrets(&mut transaction, key).await?;
    if had_clear_secret || had_clear_refills || had_clear_webhooks {
        transaction.put(SCRUB_ROW, &true);
    }
    transaction.commit().await?;

    if store.get::<Value>(SCRUB_ROW).await?.is_some() {
        store.scrub().await?;
        let mut transaction = store.begin().await;
        transaction.delete(SCRUB_ROW);
        transaction.commit().await?;
    }
    Ok(session_secret)
}

/// Lets the store be opened with `key` from now on, although it was sealed with another. Returns false, and changes
/// nothing, if `key` opens it already.
pub async fn reset(store: &Store, key: &SealingKey) -> Result<bool, StoreError> {
    let mut transaction = store.begin().await;
    let sealed = transaction.get::<Sealed>(SESSION_SECRET_ROW).await?;
    if sealed.is_none_or(|sealed| key.open(&sealed, SESSION_SECRET_ROW).is_some()) {
        return Ok(false);
    }
    transaction.delete(SESSION_SECRET_ROW);
    transaction.commit().await.map(|()| true)
}
