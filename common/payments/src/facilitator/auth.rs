//! Coinbase's API keys, which sign a short-lived JWT for each call.

use std::path::Path;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::Signer as _;
use http::{HeaderValue, Method};
use p256::pkcs8::DecodePrivateKey as _;
use serde::Deserialize;
use serde_json::json;
use tollmesh_core::time::Timestamp;
use url::{Position, Url};

use crate::key_text;
use crate::wire::from_base64;

const TOKEN_SECONDS: u64 = 120;

pub(super) struct ApiKey {
    id: String,
    secret: Secret,
}

enum Secret {
    Ed25519(Box<ed25519_dalek::SigningKey>),
    P256(p256::ecdsa::SigningKey),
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
        let secret = Secret::parse(file.private_key.trim())
            .ok_or("has a privateKey that is neither 64 bytes of Ed25519 in base64 nor a P-256 PEM")?;
        Ok(Self { id: file.id.or(file.name).ok_or(FORM)?, secret })
    }

    pub fn bearer(&self, method: &Method, url: &Url, now: Timestamp) -> HeaderValue {
        let algorithm = match self.secret {
            Secret::Ed25519(_) => "EdDSA",
            Secret::P256(_) => "ES256",
        };
        let nonce = hex::encode(rand::random::<[u8; 16]>());
        let header = json!({"alg": algorithm, "kid": self.id, "typ": "JWT", "nonce": nonce});
        let claims = json!({
            "sub": self.id,
            "iss": "cdp",
            "iat": now.seconds(),
            "nbf": now.seconds(),
            "exp": now.seconds() + TOKEN_SECONDS,
            "uris": [format!("{method} {}", &url[Position::BeforeHost..Position::AfterPath])],
        });
        let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = match &self.secret {
            Secret::Ed25519(key) => key.sign(signed.as_bytes()).to_vec(),
            Secret::P256(key) => {
                let signature: p256::ecdsa::Signature = key.sign(signed.as_bytes());
                signature.to_vec()
            }
        };
        let bearer = format!("Bearer {signed}.{}", URL_SAFE_NO_PAD.encode(signature));
        let mut bearer = HeaderValue::try_from(bearer).expect("base64 is a valid header value");
        bearer.set_sensitive(true);
        bearer
    }
}

impl Secret {
    fn parse(text: &str) -> Option<Self> {
        if text.starts_with("-----") {
            let key = p256::SecretKey::from_sec1_pem(text)
                .ok()
                .or_else(|| p256::SecretKey::from_pkcs8_pem(text).ok());
            return key.map(|key| Self::P256(key.into()));
        }
        let pair = from_base64(text.as_bytes())?.try_into().ok()?;
        ed25519_dalek::SigningKey::from_keypair_bytes(&pair).ok().map(|key| Self::Ed25519(Box::new(key)))
    }
}
