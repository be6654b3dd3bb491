//! The long way for writes: one transaction in which the broker's rules decide.

use std::collections::HashMap;

use sqlx::PgConnection;

use super::{commands, directory, topics};
use crate::{
    broker::{Change, Draft, Key, Outcome, Write, Written},
    identity::TenantId,
    time::Timestamp,
};

/// One transaction takes no further write once it has looked at this many topics to remove, links to queue for, or
/// KiB to deliver. The statements of each removal or errand count as some.
const EFFORT: usize = 5000;
const OVERHEAD: usize = 100;

#[derive(Default)]
pub struct Applied {
    /// For the first writes. The others were not begun.
    pub written: Vec<Written>,
    /// What each tenant has spent of the effort, without the overhead.
    pub examined: HashMap<TenantId, usize>,
    effort: usize,
}

/// Carries out `writes` in order, inside the caller's transaction, until they have taken long enough.
pub async fn apply(
    connection: &mut PgConnection,
    writes: &[&Write],
    now: Timestamp,
) -> sqlx::Result<Applied> {
    let before =
        topics::lock_usage(connection, writes.iter().map(|write| write.permit.tenant()).collect()).await?;
    let (mut draft, mut applied) = (Draft::default(), Applied::default());
    draft.usage.clone_from(&before);
    // These reach rows that no draft holds, so they run between two drafts.
    for run in
        writes.split_inclusive(|write| matches!(write.change, Change::Remove(_) | Change::Directory(..)))
    {
        if applied.effort >= EFFORT {
            break;
        }
        if let Some(write) = applied.draft(connection, run, &mut draft, now).await? {
            applied.finish(connection, write, &mut draft, now).await?;
        }
        applied.effort += OVERHEAD;
    }
    topics::save_usage(connection, &before, &draft.usage).await?;
    Ok(applied)
}

impl Applied {
    fn spend(&mut self, tenant: TenantId, effort: usize) {
        *self.examined.entry(tenant).or_default() += effort;
        self.effort += effort;
    }

    /// Returns the run's last write, if the draft has left it to the store.
    async fn draft<'a>(
        &mut self,
        connection: &mut PgConnection,
        run: &[&'a Write],
        draft: &mut Draft,
        now: Timestamp,
    ) -> sqlx::Result<Option<&'a Write>> {
        let keys = |wanted: fn(&Change) -> bool| -> Vec<Key> {
            run.iter().filter(|write| wanted(&write.change)).map(|write| write.key()).collect()
        };
        topics::fill(connection, draft, keys(|change| change.errand().is_none())).await?;
        let mut bound =
            commands::bound(connection, keys(|change| change.publication().is_some()), now).await?;
        draft.bound = bound.iter().map(|(key, bound)| (key.clone(), bound.oldest)).collect();
        let (mut left, mut sessions) = (None, vec![]);
        for &write in run {
            if self.effort >= EFFORT {
                break;
            }
            let queued = draft.commands.len();
            match draft.apply(write, now) {
                Some(written) => self.written.push(written),
                None => left = Some(write),
            }
            if let Some(takers) = draft.commands.get(queued).and_then(|command| bound.remove(&command.key)) {
                self.spend(write.permit.tenant(), takers.sessions.len());
                sessions.extend(takers.sessions.into_iter().map(|session| (write.permit.tenant(), session)));
            }
        }
        topics::write_back(connection, draft).await?;
        if let Some(last) = self.written.last_mut().filter(|_| !draft.commands.is_empty()) {
            last.effects.push(commands::append(connection, draft, sessions, now).await?);
        }
        Ok(left)
    }

    async fn finish(
        &mut self,
        connection: &mut PgConnection,
        write: &Write,
        draft: &mut Draft,
        now: Timestamp,
    ) -> sqlx::Result<()> {
        let written = if let Change::Directory(session, errand) = &write.change {
            let (written, counted) = directory::run(connection, write, *session, errand, draft, now).await?;
            // Counting a link takes a tenth of what changing a row does.
            self.spend(write.permit.tenant(), counted / 10);
            written
        } else {
            let below = topics::paths_below(connection, &write.key()).await?;
            self.spend(write.permit.tenant(), below.len());
            topics::remove(connection, write, below, &mut draft.usage, now).await?
        };
        if let Ok(Outcome::Next(Some(command))) = &written.outcome {
            self.spend(write.permit.tenant(), command.payload.len() >> 10);
        }
        self.written.push(written);
        Ok(())
    }
}
