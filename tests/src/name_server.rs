//! A DNS server that knows one name, so that tests of names ask nobody else.

use std::net::Ipv4Addr;

use tokio::net::UdpSocket;
use tokio_util::task::AbortOnDropHandle;

/// Says that [`NameServer::NAME`] is 127.0.0.1, and that no other name exists.
pub struct NameServer {
    address: String,
    _server: AbortOnDropHandle<()>,
}

impl NameServer {
    pub const NAME: &str = "upstream.test";

    pub async fn start() -> Self {
        Self::pointing_at(1).await
    }

    /// One for which the name is 127.0.0.`host`.
    pub async fn pointing_at(host: u8) -> Self {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a UDP port");
        let address = socket.local_addr().expect("its address").to_string();
        let server = tokio::spawn(async move {
            let mut query = [0; 1500];
            while let Ok((length, asker)) = socket.recv_from(&mut query).await {
                if let Some(answer) = answer(&query[..length], host) {
                    socket.send_to(&answer, asker).await.expect("answering");
                }
            }
        });
        Self { address, _server: AbortOnDropHandle::new(server) }
    }

    /// For `upstream.name_servers`.
    pub fn addresses(&self) -> [&str; 1] {
        [&self.address]
    }
}

/// The messages are those of RFC 1035, section 4.1.
fn answer(query: &[u8], host: u8) -> Option<Vec<u8>> {
    let name_length = query.get(12..)?.iter().position(|&byte| byte == 0)? + 1;
    let question = query.get(12..12 + name_length + 4)?;
    let known = question[..name_length].eq_ignore_ascii_case(b"\x08upstream\x04test\0");
    let has_record = known && question[name_length..][..2] == [0, 1];

    let code = if known { 0 } else { 3 };
    let header = [query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, has_record.into(), 0, 0, 0, 0];
    let record: &[u8] =
        if has_record { &[0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, host] } else { &[] };
    Some([&header, question, record].concat())
}
