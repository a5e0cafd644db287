//! Proving a wallet in the sandbox, and with a facilitator that does not answer.

use rand::SeedableRng as _;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::Settlement;
use tollmesh_core::shares::CallerId;
use tollmesh_payments::error::VerifyError;

use super::*;

#[tokio::test]
async fn an_unused_payment_proves_even_an_empty_wallet_and_a_used_one_does_not() {
    let (service, mut rng) = (service("", &Records::in_memory()).await, StdRng::seed_from_u64(4));
    let everything = Charge { price: Price::Usd(Usd::dollars(10_000)), ..CHARGE };
    let challenge = challenge(&service, &everything).await;
    for &family in Family::ALL {
        let wallet = Wallet::generate(family);
        let [used, unused] = [(); 2].map(|()| present(&pay(&wallet, &challenge, &mut rng)));
        let proved = service.prove(&used, &everything, CallerId::MANY).await.unwrap().payer;
        let payment = service.verify(&used, &everything, CallerId::MANY).await.unwrap();
        assert!(matches!(service.settle(&payment).await, Settlement::Landed { .. }));
        assert_eq!(proved, payment.payer);
        assert_eq!(service.claimed_payer(&used).as_ref(), Some(&payment.payer));

        assert!(matches!(
            service.verify(&unused, &everything, CallerId::MANY).await,
            Err(VerifyError::Refused(_))
        ));
        assert_eq!(service.prove(&unused, &everything, CallerId::MANY).await.unwrap().payer, proved);
        assert!(matches!(
            service.prove(&used, &everything, CallerId::MANY).await,
            Err(VerifyError::Refused(_))
        ));
        assert!(matches!(
            service.prove(&unused, &CHARGE, CallerId::MANY).await,
            Err(VerifyError::Refused(_))
        ));
    }
}

#[tokio::test]
async fn a_payment_in_anothers_name_or_for_another_network_proves_nothing() {
    let (service, mut rng) = (service("", &Records::in_memory()).await, StdRng::seed_from_u64(5));
    let payment = pay(&Wallet::generate(Family::Evm), &challenge(&service, &CHARGE).await, &mut rng);
    let victim = Wallet::generate(Family::Evm);
    let mut forged = payment.clone();
    forged["payload"]["authorization"]["from"] = victim.address().to_lowercase().into();
    assert_eq!(service.claimed_payer(&present(&forged)).unwrap().address, victim.address());
    assert!(matches!(
        service.prove(&present(&forged), &CHARGE, CallerId::MANY).await,
        Err(VerifyError::Refused(_))
    ));

    let mut elsewhere = payment;
    elsewhere["accepted"]["network"] = "eip155:8453".into();
    assert_eq!(service.claimed_payer(&present(&elsewhere)), None);
    assert!(matches!(
        service.prove(&present(&elsewhere), &CHARGE, CallerId::MANY).await,
        Err(VerifyError::Refused(_))
    ));
}

#[tokio::test]
async fn only_solana_and_contract_wallets_need_the_facilitator_for_a_proof() {
    // Each connection is closed at once, so the facilitator never answers.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = format!("facilitator_url='http://{}'", listener.local_addr().unwrap());
    tokio::spawn(async move { while listener.accept().await.is_ok() {} });
    let facilitated = service(&config, &Records::in_memory()).await;
    let challenge = challenge(&service("", &Records::in_memory()).await, &CHARGE).await;
    let mut rng = StdRng::seed_from_u64(6);
    let [evm, solana, icp] = [Family::Evm, Family::Solana, Family::Icp]
        .map(|family| pay(&Wallet::generate(family), &challenge, &mut rng));
    let mut contract = evm.clone();
    contract["payload"]["signature"] = "0x1234".into();
    let mut expired = contract.clone();
    expired["payload"]["authorization"]["validBefore"] = "1".into();

    let prove = async |payment| facilitated.prove(&present(payment), &CHARGE, CallerId::MANY).await;
    assert!(prove(&evm).await.is_ok() && prove(&icp).await.is_ok());
    assert!(matches!(prove(&solana).await, Err(VerifyError::Unavailable(_))));
    assert!(matches!(prove(&contract).await, Err(VerifyError::Unavailable(_))));
    assert!(matches!(prove(&expired).await, Err(VerifyError::Refused(_))));
}
