//! A limit that callers share, and the permits that hold parts of it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::caller::CallerId;
use super::eviction::Eviction;
use super::table::{Shares, share_of};

type Table = Shares<Arc<Eviction>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} {key} is used up", if *is_own_share { "this caller's share of" } else { "the limit" })]
pub struct LimitReached {
    /// The limit's config key, such as `limits.connections`.
    pub key: &'static str,
    /// Whether there may still be room for other callers.
    pub is_own_share: bool,
}

/// Whom new work may evict, among the work that is evictable and not busy.
///
/// Except at `Normal`, a permit that has the limit to itself may take any amount, so that one large request or reply
/// passes a small limit. Its owner must bound its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// As `Normal`, and it never gets the last quarter of the limit, which is kept for paid work.
    Unpaid,
    /// Callers who hold more than its own caller.
    Normal,
    /// Anyone. If its caller's share is used up, it replaces that caller's oldest work.
    High,
}

pub struct SharedLimit {
    key: &'static str,
    size: AtomicU64,
    /// A copy of the table's total, which can be read without the lock.
    used: AtomicU64,
    times_reached: AtomicU64,
    last_ticket: AtomicU64,
    table: Mutex<Table>,
    /// What each member holds of its caller's share.
    members: Mutex<Shares<()>>,
}

impl SharedLimit {
    pub fn new(key: &'static str, size: u64) -> Arc<Self> {
        let (used, times_reached, last_ticket, table, members) = Default::default();
        Arc::new(Self { key, size: size.into(), used, times_reached, last_ticket, table, members })
    }

    pub fn key(&self) -> &'static str {
        self.key
    }

    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Work that is under way keeps what it holds.
    pub fn resize(&self, size: u64) {
        self.size.store(size, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn held_by(&self, caller: CallerId) -> u64 {
        self.table.lock().held_by(caller)
    }

    /// How often it has refused or evicted work.
    pub fn times_reached(&self) -> u64 {
        self.times_reached.load(Relaxed)
    }

    /// A permit that holds nothing yet. Until it grows, it takes no lock.
    pub fn permit(self: &Arc<Self>, caller: CallerId) -> Permit {
        Permit { limit: self.clone(), caller, held: 0, listing: None, membership: None }
    }

    /// One place of a limit that counts things, such as connections. It is evictable.
    pub fn take_place(
        self: &Arc<Self>,
        caller: CallerId,
        priority: Priority,
    ) -> Result<(Permit, Arc<Eviction>), LimitReached> {
        let mut permit = self.permit(caller);
        permit.grow(1, priority)?;
        let eviction = permit.make_evictable();
        Ok((permit, eviction))
    }

    /// A fixed amount, at `Priority::Normal`. A `member` is one of several who have the caller's share in common, such as
    /// a balance's key with a limit. It gets three quarters of that share, so it cannot lock out the others.
    pub fn take(
        self: &Arc<Self>,
        caller: CallerId,
        member: Option<CallerId>,
        amount: u64,
    ) -> Result<Permit, LimitReached> {
        let mut permit = self.permit(caller);
        if let Some(member) = member {
            let mut members = self.members.lock();
            let held = members.held_by(member);
            if held > 0 && held + amount > share_of(share_of(self.size())) {
                return Err(self.reached(true));
            }
            members.add(member, None, amount);
            permit.membership = Some(Box::new((member, amount)));
        }
        permit.grow(amount, Priority::Normal).map(|()| permit)
    }

    /// Whether the caller could be given anything now. It takes nothing, and evicts nobody.
    pub fn check_room(&self, caller: CallerId, priority: Priority) -> Result<(), LimitReached> {
        if self.used() < share_of(self.size()) {
            return Ok(());
        }
        let table = self.table.lock();
        // What one caller was forced to take beyond its share keeps nobody else out.
        let share = share_of(self.size());
        if table.held_by(caller) < share && table.total_within(share) < self.size() {
            return Ok(());
        }
        self.plan(&table, caller, 1, priority, None).map(drop)
    }

    /// Counts a refusal.
    pub fn reached(&self, is_own_share: bool) -> LimitReached {
        self.times_reached.fetch_add(1, Relaxed);
        LimitReached { key: self.key, is_own_share }
    }

    fn share_for(&self, caller: CallerId) -> u64 {
        if caller == CallerId::MANY { u64::MAX } else { share_of(self.size()) }
    }

    /// Who must be evicted before the caller can have `amount` more. `own` is the permit that is to grow.
    fn plan(
        &self,
        table: &Table,
        caller: CallerId,
        amount: u64,
        priority: Priority,
        own: Option<&Arc<Eviction>>,
    ) -> Result<Vec<(CallerId, u64)>, LimitReached> {
        let held = table.held_by(caller);
        let is_idle =
            |work: &Arc<Eviction>| !work.is_busy() && !own.is_some_and(|own| Arc::ptr_eq(own, work));

        let over_share = (held + amount).saturating_sub(self.share_for(caller));
        let replaceable = (priority == Priority::High).then_some(caller);
        let (mut victims, freed) = table.victims_among(replaceable, over_share, |_, _, work| is_idle(work));
        if freed < over_share {
            return Err(self.reached(true));
        }

        let ceiling = if priority == Priority::Unpaid { share_of(self.size()) } else { self.size() };
        let over_limit = (table.total() + amount).saturating_sub(ceiling + freed);
        let (others, freed) = table.victims(over_limit, |holder, holds, work| {
            let gives_way = match priority {
                Priority::High => holder != caller || over_share == 0,
                Priority::Normal | Priority::Unpaid => holder != caller && holds > held,
            };
            gives_way && is_idle(work)
        });
        if freed < over_limit {
            return Err(self.reached(false));
        }
        victims.extend(others);
        Ok(victims)
    }

    fn change<T>(&self, change: impl FnOnce(&mut Table) -> T) -> T {
        let mut table = self.table.lock();
        let result = change(&mut table);
        self.used.store(table.total(), Relaxed);
        result
    }
}

/// Part of a [`SharedLimit`], which is given back when this is dropped.
pub struct Permit {
    limit: Arc<SharedLimit>,
    caller: CallerId,
    held: u64,
    /// Its ticket, while it is evictable.
    listing: Option<(u64, Arc<Eviction>)>,
    /// The member that it was taken for, and how much.
    membership: Option<Box<(CallerId, u64)>>,
}

impl Permit {
    pub fn caller(&self) -> CallerId {
        self.caller
    }

    pub fn held(&self) -> u64 {
        self.held
    }

    fn ticket(&self) -> Option<u64> {
        self.listing.as_ref().map(|(ticket, _)| *ticket)
    }

    /// The answer holds only while the table is locked. An evicted permit has been counted out already.
    fn is_evicted(&self) -> bool {
        self.listing.as_ref().is_some_and(|(_, eviction)| eviction.is_evicted())
    }

    /// Takes `amount` more, and evicts other work if that is what it takes.
    pub fn grow(&mut self, amount: u64, priority: Priority) -> Result<(), LimitReached> {
        self.limit.change(|table| self.take(table, self.caller, amount, priority))?;
        self.held += amount;
        Ok(())
    }

    /// Moves all that it holds to another caller's share, together with `amount` more. It is then not evictable.
    /// After a refusal it holds nothing.
    pub fn transfer(
        &mut self,
        caller: CallerId,
        amount: u64,
        priority: Priority,
    ) -> Result<(), LimitReached> {
        let (limit, amount) = (self.limit.clone(), self.held + amount);
        limit.change(|table| {
            self.release(table);
            self.take(table, caller, amount, priority)
        })?;
        (self.caller, self.held) = (caller, amount);
        Ok(())
    }

    fn take(
        &self,
        table: &mut Table,
        caller: CallerId,
        amount: u64,
        priority: Priority,
    ) -> Result<(), LimitReached> {
        if self.is_evicted() {
            return Err(LimitReached { key: self.limit.key, is_own_share: false });
        }
        let is_alone = table.total() == self.held;
        if priority == Priority::Normal || !is_alone {
            let own = self.listing.as_ref().map(|(_, eviction)| eviction);
            for (holder, ticket) in self.limit.plan(table, caller, amount, priority, own)? {
                table.remove(holder, ticket).inspect(|victim| victim.displace());
                self.limit.times_reached.fetch_add(1, Relaxed);
            }
        }
        table.add(caller, self.ticket(), amount);
        Ok(())
    }

    /// For work that can do without: it takes `amount` only if all callers then hold no more than `ceiling`. It
    /// evicts nobody, and a `false` does not count as reaching the limit.
    pub fn try_grow(&mut self, amount: u64, ceiling: u64) -> bool {
        let share = self.limit.share_for(self.caller);
        self.grow_if(amount, |total, own| total + amount <= ceiling && own + amount <= share)
    }

    /// For paid work that is under way, and so cannot be refused. It may take the limit past its size.
    pub fn force(&mut self, amount: u64) {
        self.grow_if(amount, |_, _| true);
    }

    /// The same, unless its caller would then hold more than `most`, or all callers twice that.
    pub fn force_up_to(&mut self, amount: u64, most: u64) -> bool {
        self.grow_if(amount, |total, own| own + amount <= most && total + amount <= most.saturating_mul(2))
    }

    fn grow_if(&mut self, amount: u64, fits: impl FnOnce(u64, u64) -> bool) -> bool {
        let has_grown = self.limit.change(|table| {
            let may_grow = !self.is_evicted() && fits(table.total(), table.held_by(self.caller));
            if may_grow {
                table.add(self.caller, self.ticket(), amount);
            }
            may_grow
        });
        self.held += if has_grown { amount } else { 0 };
        has_grown
    }

    /// Gives back all but `amount`.
    pub fn shrink_to(&mut self, amount: u64) {
        if amount < self.held {
            self.limit.change(|table| {
                if !self.is_evicted() {
                    table.subtract(self.caller, self.ticket(), self.held - amount);
                }
            });
            self.held = amount;
        }
    }

    /// Lets other work take its place whenever it is not busy. Its owner must then stop, and drop it.
    pub fn make_evictable(&mut self) -> Arc<Eviction> {
        let (_, eviction) = self.listing.get_or_insert_with(|| {
            let (ticket, eviction) =
                (self.limit.last_ticket.fetch_add(1, Relaxed), Arc::<Eviction>::default());
            self.limit.table.lock().list(self.caller, ticket, self.held, eviction.clone());
            (ticket, eviction)
        });
        eviction.clone()
    }

    fn release(&mut self, table: &mut Table) {
        match self.listing.take() {
            Some((ticket, _)) => table.remove(self.caller, ticket).iter().for_each(|own| own.evict()),
            None if self.held > 0 => table.subtract(self.caller, None, self.held),
            None => {}
        }
        self.held = 0;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if self.held > 0 || self.listing.is_some() {
            self.limit.clone().change(|table| self.release(table));
        }
        if let Some(&(member, amount)) = self.membership.as_deref() {
            self.limit.members.lock().subtract(member, None, amount);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn places(limit: &Arc<SharedLimit>, caller: &str, count: usize) -> Vec<(Permit, Arc<Eviction>)> {
        (0..count).map(|_| limit.take_place(CallerId::of(caller), Priority::Normal).unwrap()).collect()
    }

    fn evicted(places: &[(Permit, Arc<Eviction>)]) -> Vec<usize> {
        (0..places.len()).filter(|index| places[*index].1.is_evicted()).collect()
    }

    fn refusal(limit: &Arc<SharedLimit>, caller: &str, priority: Priority) -> Option<bool> {
        limit.take_place(CallerId::of(caller), priority).err().map(|reached| reached.is_own_share)
    }

    #[test]
    fn a_caller_gets_three_quarters_and_then_only_by_replacing_its_own_work() {
        let limit = SharedLimit::new("test", 8);
        let greedy = places(&limit, "greedy", 6);
        assert_eq!(refusal(&limit, "greedy", Priority::Normal), Some(true));
        assert_eq!(refusal(&limit, "other", Priority::Normal), None);
        assert_eq!(refusal(&limit, "greedy", Priority::High), None);
        assert_eq!(evicted(&greedy), [0]);
        drop(greedy);
        assert_eq!((limit.used(), limit.times_reached()), (0, 2));
    }

    #[test]
    fn a_full_limit_evicts_the_largest_holders_idle_work_until_the_shares_are_even() {
        let limit = SharedLimit::new("test", 8);
        let greedy = places(&limit, "greedy", 6);
        greedy[0].1.set_busy(true);
        let other = places(&limit, "other", 4);
        assert_eq!((evicted(&greedy), evicted(&other)), (vec![1, 2], vec![]));
        assert_eq!(refusal(&limit, "other", Priority::Normal), Some(false));
    }

    #[test]
    fn a_member_gets_three_quarters_of_its_callers_share() {
        let (limit, balance) = (SharedLimit::new("test", 16), CallerId::of("balance"));
        let all_for = |key: &str| {
            Vec::from_iter(std::iter::from_fn(|| limit.take(balance, Some(CallerId::of(key)), 1).ok()))
        };
        let (first, second) = (all_for("first"), all_for("second"));
        assert_eq!([first.len(), second.len()], [9, 3]);
        drop((first, second));
        assert_eq!(limit.members.lock().total(), 0);
    }

    #[test]
    fn nobody_is_evicted_for_work_that_would_not_fit_even_then() {
        let limit = SharedLimit::new("test", 8);
        let (idle, busy) = (places(&limit, "idle", 2), places(&limit, "busy", 6));
        busy.iter().for_each(|(_, work)| work.set_busy(true));
        assert!(limit.permit(CallerId::of("paid")).grow(3, Priority::High).is_err());
        assert!(evicted(&idle).is_empty());
    }

    #[test]
    fn unpaid_work_leaves_a_quarter_and_moves_to_its_payers_share() {
        let (limit, payer) = (SharedLimit::new("test", 100), CallerId::of("payer"));
        let [mut upload, mut other] = ["address", "other"].map(|caller| limit.permit(CallerId::of(caller)));
        upload.grow(70, Priority::Unpaid).unwrap();
        assert!(other.grow(6, Priority::Unpaid).is_err() && other.grow(6, Priority::High).is_ok());
        upload.make_evictable();
        upload.transfer(payer, 5, Priority::High).unwrap();
        assert!(limit.check_room(payer, Priority::High).is_err_and(|reached| reached.is_own_share));
        assert!(other.grow(20, Priority::High).is_err() && limit.used() == 81);
    }
}
