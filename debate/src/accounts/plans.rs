//! Subscription plans and their limits: the built-in ones, with the changes and additions of the config's
//! `[plans]` table.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de};

use crate::error::ApiError;

pub(super) const ANONYMOUS: &str = "anonymous";
pub(super) const FREE: &str = "free";
pub(super) const UNLIMITED: &str = "unlimited";

/// The most of something that a plan allows. `None` means that there is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub Option<u64>);

const NO_LIMIT: Limit = Limit(None);

const fn up_to(limit: u64) -> Limit {
    Limit(Some(limit))
}

impl Limit {
    /// Returns the limit if `wanted` is above it.
    pub fn exceeded_by(self, wanted: u64) -> Option<u64> {
        self.0.filter(|&limit| wanted > limit)
    }

    /// Returns `wanted`, or the limit if that is lower.
    pub fn cap(self, wanted: u64) -> u64 {
        self.exceeded_by(wanted).unwrap_or(wanted)
    }
}

impl<'de> Deserialize<'de> for Limit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Limit;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number from 0, or \"unlimited\"")
            }

            fn visit_i64<E: de::Error>(self, limit: i64) -> Result<Limit, E> {
                u64::try_from(limit)
                    .map(up_to)
                    .map_err(|_| E::invalid_value(de::Unexpected::Signed(limit), &self))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Limit, E> {
                let is_word = text.trim().eq_ignore_ascii_case("unlimited");
                if is_word { Ok(NO_LIMIT) } else { Err(E::invalid_value(de::Unexpected::Str(text), &self)) }
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

/// The name that DebateTalk's API shows for a plan. Only `pro` may use the credit routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Free,
    Pro,
    Enterprise,
}

/// Defines `Plan`, and `PlanOverrides` with the same fields as options, so that the config can change any of
/// them.
macro_rules! plan {
    ($($(#[$doc:meta])* $field:ident: $kind:ty,)*) => {
        #[derive(Clone, Debug)]
        pub struct Plan { $($(#[$doc])* pub $field: $kind,)* }

        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct PlanOverrides { like: Option<String>, $($field: Option<$kind>,)* }

        impl PlanOverrides {
            fn apply_to(self, base: &Plan) -> Plan {
                Plan { $($field: self.$field.unwrap_or(base.$field),)* }
            }
        }
    };
}

plan! {
    tier: Tier,
    /// Whether premium models may be used.
    all_models: bool,
    /// Whether Consensable allows every mode, private results, and the caller's own choice of models.
    all_modes: bool,
    /// Consensable queries in an hour. For `anonymous`, it limits DebateTalk debates from one address.
    hourly: Limit,
    /// The least time between two Consensable queries.
    cooldown_seconds: u32,
    monthly_credits: Limit,
    consensable_keys: Limit,
    webhooks: Limit,
    /// Whether debates in dialects other than Consensable are paid from the account's balance.
    prepaid: bool,
    /// Debates in a day, in dialects other than Consensable.
    daily: Limit,
    /// Debaters in one DebateTalk debate.
    debaters: Limit,
    /// Rounds in one DebateTalk debate.
    rounds: Limit,
    debatetalk_keys: Limit,
    /// Requests to AI Council in a minute.
    per_minute: Limit,
    /// Requests to AI Council in a second.
    per_second: Limit,
}

pub(super) const NO_LIMITS: Plan = Plan {
    tier: Tier::Pro,
    all_models: true,
    all_modes: true,
    hourly: NO_LIMIT,
    cooldown_seconds: 0,
    monthly_credits: NO_LIMIT,
    consensable_keys: NO_LIMIT,
    webhooks: NO_LIMIT,
    prepaid: false,
    daily: NO_LIMIT,
    debaters: NO_LIMIT,
    rounds: NO_LIMIT,
    debatetalk_keys: NO_LIMIT,
    per_minute: NO_LIMIT,
    per_second: NO_LIMIT,
};

impl Plan {
    /// `premium_model` is the id of a premium model that the caller wants, if there is one.
    pub fn check_model(&self, premium_model: Option<&str>) -> Result<(), ApiError> {
        match premium_model.filter(|_| !self.all_models) {
            Some(model) => {
                Err(ApiError::UpgradeRequired(format!("{model} is not in this plan; an upgrade is required")))
            }
            None => Ok(()),
        }
    }

    pub fn check_panel(&self, debaters: usize, rounds: u32) -> Result<(), ApiError> {
        for (what, limit, wanted) in
            [("debaters", self.debaters, debaters as u64), ("rounds", self.rounds, rounds.into())]
        {
            if let Some(limit) = limit.exceeded_by(wanted) {
                return Err(ApiError::UpgradeRequired(format!(
                    "This plan allows {limit} {what}, not {wanted}"
                )));
            }
        }
        Ok(())
    }
}

/// Its message continues a sentence that starts with the config key or flag that named the plan.
#[derive(Debug, thiserror::Error)]
#[error("is {given:?}; expected one of {known}")]
pub(super) struct UnknownPlan {
    given: String,
    known: String,
}

/// Every plan, by its name in lower case.
#[derive(Clone)]
pub struct Plans(BTreeMap<String, Arc<Plan>>);

impl Default for Plans {
    fn default() -> Self {
        let paid = Plan { cooldown_seconds: 5, per_minute: up_to(100), per_second: up_to(20), ..NO_LIMITS };
        let team = Plan { tier: Tier::Enterprise, ..paid };
        let pro = Plan {
            monthly_credits: up_to(14_400),
            consensable_keys: up_to(10),
            webhooks: up_to(10),
            prepaid: true,
            debaters: up_to(5),
            rounds: up_to(4),
            debatetalk_keys: up_to(2),
            ..paid
        };
        let max = Plan { monthly_credits: up_to(67_200), ..pro };
        let plus = Plan {
            tier: Tier::Free,
            all_models: false,
            hourly: up_to(30),
            monthly_credits: up_to(3_000),
            consensable_keys: up_to(3),
            webhooks: up_to(3),
            daily: up_to(5),
            debaters: up_to(3),
            rounds: up_to(2),
            debatetalk_keys: up_to(0),
            ..paid
        };
        let free = Plan {
            all_modes: false,
            hourly: up_to(5),
            monthly_credits: up_to(1_000),
            consensable_keys: up_to(0),
            webhooks: up_to(0),
            ..plus
        };
        let rows = [
            (ANONYMOUS, Plan { hourly: up_to(3), ..free }),
            (FREE, free),
            ("plus", plus.clone()),
            ("starter", plus),
            ("pro", pro),
            ("max", max),
            ("team", team.clone()),
            ("enterprise", team),
            (UNLIMITED, NO_LIMITS),
        ];
        Self(rows.into_iter().map(|(name, plan)| (name.to_owned(), Arc::new(plan))).collect())
    }
}

impl<'de> Deserialize<'de> for Plans {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (built_in, mut plans) = (Self::default(), Self::default());
        for (name, overrides) in BTreeMap::<String, PlanOverrides>::deserialize(deserializer)? {
            let name = name.trim().to_lowercase();
            let like = overrides.like.as_deref().map(|like| built_in.canonical_name(like)).transpose();
            let like = like.map_err(|reason| de::Error::custom(format!("{name}.like {reason}")))?;
            let plan = overrides.apply_to(&built_in.get(like.as_deref().unwrap_or(&name)));
            if plan.debaters.exceeded_by(2).is_some() || plan.rounds.exceeded_by(1).is_some() {
                return Err(de::Error::custom(format!("{name} must allow 2 debaters and 1 round")));
            }
            if plan.prepaid && plan.tier != Tier::Pro {
                return Err(de::Error::custom(format!(
                    "{name} is prepaid, but only tier \"pro\" can buy credit"
                )));
            }
            plans.0.insert(name, Arc::new(plan));
        }
        Ok(plans)
    }
}

impl Plans {
    /// Returns a plan by name. An account whose plan has been removed from the config gets `free`.
    pub(super) fn get(&self, name: &str) -> Arc<Plan> {
        self.0.get(name).unwrap_or_else(|| &self.0[FREE]).clone()
    }

    /// Checks that `text` names a plan that an account may have, and returns that name as it is stored.
    pub(super) fn canonical_name(&self, text: &str) -> Result<String, UnknownPlan> {
        let names: Vec<&str> = self.0.keys().map(String::as_str).filter(|&name| name != ANONYMOUS).collect();
        let name = text.trim().to_lowercase();
        if names.contains(&name.as_str()) {
            return Ok(name);
        }
        Err(UnknownPlan { given: text.to_owned(), known: names.join(", ") })
    }

    pub(crate) fn fill_for_dev(&mut self, is_unset: &dyn Fn(&str) -> bool) {
        if is_unset("plans.anonymous") {
            self.0.insert(ANONYMOUS.into(), Arc::new(NO_LIMITS));
        }
    }
}
