//! Joins many pieces of SQL into one statement, so that they take one round trip.
//!
//! sqlx waits for each statement's answer before it sends the next. So work that has to take few round trips is one
//! [`CombinedRead`] and one [`CombinedWrite`]. Each piece is declared in the module of its table, numbers its own
//! parameters from `$1`, and is followed by their values:
//!
//! ```text
//! read.add(&SELECT_USAGE).bind(tenants);
//! read.add(&SELECT_TOPICS).bind(tenants).bind(paths);
//! let results = read.fetch(connection).await?;
//! let topics = results.rows(&SELECT_TOPICS)?;
//! ```
//!
//! A caller adds the same pieces every time, if only with empty arrays. The text is then always the same, and each
//! connection prepares it once.

#![allow(clippy::disallowed_methods, reason = "this module hands only declared SQL to sqlx")]

use std::fmt::Write;

use sqlx::{
    Arguments, AssertSqlSafe, Decode, Encode, FromRow, PgConnection, Postgres, Row, Type,
    error::BoxDynError,
    postgres::{PgArguments, PgRow},
};

use super::statement::{Clause, Record, Subquery};

/// Several queries that see the same snapshot. Each becomes one column of one row: an array of its own rows.
#[derive(Default)]
pub struct CombinedRead {
    statement: CombinedStatement,
    subqueries: Vec<&'static str>,
}

impl CombinedRead {
    pub fn add<R>(&mut self, subquery: &Subquery<R>) -> &mut CombinedStatement {
        let start = if self.subqueries.is_empty() { "SELECT " } else { ", " };
        self.statement.sql.push_str(start);
        self.statement.sql.push_str("ARRAY(SELECT subquery FROM (");
        self.statement.push_renumbered(subquery.sql());
        self.statement.sql.push_str(") subquery)");
        self.subqueries.push(subquery.sql());
        &mut self.statement
    }

    pub async fn fetch(self, connection: &mut PgConnection) -> sqlx::Result<ReadResults> {
        let (sql, arguments) = self.statement.finish()?;
        let row = sqlx::query_with(sql, arguments).fetch_one(connection).await?;
        Ok(ReadResults { row, subqueries: self.subqueries })
    }
}

/// The answer to a [`CombinedRead`].
pub struct ReadResults {
    row: PgRow,
    subqueries: Vec<&'static str>,
}

impl ReadResults {
    pub fn rows<R: for<'r> Decode<'r, Postgres>>(&self, subquery: &Subquery<R>) -> sqlx::Result<Vec<R>> {
        let column = self.subqueries.iter().position(|sql| *sql == subquery.sql());
        let column = column.ok_or_else(|| sqlx::Error::ColumnNotFound(subquery.sql().into()))?;
        let records: Vec<Record<R>> = self.row.try_get(column)?;
        Ok(records.into_iter().map(|record| record.0).collect())
    }
}

/// Several changes in one `WITH`. Outside a transaction, the statement commits by itself.
///
/// A clause can read what an earlier one returns. All clauses see the tables as they were before the statement, so no
/// two may change the same row.
#[derive(Default)]
pub struct CombinedWrite {
    statement: CombinedStatement,
}

impl CombinedWrite {
    pub fn add(&mut self, clause: &Clause) -> &mut CombinedStatement {
        let start = if self.statement.sql.is_empty() { "WITH " } else { ", " };
        self.statement.sql.push_str(start);
        self.statement.push_renumbered(clause.sql());
        &mut self.statement
    }

    /// Runs the statement. Its last clause has to end in the `SELECT` whose rows are returned.
    pub async fn fetch_all<R: for<'r> FromRow<'r, PgRow> + Send + Unpin>(
        self,
        connection: &mut PgConnection,
    ) -> sqlx::Result<Vec<R>> {
        let (sql, arguments) = self.statement.finish()?;
        sqlx::query_as_with(sql, arguments).fetch_all(connection).await
    }
}

/// The text and the parameters so far.
#[derive(Default)]
pub struct CombinedStatement {
    sql: String,
    arguments: PgArguments,
    /// The first value that could not be encoded fails the statement when it is run.
    error: Option<BoxDynError>,
}

impl CombinedStatement {
    /// Gives the next parameter of the last piece its value.
    pub fn bind<'v>(&mut self, value: impl Encode<'v, Postgres> + Type<Postgres>) -> &mut Self {
        if let Err(error) = self.arguments.add(value) {
            self.error.get_or_insert(error);
        }
        self
    }

    /// Appends `sql`, with its parameters numbered after those that have been bound.
    fn push_renumbered(&mut self, sql: &str) {
        let mut pieces = sql.split('$');
        self.sql.extend(pieces.next());
        for piece in pieces {
            let rest = piece.trim_start_matches(|character: char| character.is_ascii_digit());
            let number: usize = piece.strip_suffix(rest).and_then(|digits| digits.parse().ok()).unwrap_or(0);
            // Writing to a string cannot fail.
            let _ = write!(self.sql, "${}{rest}", self.arguments.len() + number);
        }
    }

    fn finish(self) -> sqlx::Result<(AssertSqlSafe<String>, PgArguments)> {
        match self.error {
            Some(error) => Err(sqlx::Error::Encode(error)),
            None => Ok((AssertSqlSafe(self.sql), self.arguments)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_piece_numbers_its_parameters_after_those_of_the_earlier_ones() {
        let mut write = CombinedWrite::default();
        write.add(&Clause::new("a AS (SELECT $2::int8, $1)")).bind(1).bind(2);
        write.add(&Clause::new("b AS (SELECT $1, $10) SELECT $1"));
        assert_eq!(write.statement.sql, "WITH a AS (SELECT $2::int8, $1), b AS (SELECT $3, $12) SELECT $3");
    }
}
