//! Arrays of composite values, in PostgreSQL's binary form.
//!
//! tokio-postgres learns such types by preparing statements, which a pooler in transaction mode cannot carry.

use std::error::Error;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{BufMut, BytesMut};
use tokio_postgres::Client;
use tokio_postgres::types::{IsNull, Kind, ToSql, Type, to_sql_checked};
use tollmesh_core::time::Timestamp;

use crate::error::JournalError;

pub(super) fn time(time: Timestamp) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(time.min(Timestamp::MAX).millis())
}

pub(super) fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp::default() + time.duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// A value whose PostgreSQL type follows from its own.
pub(super) trait Typed: ToSql + Sync {
    const TYPE: Type;
}

macro_rules! typed {
    ($($rust:ty => $postgres:ident),*) => { $(impl Typed for $rust { const TYPE: Type = Type::$postgres; })* };
}

typed!(bool => BOOL, i32 => INT4, i64 => INT8, &str => TEXT, String => TEXT, &[u8] => BYTEA, Vec<u8> => BYTEA, SystemTime => TIMESTAMPTZ,
    Vec<i32> => INT4_ARRAY, Vec<i64> => INT8_ARRAY, Vec<String> => TEXT_ARRAY, Vec<&[u8]> => BYTEA_ARRAY, Vec<SystemTime> => TIMESTAMPTZ_ARRAY);

impl<T: Typed> Typed for Option<T> {
    const TYPE: Type = T::TYPE;
}

/// A parameter of a statement, or a field of a row.
pub(super) trait Value: Sync {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type);
}

impl<T: Typed> Value for T {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type) {
        (self, T::TYPE)
    }
}

/// Runs one statement in one round trip.
pub(super) async fn query(
    client: &Client,
    statement: &str,
    parameters: &[&dyn Value],
) -> Result<Vec<tokio_postgres::Row>, tokio_postgres::Error> {
    client.query_typed(statement, &parameters.iter().map(|value| value.typed()).collect::<Vec<_>>()).await
}

#[derive(Debug, Default)]
pub(super) struct Rows {
    count: i32,
    bytes: BytesMut,
}

impl Rows {
    pub fn push(&mut self, fields: &[&dyn Value]) {
        self.count += 1;
        with_length(&mut self.bytes, |out| {
            out.put_i32(fields.len() as i32);
            for (value, kind) in fields.iter().map(|field| field.typed()) {
                out.put_u32(kind.oid());
                with_length(out, |out| value.to_sql_checked(&kind, out).expect("a value fits its own type"));
            }
            IsNull::No
        });
    }
}

fn with_length(out: &mut BytesMut, write: impl FnOnce(&mut BytesMut) -> IsNull) {
    let start = out.len();
    out.put_i32(-1);
    if let IsNull::No = write(out) {
        let length = (out.len() - start - 4) as i32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}

impl ToSql for Rows {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        let Kind::Array(element) = kind.kind() else { return Err("rows are sent as an array".into()) };
        // One dimension, no nulls, the element's type, and the dimension's length and lower bound.
        [1, 0, element.oid() as i32, self.count, 1].into_iter().for_each(|number| out.put_i32(number));
        out.put_slice(&self.bytes);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// The array types of the named composite types. Their numbers differ from one database to another.
pub(super) async fn array_types(client: &Client, names: &[&str]) -> Result<Vec<Type>, JournalError> {
    let select = "SELECT t.oid, t.typarray FROM unnest($1) WITH ORDINALITY n (name, place) JOIN pg_type t ON t.oid = n.name::regtype ORDER BY place";
    let rows = client.query_typed(select, &[(&names, Type::TEXT_ARRAY)]).await?;
    let named = |oid, kind| Type::new(String::new(), oid, kind, String::new());
    rows.iter()
        .map(|row| Ok(named(row.try_get(1)?, Kind::Array(named(row.try_get(0)?, Kind::Simple)))))
        .collect()
}
