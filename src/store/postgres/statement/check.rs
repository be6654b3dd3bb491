//! Checks declared statements against the migrated schema, on a private PostgreSQL.
//!
//! PostgreSQL prepares each statement, which finds unknown tables and columns and mismatched types, and describes
//! the columns of its result. The statement's row type then has to decode a made-up row with those columns.
//! The check does not cover which columns can be NULL, nor the values that callers bind.

use anyhow::{Context, bail, ensure};
use sqlx::{
    AssertSqlSafe, Column, ConnectOptions, Connection, Decode, Executor, FromRow, PgConnection, Postgres,
    Row, SqlSafeStr, Statement as _, Type, TypeInfo,
    postgres::{PgColumn, PgRow},
};

use super::{Clause, Record, Rows, Scalar, Script, Statement, Subquery};
use crate::store::postgres::{setup::MIGRATOR, testing::with_postgres};

/// A statement with its row type erased, so that statements of all types fit in one list.
#[derive(Clone, Copy)]
pub struct Declared {
    /// The path of the constant.
    name: &'static str,
    sql: &'static str,
    check: Check,
}

#[derive(Clone, Copy)]
enum Check {
    Run,
    Prepare,
    PrepareAndDecode(fn(&PgRow) -> anyhow::Result<()>),
    /// The function gets a row with one column, which holds the statement's columns as a record.
    PrepareAndDecodeRecord(fn(&PgRow) -> anyhow::Result<()>),
    /// The SQL is only a part of a statement, which has a test of its own.
    AsPartOfAWhole,
}

impl Statement {
    pub const fn declared(&self, name: &'static str) -> Declared {
        Declared { name, sql: self.sql, check: Check::Prepare }
    }
}

impl<R: for<'r> FromRow<'r, PgRow>> Rows<R> {
    pub const fn declared(&self, name: &'static str) -> Declared {
        Declared { name, sql: self.sql, check: Check::PrepareAndDecode(decode_struct::<R>) }
    }
}

impl<T: for<'r> Decode<'r, Postgres> + Type<Postgres>> Scalar<T> {
    pub const fn declared(&self, name: &'static str) -> Declared {
        Declared { name, sql: self.sql, check: Check::PrepareAndDecode(decode_scalar::<T>) }
    }
}

impl<R: for<'r> Decode<'r, Postgres>> Subquery<R> {
    pub const fn declared(&self, name: &'static str) -> Declared {
        Declared { name, sql: self.sql, check: Check::PrepareAndDecodeRecord(decode_scalar::<Record<R>>) }
    }
}

impl Clause {
    pub const fn declared(&self, name: &'static str) -> Declared {
        Declared { name, sql: self.sql, check: Check::AsPartOfAWhole }
    }
}

impl Script {
    pub const fn declared(&self, name: &'static str) -> Declared {
        Declared { name, sql: self.sql, check: Check::Run }
    }
}

/// Fails with a line for each statement that does not fit the schema or its row type.
pub async fn assert_all_fit(statements: &[Declared]) {
    let mismatches = mismatches(statements).await;
    assert!(mismatches.is_empty(), "\n{}", mismatches.join("\n"));
}

async fn mismatches(statements: &[Declared]) -> Vec<String> {
    let mut mismatches = vec![];
    with_postgres(async |options| {
        let mut connection = options.connect().await.unwrap();
        MIGRATOR.run(&mut connection).await.unwrap();
        for statement in statements {
            // The rollback undoes what a script has set.
            let mut transaction = connection.begin().await.unwrap();
            if let Err(error) = check(&mut transaction, statement).await {
                mismatches.push(format!("{}: {error}", statement.name));
            }
            transaction.rollback().await.unwrap();
        }
    })
    .await;
    mismatches
}

async fn check(connection: &mut PgConnection, statement: &Declared) -> anyhow::Result<()> {
    match statement.check {
        Check::Run => {
            connection.execute(statement.sql).await?;
        }
        Check::Prepare => {
            connection.prepare(statement.sql.into_sql_str()).await?;
        }
        Check::PrepareAndDecode(decode) => {
            let prepared = connection.prepare(statement.sql.into_sql_str()).await?;
            decode(&fetch_sample(connection, select_sample(prepared.columns())?).await?)?;
        }
        Check::PrepareAndDecodeRecord(decode) => {
            let prepared = connection.prepare(statement.sql.into_sql_str()).await?;
            let select = format!("SELECT sample FROM ({}) sample", select_sample(prepared.columns())?);
            decode(&fetch_sample(connection, select).await?)?;
        }
        Check::AsPartOfAWhole => {}
    }
    Ok(())
}

/// Returns a query for a row with these columns. No value is NULL, because sqlx does not check the type of a NULL.
fn select_sample(columns: &[PgColumn]) -> anyhow::Result<String> {
    let mut values = vec![];
    for column in columns {
        let name = column.name();
        let count = columns.iter().filter(|other| other.name() == name).count();
        ensure!(count == 1, "{count} columns are named {name}");
        let type_name = column.type_info().name();
        let literal = if type_name.ends_with("[]") { "{1}" } else { "1" };
        values.push(format!("'{literal}'::{type_name} AS \"{name}\""));
    }
    Ok(format!("SELECT {}", values.join(", ")))
}

async fn fetch_sample(connection: &mut PgConnection, select: String) -> anyhow::Result<PgRow> {
    sqlx::query(AssertSqlSafe(select)).fetch_one(connection).await.context("cannot make a sample row")
}

fn decode_struct<R: for<'r> FromRow<'r, PgRow>>(row: &PgRow) -> anyhow::Result<()> {
    if std::any::type_name::<R>().starts_with('(') {
        bail!("a tuple reads columns by position; use a struct");
    }
    R::from_row(row)?;
    Ok(())
}

fn decode_scalar<T: for<'r> Decode<'r, Postgres> + Type<Postgres>>(row: &PgRow) -> anyhow::Result<()> {
    ensure!(row.len() == 1, "a scalar has one column, not {}", row.len());
    row.try_get::<T, _>(0)?;
    Ok(())
}

mod tests {
    use super::*;

    #[derive(FromRow)]
    #[expect(dead_code, reason = "the row is only decoded")]
    struct Device {
        id: i64,
        name: Option<String>,
    }

    #[derive(FromRow)]
    #[expect(dead_code, reason = "the row is only decoded")]
    struct Misspelt {
        nmae: String,
    }

    #[tokio::test]
    async fn each_kind_of_mismatch_is_found() {
        let device = |sql| Rows::<Device>::new(sql).declared("device");
        let cases = [
            (device("SELECT id, nmae FROM devices"), "column \"nmae\" does not exist"),
            (device("SELECT id, id AS name FROM devices"), "mismatched types"),
            (device("SELECT id, name, name FROM devices"), "2 columns are named name"),
            (
                Rows::<Misspelt>::new("SELECT name FROM devices").declared("field"),
                "no column found for name: nmae",
            ),
            (Rows::<(i64,)>::new("SELECT id FROM devices").declared("tuple"), "by position"),
            (Scalar::<i32>::new("SELECT id FROM devices").declared("narrow"), "mismatched types"),
            (Scalar::<i64>::new("SELECT id, name FROM devices").declared("wide"), "one column, not 2"),
            (Statement::new("DELETE FROM devcies").declared("table"), "\"devcies\" does not exist"),
            (Script::new("SET jit = off; SET jti = off").declared("script"), "parameter \"jti\""),
        ];
        let mut statements = vec![device("SELECT name, id FROM devices WHERE tenant_id = $1")];
        statements.extend(cases.iter().map(|(statement, _)| *statement));

        let found = mismatches(&statements).await;
        assert_eq!(found.len(), cases.len(), "{found:#?}");
        for (mismatch, (_, expected)) in found.iter().zip(cases) {
            assert!(mismatch.contains(expected), "{mismatch}");
        }
    }
}
