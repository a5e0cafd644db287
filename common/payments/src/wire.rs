//! x402's JSON, versions 1 and 2, and the base64 that carries it in headers.

use std::borrow::Cow;
use std::fmt::Write as _;

use base64::Engine as _;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig, STANDARD};
use base64::{alphabet, engine::DecodePaddingMode};
use http::HeaderValue;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Account;

use crate::network::v1_name;

pub const SCHEME: &str = "exact";
/// How long a client should make its payment valid for.
pub const PAYMENT_SECONDS: u64 = 300;
pub const MIME_TYPE: &str = "application/json";

pub type Extra = serde_json::Map<String, serde_json::Value>;

/// One way to pay. The optional fields are those that only one version has.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Requirements<'a> {
    pub scheme: &'a str,
    pub network: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub amount: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_amount_required: Option<&'a str>,
    pub asset: &'a str,
    pub pay_to: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resource: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mime_type: Option<&'a str>,
    pub max_timeout_seconds: u64,
    pub extra: &'a Extra,
}

impl<'a> Requirements<'a> {
    /// `None` if v1 has no name for the network, or does not have the scheme.
    pub fn in_v1(&self, resource: &Resource<'a>) -> Option<Self> {
        Some(Self {
            network: v1_name(self.network).filter(|_| self.scheme == SCHEME)?,
            amount: None,
            max_amount_required: self.amount,
            resource: Some(resource.url),
            description: Some(resource.description),
            mime_type: Some(resource.mime_type),
            ..*self
        })
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Resource<'a> {
    pub url: &'a str,
    pub description: &'a str,
    pub mime_type: &'a str,
}

impl<'a> Resource<'a> {
    /// Cut short, so that a challenge header stays under 4 KiB.
    pub fn new(url: &'a str, description: &'a str) -> Self {
        let whole = clip(url, 640);
        let url = if whole.len() < url.len() { whole.split('?').next().unwrap_or(whole) } else { url };
        Self { url, description: clip(description, 256), mime_type: MIME_TYPE }
    }
}

/// Requirements as others write them, in either version.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Terms<'a> {
    #[serde(borrow)]
    pub scheme: Cow<'a, str>,
    #[serde(borrow)]
    pub network: Cow<'a, str>,
    #[serde(borrow)]
    pub amount: Option<Scalar<'a>>,
    #[serde(borrow)]
    pub max_amount_required: Option<Scalar<'a>>,
    pub asset: Option<String>,
    pub pay_to: Option<String>,
    pub max_timeout_seconds: Option<u64>,
    #[serde(borrow)]
    pub extra: Option<&'a RawValue>,
}

impl Terms<'_> {
    pub fn amount(&self) -> Option<Amount> {
        self.amount.or(self.max_amount_required)?.text().parse().ok().map(Amount::new)
    }

    pub fn extra(&self) -> Extra {
        self.extra.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
    }
}

/// A string or a number, since clients differ. A number keeps all of its digits.
#[derive(Clone, Copy, Deserialize)]
#[serde(transparent)]
pub struct Scalar<'a>(#[serde(borrow)] &'a RawValue);

impl<'a> Scalar<'a> {
    pub fn text(self) -> Cow<'a, str> {
        let raw = self.0.get();
        if raw.contains('\\') {
            return serde_json::from_str(raw).map_or(Cow::Borrowed(raw), Cow::Owned);
        }
        Cow::Borrowed(raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(raw))
    }
}

/// A payment's `payload`: the fields of all three families.
#[derive(Deserialize)]
pub struct Payload<'a> {
    #[serde(borrow)]
    pub transaction: Option<Scalar<'a>>,
    #[serde(borrow)]
    pub signature: Option<Scalar<'a>>,
    #[serde(borrow)]
    pub authorization: Option<AuthorizationFields<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AuthorizationFields<'a> {
    #[serde(borrow)]
    pub from: Option<Scalar<'a>>,
    pub to: Option<Scalar<'a>>,
    pub value: Option<Scalar<'a>>,
    pub nonce: Option<Scalar<'a>>,
    pub valid_after: Option<Scalar<'a>>,
    pub valid_before: Option<Scalar<'a>>,
    pub expires_at: Option<Scalar<'a>>,
}

/// Reads one field of a payload; the error names it, and never repeats its value.
pub fn field<T>(
    name: &str,
    value: Option<Scalar<'_>>,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, String> {
    let value = value.ok_or_else(|| format!("payload.{name} is missing"))?;
    parse(&value.text()).ok_or_else(|| format!("payload.{name} is not {expected}"))
}

/// Standard or URL-safe, padded or not.
pub fn from_base64(text: &[u8]) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurposeConfig =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    const PLAIN: GeneralPurpose = GeneralPurpose::new(&alphabet::STANDARD, LENIENT);
    const URL_SAFE: GeneralPurpose = GeneralPurpose::new(&alphabet::URL_SAFE, LENIENT);
    let text = text.trim_ascii();
    PLAIN.decode(text).or_else(|_| URL_SAFE.decode(text)).ok()
}

pub fn to_base64(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("our wire types have string keys")
}

/// The JSON is pure ASCII, as some clients decode base64 to Latin-1 and others to UTF-8.
pub fn to_header(value: &impl Serialize) -> HeaderValue {
    let mut json = to_json(value);
    if !json.is_ascii() {
        json = json.encode_utf16().fold(String::new(), |mut ascii, unit| {
            let _ = match u8::try_from(unit) {
                Ok(byte) if byte.is_ascii() => ascii.write_char(byte.into()),
                _ => write!(ascii, "\\u{unit:04x}"),
            };
            ascii
        });
    }
    HeaderValue::try_from(to_base64(json)).expect("base64 is a valid header value")
}

/// The longest start of `text` that takes at most `bytes_max` as ASCII JSON.
pub fn clip(text: &str, bytes_max: usize) -> &str {
    let mut bytes = 0;
    for (at, character) in text.char_indices() {
        bytes += match character {
            '"' | '\\' => 2,
            ' '..='~' => 1,
            _ => 6 * character.len_utf16(),
        };
        if bytes > bytes_max {
            return &text[..at];
        }
    }
    text
}

/// The value of `PAYMENT-RESPONSE` (version 2) or `X-PAYMENT-RESPONSE` (version 1).
pub fn receipt(payer: &Account, transaction: &str, amount: Amount, version: u8) -> HeaderValue {
    #[derive(Serialize)]
    struct Receipt<'a> {
        success: bool,
        transaction: &'a str,
        network: &'a str,
        payer: &'a str,
        amount: String,
    }
    let id = payer.asset.network.as_str();
    let network = if version == 1 { v1_name(id).unwrap_or(id) } else { id };
    to_header(&Receipt {
        success: true,
        transaction,
        network,
        payer: &payer.address,
        amount: amount.to_string(),
    })
}
