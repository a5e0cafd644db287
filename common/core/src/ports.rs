//! The ports that a node's owner lets it call.

use std::num::NonZeroU16;

use serde::{Deserialize, Deserializer, Serialize, de};

const LISTED_MAX: usize = 256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ports {
    /// 80 and 443, and any port on loopback.
    #[default]
    Web,
    Any,
    /// These alone, on loopback too.
    Listed(Vec<u16>),
}

impl Ports {
    /// Reads a list of ports, or `"any"`. For `#[serde(deserialize_with)]`.
    pub fn setting<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            List(Vec<NonZeroU16>),
            Word(String),
        }
        match Written::deserialize(deserializer) {
            Ok(Written::List(ports)) if (1..=LISTED_MAX).contains(&ports.len()) => {
                Ok(Self::Listed(ports.into_iter().map(NonZeroU16::get).collect()))
            }
            Ok(Written::Word(word)) if word.trim().eq_ignore_ascii_case("any") => Ok(Self::Any),
            _ => Err(de::Error::custom(format!(
                "expected 1 to {LISTED_MAX} ports, such as [80, 443], or \"any\""
            ))),
        }
    }

    pub fn is_within_limit(&self) -> bool {
        !matches!(self, Self::Listed(ports) if ports.len() > LISTED_MAX)
    }

    pub fn allows(&self, port: u16, is_loopback: bool) -> bool {
        match self {
            Self::Web => is_loopback || matches!(port, 80 | 443),
            Self::Any => true,
            Self::Listed(ports) => ports.contains(&port),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn by_default_only_the_web_is_called_beyond_loopback() {
        let allowed = |is_loopback| [22, 25, 80, 443, 8080].map(|port| Ports::Web.allows(port, is_loopback));
        assert_eq!(allowed(false), [false, false, true, true, false]);
        assert_eq!(allowed(true), [true; 5]);
    }

    #[test]
    fn a_list_holds_on_loopback_too_and_a_bad_one_is_refused() {
        let listed = Ports::setting(json!([8443])).unwrap();
        assert!(listed.allows(8443, false) && !listed.allows(443, false) && !listed.allows(9000, true));
        assert_eq!(Ports::setting(json!(" Any")).unwrap(), Ports::Any);
        for bad in [json!([]), json!([0]), json!([65536]), json!(443), json!("443"), json!(vec![1; 257])] {
            assert!(Ports::setting(bad).unwrap_err().to_string().contains("[80, 443]"));
        }
    }
}
