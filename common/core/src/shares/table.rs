//! Who holds how much of one limit, and whose holdings give way first.

use std::cmp::Reverse;
use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, BinaryHeap};

use super::caller::CallerId;
use crate::digest::FastMap;

/// The most of a limit that one caller may hold. It is never zero, so a limit of 1 still admits somebody.
pub fn share_of(size: u64) -> u64 {
    (size - size.div_ceil(4)).max(1)
}

/// A holding that may be evicted is listed under a ticket, which rises with time, together with a `T` of its owner's.
pub struct Shares<T> {
    total: u64,
    holders: FastMap<CallerId, Holder<T>>,
}

struct Holder<T> {
    held: u64,
    evictable: BTreeMap<u64, (u64, T)>,
}

impl<T> Default for Shares<T> {
    fn default() -> Self {
        Self { total: 0, holders: FastMap::default() }
    }
}

impl<T> Shares<T> {
    pub fn total(&self) -> u64 {
        self.total
    }

    /// The total, with no caller counted for more than `share`.
    pub fn total_within(&self, share: u64) -> u64 {
        self.holders.values().map(|holder| holder.held.min(share)).sum()
    }

    pub fn held_by(&self, caller: CallerId) -> u64 {
        self.holders.get(&caller).map_or(0, |holder| holder.held)
    }

    fn holder(&mut self, caller: CallerId) -> &mut Holder<T> {
        self.holders.entry(caller).or_insert_with(|| Holder { held: 0, evictable: BTreeMap::new() })
    }

    /// Counts `amount` in, as part of the listed holding that has `ticket`, if one is given.
    pub fn add(&mut self, caller: CallerId, ticket: Option<u64>, amount: u64) {
        self.total += amount;
        let holder = self.holder(caller);
        holder.held += amount;
        if let Some((listed, _)) = ticket.and_then(|ticket| holder.evictable.get_mut(&ticket)) {
            *listed += amount;
        }
    }

    /// Undoes [`Self::add`].
    pub fn subtract(&mut self, caller: CallerId, ticket: Option<u64>, amount: u64) {
        let Entry::Occupied(mut entry) = self.holders.entry(caller) else { return };
        let holder = entry.get_mut();
        self.total -= amount;
        holder.held -= amount;
        if let Some((listed, _)) = ticket.and_then(|ticket| holder.evictable.get_mut(&ticket)) {
            *listed -= amount;
        }
        if holder.held == 0 && holder.evictable.is_empty() {
            entry.remove();
        }
    }

    /// Marks `amount` of what the caller already holds as evictable.
    pub fn list(&mut self, caller: CallerId, ticket: u64, amount: u64, item: T) {
        self.holder(caller).evictable.insert(ticket, (amount, item));
    }

    pub fn get(&self, caller: CallerId, ticket: u64) -> Option<&T> {
        self.holders.get(&caller)?.evictable.get(&ticket).map(|(_, item)| item)
    }

    /// Counts a listed holding out.
    pub fn remove(&mut self, caller: CallerId, ticket: u64) -> Option<T> {
        let (amount, item) = self.holders.get_mut(&caller)?.evictable.remove(&ticket)?;
        self.subtract(caller, None, amount);
        Some(item)
    }

    /// The listed holdings to evict so that `needed` is freed, and how much they free, which is less if there are
    /// too few. Each is the oldest of whoever then holds the most.
    ///
    /// `may_evict` is given a holding's caller, all that this caller still holds, and its `T`.
    pub fn victims(
        &self,
        needed: u64,
        may_evict: impl Fn(CallerId, u64, &T) -> bool,
    ) -> (Vec<(CallerId, u64)>, u64) {
        self.victims_among(self.holders.keys().copied(), needed, may_evict)
    }

    /// The same, among the holdings of `callers` alone.
    pub fn victims_among(
        &self,
        callers: impl IntoIterator<Item = CallerId>,
        needed: u64,
        may_evict: impl Fn(CallerId, u64, &T) -> bool,
    ) -> (Vec<(CallerId, u64)>, u64) {
        let (mut victims, mut freed) = (Vec::new(), 0);
        if needed == 0 {
            return (victims, freed);
        }
        let candidate = |caller, held, first_ticket| {
            let mut listed = self.holders.get(&caller)?.evictable.range(first_ticket..);
            let (ticket, (amount, _)) =
                listed.find(|(_, (amount, item))| *amount > 0 && may_evict(caller, held, item))?;
            Some((held, Reverse(*ticket), caller, *amount))
        };
        let mut candidates: BinaryHeap<_> =
            callers.into_iter().filter_map(|caller| candidate(caller, self.held_by(caller), 0)).collect();
        while freed < needed
            && let Some((held, Reverse(ticket), caller, amount)) = candidates.pop()
        {
            victims.push((caller, ticket));
            freed += amount;
            candidates.extend(candidate(caller, held - amount, ticket + 1));
        }
        (victims, freed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_victim_is_the_oldest_holding_of_whoever_then_holds_the_most() {
        let (mut shares, [small, large]) = (Shares::default(), ["small", "large"].map(CallerId::of));
        for (ticket, caller) in (0..).zip([small, large, large, large, small, large]) {
            shares.add(caller, None, 10);
            shares.list(caller, ticket, 10, ticket != 1);
        }
        let victims = |needed| shares.victims(needed, |_, _, is_idle| *is_idle);
        assert_eq!(victims(21), (vec![(large, 2), (large, 3), (small, 0)], 30));
        assert_eq!(victims(100).1, 50);
        (0..6).for_each(|ticket| _ = shares.remove(small, ticket).or(shares.remove(large, ticket)));
        assert!(shares.total() == 0 && shares.holders.is_empty());
    }
}
