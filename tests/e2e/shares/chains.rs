//! A chain's node, which payments from empty wallets must not keep from real ones.

use tollmesh_payments::client::Family;

use super::*;
use crate::chains::chain::Shop;

#[tokio::test]
async fn one_addresss_payments_from_an_empty_wallet_keep_no_real_payer_waiting() {
    let (shop, empty) = (Shop::start(Family::Evm).await, Payer::random());
    let (greedy, challenge) = (shop.gateway.at_address(2), shop.gateway.challenge().await);
    let real = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.hold_calls_about(&empty.address());
    let call = greedy.fetch(&shop.upstream.url("/a"));
    let _waiting: Vec<_> = (0..100).map(|_| call.paying(&empty.sign(&challenge)).spawn()).collect();
    shop.gateway.until_asked(100).await;
    real.await.assert_status(200);
    shop.assert_sold(1).await;
}
