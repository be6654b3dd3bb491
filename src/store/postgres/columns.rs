//! Converts between columns and the broker's types.

use sqlx::{
    Decode, Postgres, Type,
    error::BoxDynError,
    postgres::{PgTypeInfo, PgValueRef},
};

use crate::{
    broker::{TopicKey, TopicSettings},
    model::path::TopicPath,
};

/// A field of a row struct, for a text column that holds a `T`.
///
/// The text is parsed where it lies in the row, without a copy. A parse error is kept until [`Self::get`], so that a
/// damaged row fails alone, and not the whole result.
pub struct TextColumn<T>(Result<T, BoxDynError>);

pub type PathColumn = TextColumn<TopicPath>;

/// A value that is stored as text.
pub trait FromText: Sized {
    fn from_text(text: &str) -> Result<Self, BoxDynError>;
}

impl<T> TextColumn<T> {
    /// Returns the parsed value, or `sqlx::Error::Decode`, which counts as [`super::failure::Failure::BadRow`].
    pub fn get(self) -> sqlx::Result<T> {
        self.0.map_err(sqlx::Error::Decode)
    }
}

impl<T: FromText> Decode<'_, Postgres> for TextColumn<T> {
    fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
        Ok(Self(T::from_text(value.as_str()?)))
    }
}

impl<T> Type<Postgres> for TextColumn<T> {
    fn type_info() -> PgTypeInfo {
        <str as Type<Postgres>>::type_info()
    }
}

impl FromText for TopicPath {
    fn from_text(text: &str) -> Result<Self, BoxDynError> {
        Ok(Self::parse(text)?)
    }
}

impl FromText for TopicSettings {
    fn from_text(json: &str) -> Result<Self, BoxDynError> {
        Ok(serde_json::from_str(json)?)
    }
}

/// Splits keys into an array of tenants and an array of paths, to be bound for `unnest`.
pub fn key_columns<'a>(keys: impl IntoIterator<Item = &'a TopicKey>) -> (Vec<i64>, Vec<&'a str>) {
    keys.into_iter().map(|key| (key.tenant.0, key.path.as_str())).unzip()
}
