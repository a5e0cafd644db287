//! Coinbase's API keys, which sign a short-lived JWT for each call.

use std::path::Path;

use http::{HeaderValue, Method};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use p256::pkcs8::{DecodePrivateKey as _, EncodePrivateKey};
use serde::Deserialize;
use serde_json::json;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::key_text;
use tollmesh_payments::wire::from_base64;
use url::{Position, Url};

const TOKEN_SECONDS: u64 = 120;

pub(super) struct ApiKey {
    id: String,
    algorithm: Algorithm,
    secret: EncodingKey,
}

impl ApiKey {
    pub fn load(path: &Path) -> Result<Self, String> {
        key_text::read(path)
            .and_then(|text| Self::parse(&text))
            .map_err(|reason| format!("facilitator_key_file {} {reason}", path.display()))
    }

    fn parse(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct File {
            id: Option<String>,
            name: Option<String>,
            private_key: String,
        }
        const FORM: &str = "is not Coinbase's JSON key file, with an id (or name) and a privateKey";
        let file: File = serde_json::from_str(text).map_err(|_| FORM)?;
        let (algorithm, secret) = parse_secret(file.private_key.trim())
            .ok_or("has a privateKey that is neither 64 bytes of Ed25519 in base64 nor a P-256 PEM")?;
        Ok(Self { id: file.id.or(file.name).ok_or(FORM)?, algorithm, secret })
    }

    pub fn bearer(&self, method: &Method, url: &Url, now: Timestamp) -> HeaderValue {
        let nonce = Some(hex::encode(rand::random::<[u8; 16]>()));
        let header = Header { kid: Some(self.id.clone()), nonce, ..Header::new(self.algorithm) };
        let claims = json!({
            "sub": self.id,
            "iss": "cdp",
            "iat": now.seconds(),
            "nbf": now.seconds(),
            "exp": now.seconds() + TOKEN_SECONDS,
            "uris": [format!("{method} {}", &url[Position::BeforeHost..Position::AfterPath])],
        });
        let token = jsonwebtoken::encode(&header, &claims, &self.secret)
            .expect("the key was checked when it was read");
        let mut bearer =
            HeaderValue::try_from(format!("Bearer {token}")).expect("a JWT is a valid header value");
        bearer.set_sensitive(true);
        bearer
    }
}

/// Coinbase issues P-256 keys as SEC1 PEMs and Ed25519 keys as raw pairs. The JWT library takes both as PKCS#8.
fn parse_secret(text: &str) -> Option<(Algorithm, EncodingKey)> {
    if text.starts_with("-----") {
        let key = p256::SecretKey::from_sec1_pem(text)
            .ok()
            .or_else(|| p256::SecretKey::from_pkcs8_pem(text).ok())?;
        return Some((Algorithm::ES256, EncodingKey::from_ec_der(key.to_pkcs8_der().ok()?.as_bytes())));
    }
    let pair = from_base64(text.as_bytes())?.try_into().ok()?;
    let key = ed25519_dalek::SigningKey::from_keypair_bytes(&pair).ok()?;
    Some((Algorithm::EdDSA, EncodingKey::from_ed_der(key.to_pkcs8_der().ok()?.as_bytes())))
}
