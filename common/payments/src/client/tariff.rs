//! What a gateway's forward proxy costs. It sends no receipts, so its prices are read from challenges that quote them.

use tollmesh_core::money::Usd;
use tollmesh_core::session::MEGABYTE;

/// The sizes of the two `data` sessions whose prices are asked, in megabytes. The second is twice the first.
pub(super) const QUOTED_MEGABYTES: [u64; 2] = [500, 1000];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Tariff {
    pub request: Usd,
    megabyte: Usd,
}

impl Tariff {
    /// An offer adds the network's fee to a price, which a balance does not pay. The difference between two offers shows
    /// that fee. Where a minimum charge hides it, the result is too high, and never too low.
    pub fn from_offers(request: Usd, [half, whole]: [Usd; 2]) -> Self {
        let per_megabyte = |usd: Usd, megabytes: u64| usd.times(1, megabytes.into()).unwrap_or(usd);
        let exact = || {
            let bare_half = whole.minus(half).filter(|_| half > request)?;
            let request = request.minus(half.minus(bare_half)?)?;
            Some(Self { request, megabyte: per_megabyte(bare_half, QUOTED_MEGABYTES[0]) })
        };
        exact().unwrap_or(Self { request, megabyte: per_megabyte(whole, QUOTED_MEGABYTES[1]) })
    }

    /// Of one request and this many bytes, rounded up as a gateway does.
    pub fn cost(self, bytes: u64) -> Usd {
        let data = self.megabyte.times(bytes.into(), MEGABYTE.into()).unwrap_or(Usd::dollars(u32::MAX));
        Usd::micros(self.request.plus(data).whole_micros())
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng as _, SeedableRng as _};

    use super::*;

    #[test]
    fn a_fee_is_taken_out_and_no_price_is_read_as_lower_than_it_is() {
        for seed in 0..5000 {
            let mut random = StdRng::seed_from_u64(seed);
            let (request, megabyte) = (random.random_range(1..5000), random.random_range(0..300));
            let (extra, is_minimum) = (random.random_range(0..200_000), random.random());
            let offer = |price: u64| Usd::micros(if is_minimum { price.max(extra) } else { price + extra });
            let read =
                Tariff::from_offers(offer(request), QUOTED_MEGABYTES.map(|size| offer(size * megabyte)));
            let real = Tariff { request: Usd::micros(request), megabyte: Usd::micros(megabyte) };
            assert!(read.request >= real.request && read.megabyte >= real.megabyte, "seed {seed}");
            assert!(read == real || is_minimum || 500 * megabyte <= request, "seed {seed}");
        }
    }
}
