//! The admission of credentials is part of [`super::feed`].
