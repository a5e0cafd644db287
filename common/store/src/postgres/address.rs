//! A database's URL. It may hold a password, so it is never shown whole.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use url::form_urlencoded;

const EXPECTED: &str = "expected a URL such as \"postgres://user:password@host:5432/database\"";
/// For a connection to be made, and for a silent peer to be given up.
const NETWORK_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct DatabaseUrl {
    pub(super) config: Box<Config>,
    /// `sslrootcert`: trusted in place of the system's certificates.
    pub(super) roots: Option<PathBuf>,
}

impl FromStr for DatabaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(EXPECTED)?;
        if !matches!(&*scheme.to_ascii_lowercase(), "postgres" | "postgresql") {
            return Err(EXPECTED.into());
        }
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        // Or the rest of the password would be taken for the host, and shown.
        if place.matches('@').count() > 1
            || (query.contains('@') && !place.contains('@') && place.contains(':'))
        {
            return Err("in a password, write @ as %40 and ? as %3F".into());
        }
        let (mut mode, mut roots, mut kept) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match form_urlencoded::parse(pair.as_bytes()).next() {
                Some((name, value)) if name == "sslmode" => mode = Some(ssl_mode(&value)?),
                Some((name, value)) if name == "sslrootcert" => {
                    roots = (value != "system").then(|| PathBuf::from(&*value))
                }
                _ => kept.push(pair),
            }
        }
        let mut config: Config = format!("postgres://{place}?{}", kept.join("&"))
            .parse()
            .map_err(|error| format!("{}; {EXPECTED}", super::cause::cause(&error)))?;
        if config.get_hosts().is_empty() {
            return Err(format!("it names no host; {EXPECTED}"));
        }
        let needs_tls = roots.is_some() || !config.get_hosts().iter().all(is_local);
        config.ssl_mode(mode.unwrap_or(if needs_tls { SslMode::Require } else { SslMode::Disable }));
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.connect_timeout(NETWORK_TIMEOUT).tcp_user_timeout(NETWORK_TIMEOUT);
        config.keepalives_idle(NETWORK_TIMEOUT).keepalives_interval(NETWORK_TIMEOUT);
        if config.get_application_name().is_none() {
            config.application_name("tollmesh");
        }
        Ok(Self { config: Box::new(config), roots })
    }
}

/// Whenever TLS is used, the certificate is checked in full.
fn ssl_mode(name: &str) -> Result<SslMode, String> {
    match &*name.to_ascii_lowercase() {
        "disable" => Ok(SslMode::Disable),
        "allow" | "prefer" => Ok(SslMode::Prefer),
        "require" | "verify-ca" | "verify-full" => Ok(SslMode::Require),
        _ => Err("its sslmode is not known; expected disable, prefer, require or verify-full".into()),
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name.eq_ignore_ascii_case("localhost")
                || name.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

impl fmt::Display for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.config.get_dbname().or(self.config.get_user()).unwrap_or_default();
        let port = self.config.get_ports().first().unwrap_or(&5432);
        match &self.config.get_hosts()[0] {
            Host::Tcp(host) => write!(f, "the database {name:?} at {host}:{port}"),
            Host::Unix(folder) => write!(f, "the database {name:?} at {}", folder.display()),
        }
    }
}

impl<'de> Deserialize<'de> for DatabaseUrl {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machine_is_reached_without_tls_unless_the_url_says_so() {
        for (url, mode) in [
            (" POSTGRESQL://u@LocalHost/db\r\n", SslMode::Disable),
            ("postgres://u@[::1]:5/db", SslMode::Disable),
            ("postgres:///db?host=/run/postgresql", SslMode::Disable),
            ("postgres://u@localhost/db?sslrootcert=ca.pem", SslMode::Require),
            ("postgres://u@db.example/db", SslMode::Require),
            ("postgres://u@localhost,db.example/db", SslMode::Require),
            ("postgres://u@db.example/db?sslmode=verify-full&application_name=a", SslMode::Require),
            ("postgres://u@db.example/db?sslmode=Disable", SslMode::Disable),
        ] {
            assert_eq!(url.parse::<DatabaseUrl>().unwrap().config.get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn no_message_shows_the_password() {
        for url in [
            "postgres://u:hunter2@host:1/db",
            "postgres://u:hunter2@host:port/db",
            "postgres://u:a@hunter2@host/db",
            "postgres://u:a?hunter2@host/db",
            "postgres://u:a/hunter2@host/db",
            "postgres://host/db?password=hunter2&sslmode=hunter2",
            "mysql://u:hunter2@host/db",
            "host=h password=hunter2",
        ] {
            let shown = url.parse::<DatabaseUrl>().map_or_else(|error| error, |url| url.to_string());
            assert!(!shown.contains("hunter2"), "{shown}");
        }
    }
}
