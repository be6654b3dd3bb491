//! Field types for row structs, for text columns that hold a topic path or JSON.
//!
//! They parse the text where it lies in the row, without copying it. They keep a parse error until the value is
//! taken, so that the error is `sqlx::Error::Decode`, which `Failure::of` blames on the row.

use serde::de::DeserializeOwned;
use sqlx::{
    Decode, Postgres, Type,
    error::BoxDynError,
    postgres::{PgTypeInfo, PgValueRef},
};

use crate::model::path::TopicPath;

/// A text column that holds a topic's path.
pub struct PathColumn(Result<TopicPath, BoxDynError>);

/// A text column, or a `jsonb` column cast to text, that holds a `T` as JSON.
pub struct JsonColumn<T>(Result<T, BoxDynError>);

impl PathColumn {
    pub fn get(self) -> sqlx::Result<TopicPath> {
        self.0.map_err(sqlx::Error::Decode)
    }
}

impl<T> JsonColumn<T> {
    pub fn get(self) -> sqlx::Result<T> {
        self.0.map_err(sqlx::Error::Decode)
    }
}

impl Decode<'_, Postgres> for PathColumn {
    fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
        Ok(Self(TopicPath::parse(value.as_str()?).map_err(Into::into)))
    }
}

impl<T: DeserializeOwned> Decode<'_, Postgres> for JsonColumn<T> {
    fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
        Ok(Self(serde_json::from_str(value.as_str()?).map_err(Into::into)))
    }
}

impl Type<Postgres> for PathColumn {
    fn type_info() -> PgTypeInfo {
        <str as Type<Postgres>>::type_info()
    }
}

impl<T> Type<Postgres> for JsonColumn<T> {
    fn type_info() -> PgTypeInfo {
        <str as Type<Postgres>>::type_info()
    }
}
