//! Signs and verifies JSON Web Tokens. Each key allows one algorithm, so a token cannot choose how it is
//! checked.
//!
//! `jsonwebtoken` signs tokens, reads keys and verifies signatures. We do not use its `decode`, which would
//! refuse valid tokens whose header has a non-string extension or the algorithm name `Ed25519`. It would also
//! accept a token for a while after it expires, and it reads the system's clock and not ours.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tollmesh_core::time::Timestamp;

use crate::error::{ApiError, INVALID_CREDENTIAL};

/// How far an issuer's clock may be ahead of ours.
const SKEW_SECONDS: f64 = 60.0;

/// Signs `claims` with HS256.
pub fn sign(claims: &Value, secret: &str) -> String {
    let (header, key) =
        (jsonwebtoken::Header::new(Algorithm::HS256), EncodingKey::from_secret(secret.as_bytes()));
    jsonwebtoken::encode(&header, claims, &key).expect("any secret can sign JSON with HS256")
}

/// A key, and the one algorithm that it may be used with.
pub struct VerifyingKey {
    key: DecodingKey,
    algorithm: Algorithm,
}

impl VerifyingKey {
    pub fn from_secret(secret: &str) -> Self {
        Self { key: DecodingKey::from_secret(secret.as_bytes()), algorithm: Algorithm::HS256 }
    }

    /// Reads one key of a JWK set. Returns `None` unless it is a public RSA, P-256 or Ed25519 key for
    /// signatures.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        // Some issuers pad their base64, or put a zero byte before a modulus. Neither is standard.
        let part = |name: &str| Some(jwk[name].as_str()?.trim_end_matches('='));
        let integer = |name: &str| -> Option<Vec<u8>> {
            Some(BASE64.decode(part(name)?).ok()?.into_iter().skip_while(|&byte| byte == 0).collect())
        };
        if jwk.get("use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        let (key, algorithm) = match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            ("RSA", _) => {
                (DecodingKey::from_rsa_raw_components(&integer("n")?, &integer("e")?), Algorithm::RS256)
            }
            ("EC", Some("P-256")) => {
                (DecodingKey::from_ec_components(part("x")?, part("y")?).ok()?, Algorithm::ES256)
            }
            ("OKP", Some("Ed25519")) => (DecodingKey::from_ed_components(part("x")?).ok()?, Algorithm::EdDSA),
            _ => return None,
        };
        Some(Self { key, algorithm })
    }
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    /// Lists extensions that a verifier must understand. We understand none, so such a token is refused.
    crit: Option<Value>,
}

/// A token that has not been verified. Its claims can be read only with the key that signed it.
pub struct Jwt<'a> {
    /// The algorithm that the header names, or `None` if we do not know it.
    algorithm: Option<Algorithm>,
    signed: &'a str,
    claims: &'a str,
    signature: &'a str,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str) -> Option<Self> {
        let (signed, signature) = token.rsplit_once('.')?;
        let (header, claims) = signed.split_once('.')?;
        let header: Header = decode_part(header)?;
        // RFC 9864's name for EdDSA with the only curve that we accept.
        let algorithm =
            if header.alg == "Ed25519" { Some(Algorithm::EdDSA) } else { header.alg.parse().ok() };
        header.crit.is_none().then_some(Self { algorithm, signed, claims, signature })
    }

    /// Whether the token says that it is signed with a shared secret, and not with a private key.
    pub fn uses_secret(&self) -> bool {
        self.algorithm == Some(Algorithm::HS256)
    }

    /// Returns the claims if `key` signed this token.
    pub fn verified(&self, VerifyingKey { key, algorithm }: &VerifyingKey) -> Option<Claims> {
        let is_signed = self.algorithm == Some(*algorithm)
            && jsonwebtoken::crypto::verify(self.signature, self.signed.as_bytes(), key, *algorithm).ok()?;
        if is_signed { decode_part(self.claims) } else { None }
    }
}

fn decode_part<T: DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&BASE64.decode(part).ok()?).ok()
}

#[derive(Deserialize)]
pub struct Claims {
    iss: String,
    aud: Value,
    sub: String,
    exp: f64,
    nbf: Option<f64>,
    pub email: Option<String>,
    pub sign_outs: Option<u64>,
}

impl Claims {
    /// Returns the token's subject, if the token is from `issuer`, is meant for `audience`, and is valid
    /// `now`.
    pub fn subject(&self, issuer: &str, audience: &str, now: Timestamp) -> Result<&str, ApiError> {
        let audiences = self.aud.as_array().map_or(std::slice::from_ref(&self.aud), Vec::as_slice);
        let now = now.millis() as f64 / 1000.0;
        let is_ours = self.iss == issuer && audiences.iter().any(|one| one == audience);
        if !is_ours || self.sub.is_empty() || self.nbf.is_some_and(|start| start > now + SKEW_SECONDS) {
            return Err(INVALID_CREDENTIAL);
        }
        if self.exp <= now {
            Err(ApiError::Unauthorized("The session token has expired"))
        } else {
            Ok(&self.sub)
        }
    }
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
    use serde_json::json;

    use super::*;

    #[test]
    fn an_issuers_token_is_accepted_with_any_valid_header_but_only_under_its_keys_algorithm() {
        let pair = Ed25519KeyPair::generate().unwrap();
        let jwk = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key())});
        let key = VerifyingKey::from_jwk(&jwk).unwrap();
        let claims = json!({"iss": "idp", "aud": "app", "sub": "ada", "exp": 1});
        for (header, is_accepted) in [
            (json!({"alg": "EdDSA"}), true),
            (json!({"alg": "Ed25519"}), true),
            (json!({"alg": "EdDSA", "issued": 5}), true),
            (json!({"alg": "EdDSA", "crit": ["issued"], "issued": 5}), false),
            (json!({"alg": "HS256"}), false),
            (json!({"alg": "none"}), false),
        ] {
            let signed = [&header, &claims].map(|part| BASE64.encode(part.to_string())).join(".");
            let token = format!("{signed}.{}", BASE64.encode(pair.sign(signed.as_bytes())));
            assert_eq!(
                Jwt::parse(&token).and_then(|token| token.verified(&key)).is_some(),
                is_accepted,
                "{header}"
            );
        }
    }

    #[test]
    fn a_malformed_published_key_verifies_nothing() {
        let header = |algorithm| BASE64.encode(json!({"alg": algorithm}).to_string());
        for (algorithm, jwk) in [
            ("EdDSA", json!({"kty": "OKP", "crv": "Ed25519", "x": "AA"})),
            ("ES256", json!({"kty": "EC", "crv": "P-256", "x": "AA", "y": ""})),
            ("RS256", json!({"kty": "RSA", "n": "AA", "e": ""})),
        ] {
            let token = format!("{}.e30.AAAA", header(algorithm));
            assert!(
                VerifyingKey::from_jwk(&jwk)
                    .and_then(|key| Jwt::parse(&token).unwrap().verified(&key))
                    .is_none()
            );
        }
    }
}
