//! JSON Web Tokens. A key fixes its own algorithm, so a token cannot choose how it is checked.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ED25519, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents, UnparsedPublicKey,
};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::Deserialize;
use serde_json::Value;
use tollmesh_core::time::Timestamp;

use super::Refusal;
use super::caller::UNKNOWN;

/// How far an issuer's clock may be ahead of ours.
const SKEW_SECONDS: f64 = 60.0;

pub fn sign(claims: &Value, secret: &str) -> String {
    let head = BASE64.encode(r#"{"alg":"HS256","typ":"JWT"}"#);
    let signed = format!("{head}.{}", BASE64.encode(claims.to_string()));
    format!("{signed}.{}", BASE64.encode(hmac_sha256(secret, &signed)))
}

pub fn hmac_sha256(secret: &str, message: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), message.as_bytes())
}

pub enum Verifier {
    Hs256(Box<hmac::Key>),
    Rs256(RsaPublicKeyComponents<Vec<u8>>),
    Es256(Vec<u8>),
    EdDsa(Vec<u8>),
}

impl Verifier {
    pub fn secret(secret: &str) -> Self {
        Self::Hs256(Box::new(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())))
    }

    /// `None` for all but public signing keys of the kinds that we know.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let bytes = |name: &str| BASE64.decode(jwk[name].as_str()?.trim_end_matches('=')).ok();
        // Some issuers pad a modulus with a zero byte.
        let number = |name: &str| Some(bytes(name)?.into_iter().skip_while(|&byte| byte == 0).collect());
        if jwk.get("use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        match (jwk["kty"].as_str()?, jwk["crv"].as_str()) {
            ("RSA", _) => Some(Self::Rs256(RsaPublicKeyComponents { n: number("n")?, e: number("e")? })),
            ("EC", Some("P-256")) => Some(Self::Es256([vec![4], bytes("x")?, bytes("y")?].concat())),
            ("OKP", Some("Ed25519")) => Some(Self::EdDsa(bytes("x")?)),
            _ => None,
        }
    }

    fn accepts(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        match (self, algorithm) {
            (Self::Hs256(key), "HS256") => hmac::verify(key, message, signature).is_ok(),
            (Self::Rs256(key), "RS256") => {
                key.verify(&RSA_PKCS1_2048_8192_SHA256, message, signature).is_ok()
            }
            (Self::Es256(key), "ES256") => {
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key).verify(message, signature).is_ok()
            }
            (Self::EdDsa(key), "EdDSA" | "Ed25519") => {
                UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok()
            }
            _ => false,
        }
    }
}

#[derive(Deserialize)]
pub struct Head {
    pub alg: String,
    crit: Option<Value>,
}

/// Its claims can be read only with a key that signed it.
pub struct Jwt<'a> {
    pub head: Head,
    signed: &'a str,
    claims: &'a str,
    signature: Vec<u8>,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a str) -> Option<Self> {
        let (signed, signature) = token.rsplit_once('.')?;
        let (head, claims) = signed.split_once('.')?;
        let head: Head = serde_json::from_slice(&BASE64.decode(head).ok()?).ok()?;
        let signature = BASE64.decode(signature).ok()?;
        head.crit.is_none().then_some(Self { head, signed, claims, signature })
    }

    pub fn verified(&self, key: &Verifier) -> Option<Claims> {
        key.accepts(&self.head.alg, self.signed.as_bytes(), &self.signature).then_some(())?;
        serde_json::from_slice(&BASE64.decode(self.claims).ok()?).ok()
    }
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
    /// Whom it is for, if it is from `issuer`, for `audience`, and good now.
    pub fn subject(&self, issuer: &str, audience: &str, now: Timestamp) -> Result<&str, Refusal> {
        let audiences = self.aud.as_array().map_or(std::slice::from_ref(&self.aud), Vec::as_slice);
        let now = now.millis() as f64 / 1000.0;
        let is_ours = self.iss == issuer && audiences.iter().any(|one| one == audience);
        if !is_ours || self.sub.is_empty() || self.nbf.is_some_and(|start| start > now + SKEW_SECONDS) {
            return Err(UNKNOWN);
        }
        if self.exp <= now {
            Err(Refusal::Unauthorized("The session token has expired"))
        } else {
            Ok(&self.sub)
        }
    }
}
