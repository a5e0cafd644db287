//! The `[plans]` table: the built-in rows, with the operator's changes and additions.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de};

pub(super) const ANONYMOUS: &str = "anonymous";
pub(super) const FREE: &str = "free";
pub(super) const UNLIMITED: &str = "unlimited";

/// `None` is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit(pub Option<u64>);

const NONE: Limit = Limit(None);

const fn at(limit: u64) -> Limit {
    Limit(Some(limit))
}

impl Limit {
    /// The limit, if `wanted` is above it.
    pub fn passed_by(self, wanted: u64) -> Option<u64> {
        self.0.filter(|&limit| wanted > limit)
    }

    /// `wanted`, or the limit if that is lower.
    pub fn cap(self, wanted: u64) -> u64 {
        self.passed_by(wanted).unwrap_or(wanted)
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
                    .map(at)
                    .map_err(|_| E::invalid_value(de::Unexpected::Signed(limit), &self))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Limit, E> {
                let is_word = text.trim().eq_ignore_ascii_case("unlimited");
                if is_word { Ok(NONE) } else { Err(E::invalid_value(de::Unexpected::Str(text), &self)) }
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

/// What DebateTalk calls a plan. Only `pro` has the credit routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Free,
    Pro,
    Enterprise,
}

/// Defines a plan, and the row of a config file that changes some of its fields.
macro_rules! plan {
    ($($(#[$doc:meta])* $field:ident: $kind:ty,)*) => {
        #[derive(Clone, Debug)]
        pub struct Plan { $($(#[$doc])* pub $field: $kind,)* }

        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Row { like: Option<String>, $($field: Option<$kind>,)* }

        impl Row {
            fn over(self, base: &Plan) -> Plan {
                Plan { $($field: self.$field.unwrap_or(base.$field),)* }
            }
        }
    };
}

plan! {
    tier: Tier,
    /// Whether models that are not standard may be used.
    all_models: bool,
    /// Consensable: every mode, private results, and the caller's own choice of models.
    all_modes: bool,
    /// Consensable; for `anonymous`, DebateTalk's debates from one address.
    hourly: Limit,
    cooldown_seconds: u32,
    monthly_credits: Limit,
    consensable_keys: Limit,
    webhooks: Limit,
    /// Whether debates in the three other dialects are paid from the account's balance.
    prepaid: bool,
    /// Debates in those three dialects.
    daily: Limit,
    /// DebateTalk.
    debaters: Limit,
    /// DebateTalk.
    rounds: Limit,
    debatetalk_keys: Limit,
    /// AI Council.
    per_minute: Limit,
    /// AI Council.
    per_second: Limit,
}

pub(super) const NO_LIMITS: Plan = Plan {
    tier: Tier::Pro,
    all_models: true,
    all_modes: true,
    hourly: NONE,
    cooldown_seconds: 0,
    monthly_credits: NONE,
    consensable_keys: NONE,
    webhooks: NONE,
    prepaid: false,
    daily: NONE,
    debaters: NONE,
    rounds: NONE,
    debatetalk_keys: NONE,
    per_minute: NONE,
    per_second: NONE,
};

#[derive(Clone)]
pub struct Plans(BTreeMap<String, Arc<Plan>>);

impl Default for Plans {
    fn default() -> Self {
        let paid = Plan { cooldown_seconds: 5, per_minute: at(100), per_second: at(20), ..NO_LIMITS };
        let team = Plan { tier: Tier::Enterprise, ..paid };
        let pro = Plan {
            monthly_credits: at(14_400),
            consensable_keys: at(10),
            webhooks: at(10),
            prepaid: true,
            debaters: at(5),
            rounds: at(4),
            debatetalk_keys: at(2),
            ..paid
        };
        let max = Plan { monthly_credits: at(67_200), ..pro };
        let plus = Plan {
            tier: Tier::Free,
            all_models: false,
            hourly: at(30),
            monthly_credits: at(3_000),
            consensable_keys: at(3),
            webhooks: at(3),
            daily: at(5),
            debaters: at(3),
            rounds: at(2),
            debatetalk_keys: at(0),
            ..paid
        };
        let free = Plan {
            all_modes: false,
            hourly: at(5),
            monthly_credits: at(1_000),
            consensable_keys: at(0),
            webhooks: at(0),
            ..plus
        };
        let rows = [
            (ANONYMOUS, Plan { hourly: at(3), ..free }),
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
        for (name, row) in BTreeMap::<String, Row>::deserialize(deserializer)? {
            let name = name.trim().to_lowercase();
            let like = row.like.as_deref().map(|like| built_in.name_of(like)).transpose();
            let like = like.map_err(|why| de::Error::custom(format!("{name}.like {why}")))?;
            let plan = row.over(&built_in.get(like.as_deref().unwrap_or(&name)));
            if plan.debaters.passed_by(2).is_some() || plan.rounds.passed_by(1).is_some() {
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
    /// A plan that has left the config counts as `free`.
    pub(super) fn get(&self, name: &str) -> Arc<Plan> {
        self.0.get(name).unwrap_or_else(|| &self.0[FREE]).clone()
    }

    /// The one spelling of a plan that an account may have. The error reads on from a key.
    pub(super) fn name_of(&self, written: &str) -> Result<String, String> {
        let names: Vec<&str> = self.0.keys().map(String::as_str).filter(|&name| name != ANONYMOUS).collect();
        let name = written.trim().to_lowercase();
        if names.contains(&name.as_str()) {
            return Ok(name);
        }
        Err(format!("is {written:?}; expected one of {}", names.join(", ")))
    }

    pub(crate) fn fill_for_dev(&mut self, leaves_out: &dyn Fn(&str) -> bool) {
        if leaves_out("plans.anonymous") {
            self.0.insert(ANONYMOUS.into(), Arc::new(NO_LIMITS));
        }
    }
}
