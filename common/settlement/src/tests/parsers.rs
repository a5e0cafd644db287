//! Seeded properties of the three payload parsers.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rand::SeedableRng as _;
use rand::seq::IndexedRandom as _;
use tollmesh_core::shares::CallerId;

use super::*;
use crate::order::PaymentOrder;

const ROUNDS: u64 = 1500;

fn seeded_wallet(family: Family) -> Wallet {
    let file = match family {
        Family::Evm => "07".repeat(32),
        Family::Solana => {
            bs58::encode(ed25519_dalek::SigningKey::from_bytes(&[7; 32]).to_keypair_bytes()).into_string()
        }
        Family::Icp => k256::SecretKey::from_slice(&[7; 32])
            .unwrap()
            .to_sec1_pem(Default::default())
            .unwrap()
            .to_string(),
    };
    let parameters = "-----BEGIN EC PARAMETERS-----\nBgUrgQQACg==\n-----END EC PARAMETERS-----\n";
    Wallet::parse((if family == Family::Icp { format!("{parameters}{file}") } else { file }).as_bytes())
        .unwrap()
}

fn damage(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    for _ in 0..rng.random_range(1..=3) {
        let at = rng.random_range(0..=bytes.len());
        match rng.random_range(0..6) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, rng.random()),
            _ if at == bytes.len() => bytes.push(0),
            2 => drop(bytes.remove(at)),
            3 => bytes[at] = *[0, 1, 0x7f, 0x80, 0xff].choose(rng).unwrap(),
            _ => bytes[at] ^= 1 << rng.random_range(0..8),
        }
    }
}

/// Damages the JSON's text, one field's value, or the bytes inside a field.
fn mutate(family: Family, payment: &Value, rng: &mut StdRng) -> Vec<u8> {
    let mut payment = payment.clone();
    let payload = &mut payment["payload"];
    let blob = if family == Family::Solana { "transaction" } else { "signature" };
    match rng.random_range(0..4) {
        0 => {
            let mut text = payment.to_string().into_bytes();
            damage(&mut text, rng);
            return text;
        }
        1 => {
            let junk =
                json!([null, -1, 1e300, u64::MAX, "", "0x", "٣", "9".repeat(90), [], {}, "2vxsx-fae", true]);
            let field = match payload["authorization"].as_object_mut() {
                Some(fields) => {
                    let index = rng.random_range(0..fields.len());
                    fields.values_mut().nth(index).unwrap()
                }
                None => &mut payload[blob],
            };
            *field = junk.as_array().unwrap().choose(rng).unwrap().clone();
        }
        _ => {
            let text = payload[blob].as_str().unwrap();
            let is_hex = family == Family::Evm;
            let mut bytes =
                if is_hex { hex::decode(&text[2..]).ok() } else { from_base64(text.as_bytes()) }.unwrap();
            damage(&mut bytes, rng);
            payload[blob] =
                if is_hex { format!("0x{}", hex::encode(bytes)) } else { to_base64(bytes) }.into();
        }
    }
    payment.to_string().into_bytes()
}

#[tokio::test]
async fn a_damaged_payment_is_refused_or_is_still_the_same_payment() {
    let service = service("", &Records::in_memory()).await;
    let challenge = challenge(&service, &CHARGE).await;
    for &family in Family::ALL {
        let original = pay(&seeded_wallet(family), &challenge, &mut StdRng::seed_from_u64(0));
        let genuine = service.verify(&present(&original), &CHARGE, CallerId::MANY).await.unwrap();
        let (mut unreadable, mut refused) = (0, 0);
        for seed in 0..ROUNDS {
            let header = to_base64(mutate(family, &original, &mut StdRng::seed_from_u64(seed)));
            let Ok(payload) = service.decode(header.as_bytes()) else {
                unreadable += 1;
                continue;
            };
            let Ok(payment) = service.verify(&payload, &CHARGE, CallerId::MANY).await else {
                refused += 1;
                continue;
            };
            assert_eq!((payment.id, &payment.payer), (genuine.id, &genuine.payer), "{family}, seed {seed}");
            assert_eq!(PaymentOrder::of(&payment).unwrap().signed.id(), genuine.id, "{family}, seed {seed}");
        }
        assert!(unreadable > ROUNDS / 10 && refused > ROUNDS / 10, "{family}: {unreadable}, {refused}");
    }
}

#[tokio::test]
async fn every_encoding_of_a_payment_has_one_id_and_no_two_payments_share_one() {
    let service = service("", &Records::in_memory()).await;
    let challenge = challenge(&service, &CHARGE).await;
    let mut ids = std::collections::HashSet::new();
    for (family, seed) in
        Family::ALL.iter().copied().flat_map(|family| (0..20).map(move |seed| (family, seed)))
    {
        let mut rng = StdRng::seed_from_u64(seed);
        let payment = pay(&seeded_wallet(family), &challenge, &mut rng);
        let id = present(&payment).id();
        assert!(ids.insert(id));

        let mut payload = payment["payload"].clone();
        match family {
            Family::Evm => {
                let fields = &mut payload["authorization"];
                fields["from"] = fields["from"].as_str().unwrap().to_lowercase().into();
                fields["nonce"] = fields["nonce"].as_str().unwrap().to_uppercase().into();
                fields["value"] = 1000.into();
                fields["validAfter"] = "0x0".into();
            }
            // The fee payer's signature is not part of the message.
            Family::Solana => {
                let mut bytes = from_base64(payload["transaction"].as_str().unwrap().as_bytes()).unwrap();
                rng.fill(&mut bytes[1..65]);
                payload["transaction"] = URL_SAFE_NO_PAD.encode(bytes).into();
            }
            Family::Icp => {
                payload["authorization"]["nonce"] = payload["authorization"]["nonce"].to_string().into()
            }
        }
        let v1 = json!({"x402Version": 1, "scheme": "exact", "network": payment["accepted"]["network"], "payload": payload});
        let payload =
            service.decode(URL_SAFE_NO_PAD.encode(format!("{v1:#}").replace('/', "\\/")).as_bytes()).unwrap();
        assert_eq!((payload.id(), payload.version()), (id, 1), "{family}, seed {seed}");
        assert_eq!(service.verify(&payload, &CHARGE, CallerId::MANY).await.unwrap().id, id);
    }
}

/// Signed by `@canister-software/x402-icp`.
fn published_icp_payment() -> Value {
    let signature = "omFwWCwwKjAFBgMrZXADIQAEBkdK6kE1UC4ysLbLywet8x9378wJ3TQVEMChnUC8AWFzWECrV7O0A_M8smwJISTOOu0i\
                     DzH08HVQlAd_jU-bQ2EUsHUD66Uy9nVnjyurG5pRlMiRbbNfutlDV7hscgPSiFUH";
    let authorization = json!({
        "to": "rzrqp-c7kxo-zqxhx-rnlbi-tg36a-n4hz6-ttgbt-5j7n6-rmxrf-3o3mt-vae",
        "value": "250000",
        "nonce": 1_800_000_000_000u64,
        "expiresAt": 1_800_000_060_000u64,
    });
    let accepted = json!({"scheme": "exact", "network": Family::Icp.test_network().id});
    json!({"x402Version": 2, "accepted": accepted, "payload": {"signature": signature, "authorization": authorization}})
}

#[test]
fn guessing_an_icp_payers_key_and_clock_does_not_give_its_payments_id() {
    let mut payment = published_icp_payment();
    let genuine = present(&payment);
    let SignedTransfer::Icp(authorization) = &genuine.signed else { panic!("not read as ICP") };
    let payer = authorization
        .check(payment["payload"]["authorization"]["to"].as_str().unwrap(), Amount::new(250_000));
    assert_eq!(payer.as_deref(), Ok("5hfxc-2qzyc-zdjgu-hkk2u-tc77j-gedv7-2f7md-cprfr-42j2s-vbsga-dae"));

    payment["payload"]["signature"] =
        payment["payload"]["signature"].as_str().unwrap().replace("DzH08", "AAAAA").into();
    assert_ne!(present(&payment).id(), genuine.id());
}

#[test]
fn an_unreadable_header_says_what_is_wrong() {
    let mut without_nonce = published_icp_payment();
    without_nonce["payload"]["authorization"]["nonce"].take();
    let cases = [
        ("not base64!".to_owned(), "not base64"),
        ("A".repeat(40_000), "longer than"),
        (to_base64("[".repeat(20_000)), "no x402 payment"),
        (to_base64(r#"{"x402Version":3,"payload":{}}"#), "x402Version is 3"),
        (to_base64(r#"{"x402Version":2,"payload":{}}"#), "accepted is missing"),
        (to_base64(without_nonce.to_string()), "payload.authorization.nonce is missing"),
    ];
    for (header, words) in cases {
        let error = PaymentPayload::decode(header.as_bytes()).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
