//! Finding a target's credential. No message quotes it.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use tollmesh_core::outbound::headers::is_hop_by_hop;
use tollmesh_core::targets::{Credential, CredentialLocation, Redactor, SECRET_BYTES_MIN};

use super::config::TargetConfig;
use super::fault::{Fault, fault};
use super::route::is_parameter_name;

const CREDENTIAL_BYTES_MAX: usize = 8192;

/// The credential, and each part of it that an upstream may repeat alone: what follows a scheme such as
/// `Token`, and the password inside `Basic`.
fn redactor(text: &str) -> Redactor {
    let is_long_enough = |part: &&str| part.len() >= SECRET_BYTES_MIN;
    let basic = text.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"));
    let basic = basic.and_then(|(_, pair)| String::from_utf8(BASE64_STANDARD.decode(pair.trim()).ok()?).ok());
    // Some APIs take their key as the user name, with an empty or a dummy password.
    let password = basic.as_deref().and_then(|pair| pair.split_once(':'));
    let password = password.and_then(|(user, password)| [password, user].into_iter().find(is_long_enough));
    let quoted = text.split('"').skip(1).step_by(2);
    let parts = [text].into_iter().chain(text.split(' ').skip(1)).chain(quoted).chain(password);
    // Base64 is often repeated without its padding.
    Redactor::new(parts.flat_map(|part| [part, part.trim_end_matches('=')]).filter(is_long_enough))
}

impl TargetConfig {
    pub(super) fn read_credential(&self) -> Result<Option<Credential>, Fault> {
        let Some((key, text)) = self.credential_text()? else {
            return match self.credential_header.as_ref().or(self.credential_query.as_ref()) {
                Some(_) => Err(fault("credential", "is missing; set it, credential_env or credential_file")),
                None => Ok(None),
            };
        };
        let text = text.trim_start_matches('\u{feff}').trim();
        let is_text = text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
        if text.is_empty() || !is_text || text.len() > CREDENTIAL_BYTES_MAX {
            return Err(fault(
                key,
                format!("must give one line of ASCII, of {SECRET_BYTES_MIN} to {CREDENTIAL_BYTES_MAX} bytes"),
            ));
        }
        if text.len() < SECRET_BYTES_MIN {
            let why = "masking so short a text would corrupt ordinary replies; use a longer key";
            return Err(fault(key, format!("gives fewer than {SECRET_BYTES_MIN} characters, and {why}")));
        }
        Ok(Some(Credential { secret: text.into(), location: self.location(text)?, redactor: redactor(text) }))
    }

    /// With the key that gave it.
    fn credential_text(&self) -> Result<Option<(&'static str, String)>, Fault> {
        let (key, text) = match (&self.credential, &self.credential_env, &self.credential_file) {
            (None, None, None) => return Ok(None),
            (Some(text), None, None) => ("credential", Ok(text.clone())),
            // A key that was put here by mistake must not reach a log, so the name is not quoted.
            (None, Some(name), None) => {
                let unset = |_| "names an environment variable that is not set".to_owned();
                ("credential_env", std::env::var(name.trim()).map_err(unset))
            }
            (None, None, Some(path)) => {
                let unread = |error| format!("names {}, which cannot be read: {error}", path.display());
                ("credential_file", std::fs::read_to_string(path).map_err(unread))
            }
            (.., file) => {
                let key = if file.is_some() { "credential_file" } else { "credential_env" };
                (
                    key,
                    Err("is a second credential; set one of credential, credential_env and credential_file"
                        .into()),
                )
            }
        };
        Ok(Some((key, text.map_err(|words| fault(key, words))?)))
    }

    fn location(&self, text: &str) -> Result<CredentialLocation, Fault> {
        let name = match (&self.credential_header, self.credential_query.as_deref().map(str::trim)) {
            (Some(_), Some(_)) => {
                return Err(fault("credential_query", "cannot be set with credential_header"));
            }
            (None, Some(name)) if is_parameter_name(name) => {
                return Ok(CredentialLocation::Query(name.into()));
            }
            (None, Some(_)) => return Err(fault("credential_query", "must be a name such as \"api_key\"")),
            (None, None) => Some(AUTHORIZATION),
            (Some(name), None) => HeaderName::try_from(name.trim()).ok(),
        };
        let is_framing =
            |name: &str| is_hop_by_hop(name) || matches!(name, "host" | "content-length" | "content-type");
        let name = name.filter(|name| !is_framing(name.as_str()));
        let name = name.ok_or_else(|| fault("credential_header", "must be a name such as \"x-api-key\""))?;
        let scheme = if self.credential_header.is_none() && !text.contains(' ') { "Bearer " } else { "" };
        let mut value =
            HeaderValue::try_from(format!("{scheme}{text}")).expect("printable ASCII fits a header");
        value.set_sensitive(true);
        Ok(CredentialLocation::Header(name, value))
    }
}
