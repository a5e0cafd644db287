//! RFC 2136 updates, signed with TSIG, to a server that the operator runs.

use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hickory_proto::op::{Message, OpCode, Query, ResponseCode, UpdateMessage};
use hickory_proto::rr::rdata::tsig::TsigAlgorithm;
use hickory_proto::rr::{DNSClass, Name, Record, RecordType, TSigner};
use tollmesh_core::time::Timestamp;

use super::exchange;
use crate::settings::{Update, dns_name};

/// The difference between clocks that a signature allows, in seconds.
const FUDGE: u16 = 300;

pub struct Updater {
    pub server: SocketAddr,
    signer: TSigner,
}

impl Updater {
    pub fn new(update: &Update) -> anyhow::Result<Self> {
        let algorithm = update.algorithm.as_deref().unwrap_or("hmac-sha256");
        let algorithm = match algorithm.trim().to_ascii_lowercase().as_str() {
            "hmac-sha256" => TsigAlgorithm::HmacSha256,
            "hmac-sha384" => TsigAlgorithm::HmacSha384,
            "hmac-sha512" => TsigAlgorithm::HmacSha512,
            _ => bail!(
                "dns.update.algorithm is {algorithm:?}; expected hmac-sha256, hmac-sha384 or hmac-sha512"
            ),
        };
        let name = dns_name(&update.key_name).context("dns.update.key_name is not a DNS name")?;
        let file = || format!("dns.update.key_file {}", update.key_file.display());
        let text = std::fs::read_to_string(&update.key_file).with_context(file)?;
        let secret =
            secret_in(&text).with_context(|| format!("{} holds no TSIG secret in base64", file()))?;
        Ok(Self { server: update.server, signer: TSigner::new(secret, algorithm, name, FUDGE)? })
    }

    /// Replaces all of a name's records of these `kinds`, in one step.
    pub async fn replace(
        &self,
        zone: &Name,
        name: &Name,
        kinds: &[RecordType],
        records: impl IntoIterator<Item = Record>,
    ) -> anyhow::Result<()> {
        let mut message = Message::query();
        (message.metadata.op_code, message.metadata.recursion_desired) = (OpCode::Update, false);
        message.add_zone(Query::query(zone.clone(), RecordType::SOA));
        for &kind in kinds {
            let mut deletion = Record::update0(name.clone(), 0, kind);
            deletion.dns_class = DNSClass::ANY;
            message.add_update(deletion);
        }
        message.add_updates(records);
        let verifier = message.finalize(&self.signer, Timestamp::now().seconds())?;

        let (server, answer) = (self.server, exchange(self.server, &message).await?);
        let code = Message::from_vec(&answer)?.metadata.response_code;
        ensure!(code == ResponseCode::NoError, "{server} refused an update of {zone}: {code}");
        let verified = verifier.context("the update was not signed")?.verify(&answer);
        verified.map(drop).with_context(|| format!("{server} did not sign its answer with our key"))
    }
}

/// From the bare secret, or from what BIND's `tsig-keygen` or Knot's `keymgr -t` prints.
fn secret_in(text: &str) -> Option<Vec<u8>> {
    let words: Vec<&str> = text
        .trim_start_matches('\u{feff}')
        .split(|character: char| character.is_whitespace() || "\";".contains(character))
        .filter(|word| !word.is_empty())
        .collect();
    let secret = match words.iter().rposition(|word| matches!(*word, "secret" | "secret:")) {
        Some(index) => words.get(index + 1)?.to_string(),
        None => words.concat(),
    };
    BASE64_STANDARD.decode(secret).ok().filter(|secret| !secret.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_found_in_each_servers_own_key_file() {
        for text in [
            "\u{feff}c2Vj\r\ncmV0\r\n",
            "key \"k\" {\n\talgorithm hmac-sha256;\n\tsecret \"c2VjcmV0\";\n};\n",
            "# hmac-sha256:k:c2VjcmV0\nkey:\n  - id: k\n    algorithm: hmac-sha256\n    secret: c2VjcmV0\n",
        ] {
            assert_eq!(secret_in(text).as_deref(), Some(b"secret".as_slice()), "{text}");
        }
        assert_eq!((secret_in(" \n"), secret_in("key \"k\" {};")), (None, None));
    }
}
