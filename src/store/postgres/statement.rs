//! Declares SQL statements, so that a test can check every one of them against the schema.
//!
//! A file declares its SQL with [`statements!`], and its folder names the file in [`check_statements!`]:
//!
//! ```text
//! statements! {
//!     /// Reads the devices of tenant `$1`.
//!     const SELECT_DEVICES: Rows<DeviceRow> = "SELECT id, name FROM devices WHERE tenant_id = $1";
//! }
//! let devices = SELECT_DEVICES.query().bind(tenant.0).fetch_all(connection).await?;
//! ```
//!
//! The tests do not compile if a file with statements is missing from [`check_statements!`], and `clippy.toml` forbids
//! the functions of sqlx that take SQL as a string. The types below are thin wrappers that cost nothing at run time.

#![allow(clippy::disallowed_methods, reason = "this module hands only declared SQL to sqlx")]

#[cfg(test)]
pub mod check;

use std::marker::PhantomData;

use sqlx::{
    Decode, Executor, FromRow, PgConnection, Postgres, Type,
    error::BoxDynError,
    postgres::{PgArguments, PgHasArrayType, PgRow, PgTypeInfo, PgValueRef},
    query::{Query, QueryAs, QueryScalar},
};

/// Declares the file's statements as constants of type [`Statement`], [`Rows`], [`Scalar`], [`Script`], [`Subquery`]
/// or [`Clause`]. A file uses it once.
macro_rules! statements {
    ($($(#[$attribute:meta])* $visibility:vis const $name:ident: $kind:ty = $sql:expr;)+) => {
        $(
            $(#[$attribute])*
            #[allow(clippy::disallowed_methods)]
            $visibility const $name: $kind = <$kind>::new($sql);
        )+

        // If the compiler says that this is never used, add the file to `check_statements!` in its folder.
        #[cfg(test)]
        #[deny(dead_code)]
        pub(in crate::store) const STATEMENTS: &[$crate::store::postgres::statement::check::Declared] = &[
            $($name.declared(concat!(module_path!(), "::", stringify!($name)))),+
        ];
    };
}
pub(crate) use statements;

/// Defines the test that checks the statements of the given modules against the migrated schema.
macro_rules! check_statements {
    ($($($module:ident)::+),+ $(,)?) => {
        #[cfg(test)]
        #[tokio::test]
        async fn statements_fit_the_schema() {
            let statements = [$($($module)::+::STATEMENTS),+].concat();
            $crate::store::postgres::statement::check::assert_all_fit(&statements).await;
        }
    };
}
pub(crate) use check_statements;

/// A statement whose rows, if it returns any, are not read.
pub struct Statement {
    sql: &'static str,
}

impl Statement {
    /// Only [`statements!`] may call this.
    pub const fn new(sql: &'static str) -> Self {
        Self { sql }
    }

    pub fn query<'q>(&self) -> Query<'q, Postgres, PgArguments> {
        sqlx::query(self.sql)
    }
}

/// A statement whose rows are read by column name into `R`, a struct that derives `FromRow`.
pub struct Rows<R> {
    sql: &'static str,
    row: PhantomData<fn() -> R>,
}

impl<R: for<'r> FromRow<'r, PgRow>> Rows<R> {
    /// Only [`statements!`] may call this.
    pub const fn new(sql: &'static str) -> Self {
        Self { sql, row: PhantomData }
    }

    pub fn query<'q>(&self) -> QueryAs<'q, Postgres, R, PgArguments> {
        sqlx::query_as(self.sql)
    }
}

/// A statement that returns exactly one column, of type `T`, in any number of rows.
pub struct Scalar<T> {
    sql: &'static str,
    column: PhantomData<fn() -> T>,
}

impl<T: for<'r> Decode<'r, Postgres> + Type<Postgres>> Scalar<T> {
    /// Only [`statements!`] may call this.
    pub const fn new(sql: &'static str) -> Self {
        Self { sql, column: PhantomData }
    }

    pub fn query<'q>(&self) -> QueryScalar<'q, Postgres, T, PgArguments> {
        sqlx::query_scalar(self.sql)
    }
}

/// Several commands without parameters, such as `SET`, that are sent in one round trip and are not prepared.
pub struct Script {
    sql: &'static str,
}

impl Script {
    /// Only [`statements!`] may call this.
    pub const fn new(sql: &'static str) -> Self {
        Self { sql }
    }

    pub async fn run(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        connection.execute(self.sql).await?;
        Ok(())
    }
}

/// A query for a [`CombinedRead`](super::combined::CombinedRead). `R` is a struct that derives `Decode`, and has one
/// field for each column, in the order of the columns.
pub struct Subquery<R> {
    sql: &'static str,
    row: PhantomData<fn() -> R>,
}

impl<R> Subquery<R> {
    /// Only [`statements!`] may call this.
    pub const fn new(sql: &'static str) -> Self {
        Self { sql, row: PhantomData }
    }

    pub(super) fn sql(&self) -> &'static str {
        self.sql
    }
}

/// A row of a [`Subquery`], which arrives as a value of PostgreSQL's type `record`.
pub(super) struct Record<R>(pub R);

impl<'r, R: Decode<'r, Postgres>> Decode<'r, Postgres> for Record<R> {
    fn decode(value: PgValueRef<'r>) -> Result<Self, BoxDynError> {
        R::decode(value).map(Self)
    }
}

// sqlx gives the type `record` to every tuple, and has no other public name for it.
impl<R> Type<Postgres> for Record<R> {
    fn type_info() -> PgTypeInfo {
        <(i64,) as Type<Postgres>>::type_info()
    }
}

impl<R> PgHasArrayType for Record<R> {
    fn array_type_info() -> PgTypeInfo {
        <(i64,)>::array_type_info()
    }
}

/// One or more `name AS (...)` for a [`CombinedWrite`](super::combined::CombinedWrite). A clause may read earlier ones,
/// so it cannot be checked alone, and its folder needs a test that runs the whole statement.
pub struct Clause {
    sql: &'static str,
}

impl Clause {
    /// Only [`statements!`] may call this.
    pub const fn new(sql: &'static str) -> Self {
        Self { sql }
    }

    pub(super) fn sql(&self) -> &'static str {
        self.sql
    }
}
