//! Payments on the three local chains of `tests/chains`, judged by the chains' own balances.

/// Makes a test for each family from an `async fn(Family)`.
macro_rules! on_each_chain {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use tollmesh_payments::client::Family;

            #[tokio::test]
            async fn evm() {
                super::$test(Family::Evm).await;
            }

            #[tokio::test]
            async fn solana() {
                super::$test(Family::Solana).await;
            }

            #[tokio::test]
            async fn icp() {
                super::$test(Family::Icp).await;
            }
        }
    )+};
}

mod all;
mod attribution;
pub mod chain;
mod evm;
mod facilitators;
mod fees;
mod finality;
mod icp;
mod networks;
mod nonces;
mod payouts;
mod problems;
mod proofs;
pub mod relay;
mod rpc;
mod solana;
