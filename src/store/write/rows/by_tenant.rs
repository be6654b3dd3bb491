//! Turns lists of several tenants into the arrays that statements take as parameters.

use super::keys::RowKeys;
use crate::{broker::RowChanges, model::identity::TenantId, store::postgres::combined::CombinedStatement};

/// The items of several tenants in one list, in which each tenant's items follow each other.
pub struct ByTenant<T> {
    tenants: Vec<i64>,
    items: Vec<T>,
}

impl<T> ByTenant<T> {
    pub fn of_keys<'a, I: IntoIterator<Item = T>>(
        keys: &'a [RowKeys],
        items: impl Fn(&'a RowKeys) -> I,
    ) -> Self {
        Self::new(keys.iter().map(|keys| (keys.tenant, items(keys))))
    }

    pub fn of_changes<'a, I: IntoIterator<Item = T>>(
        changes: &[&'a RowChanges],
        items: impl Fn(&'a RowChanges) -> I,
    ) -> Self {
        Self::new(changes.iter().map(|changes| (changes.tenant, items(changes))))
    }

    fn new(lists: impl Iterator<Item = (TenantId, impl IntoIterator<Item = T>)>) -> Self {
        let mut all = Self { tenants: vec![], items: vec![] };
        for (tenant, items) in lists {
            all.items.extend(items);
            all.tenants.resize(all.items.len(), tenant.0);
        }
        all
    }

    /// Returns the tenant of each item.
    pub fn tenants(&self) -> &[i64] {
        &self.tenants
    }

    /// Returns one value for each item.
    pub fn column<'a, V>(&'a self, value: impl FnMut(&'a T) -> V) -> Vec<V> {
        self.items.iter().map(value).collect()
    }

    /// Binds three arrays: each tenant once, and the positions from 1 of its first and its last item. With those, a
    /// statement can slice the columns and give each tenant a `LIMIT` of its own.
    pub fn bind_slices<'s>(&self, statement: &'s mut CombinedStatement) -> &'s mut CombinedStatement {
        let mut tenants = vec![];
        let mut firsts = vec![];
        let mut lasts: Vec<i32> = vec![];
        for run in self.tenants.chunk_by(|one, next| one == next) {
            let before = lasts.last().copied().unwrap_or(0);
            tenants.extend(run.first().copied());
            firsts.push(before + 1);
            lasts.push(before + run.len() as i32);
        }
        statement.bind(tenants).bind(firsts).bind(lasts)
    }
}
