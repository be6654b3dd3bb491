//! The places that groups keep in partitions. A change is committed before it is answered.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use super::logs::{StreamStore, briefly};
use crate::{
    broker::{BrokerError, Cursor, CursorOp, MAX_CURSORS, PartitionId},
    util::time::Timestamp,
};

/// The offset that a group reads next, and what its client has stored with it.
#[derive(Clone)]
pub struct CommittedOffset {
    pub next: i64,
    pub note: Bytes,
}

impl StreamStore {
    /// Those that exist of one group's cursors.
    pub async fn places(
        &self,
        cursors: &[&Cursor],
    ) -> Result<HashMap<PartitionId, CommittedOffset>, BrokerError> {
        let Some(first) = cursors.first() else { return Ok(HashMap::new()) };
        let query =
            "SELECT partition_id, next, note FROM cursors WHERE partition_id = ANY ($1) AND name = $2";
        let ids: Vec<i64> = cursors.iter().map(|cursor| cursor.partition.0).collect();
        let query = sqlx::query_as(query).bind(ids).bind(first.group());
        let rows: Vec<(i64, i64, Vec<u8>)> =
            self.turns.run(first.permit().tenant(), briefly(query.fetch_all(&self.pool))).await?;
        Ok(rows
            .into_iter()
            .map(|(id, next, note)| (PartitionId(id), CommittedOffset { next, note: note.into() }))
            .collect())
    }

    /// Moves cursors of one group. Returns the partitions in which it has done so; the others have no room for it.
    pub async fn move_cursors(
        &self,
        moves: &[(&Cursor, CommittedOffset)],
    ) -> Result<Vec<PartitionId>, BrokerError> {
        let Some((first, _)) = moves.first() else { return Ok(vec![]) };
        let query = "
            INSERT INTO cursors (partition_id, name, next, note, updated)
            SELECT p.id, $4, k.next, k.note, $5 FROM unnest($1::int8[], $2::int8[], $3::bytea[]) k(id, next, note),
                LATERAL (SELECT id FROM partitions WHERE id = k.id OFFSET 0) p
            WHERE EXISTS (SELECT FROM cursors WHERE partition_id = p.id AND name = $4 OFFSET 0)
                OR (SELECT count(*) FROM cursors WHERE partition_id = p.id) < $6
            ON CONFLICT (partition_id, name) DO UPDATE SET next = excluded.next, note = excluded.note, updated = excluded.updated
            RETURNING partition_id";
        let places: BTreeMap<i64, &CommittedOffset> =
            moves.iter().map(|(cursor, place)| (cursor.partition.0, place)).collect();
        let query = sqlx::query_scalar(query)
            .bind(places.keys().copied().collect::<Vec<_>>())
            .bind(places.values().map(|place| place.next).collect::<Vec<_>>())
            .bind(places.values().map(|place| &*place.note).collect::<Vec<_>>())
            .bind(first.group())
            .bind(Timestamp::now().0)
            .bind(MAX_CURSORS);
        let moved = self.turns.run(first.permit().tenant(), briefly(query.fetch_all(&self.pool))).await?;
        Ok(moved.into_iter().map(PartitionId).collect())
    }

    /// Returns the cursor's offset before the step.
    pub(in crate::store) async fn step(
        &self,
        cursor: &Cursor,
        step: CursorOp,
    ) -> Result<Option<i64>, BrokerError> {
        let (tenant, partition) = (cursor.permit().tenant(), cursor.partition);
        let before = self.places(&[cursor]).await?.get(&partition).map(|place| place.next);
        match step {
            CursorOp::Read => {}
            CursorOp::Move(next) => {
                let held = self.extent(tenant, partition).await?;
                if next > held.end {
                    return Err(BrokerError::OffsetAhead(held.end));
                }
                if self
                    .move_cursors(&[(cursor, CommittedOffset { next, note: Bytes::new() })])
                    .await?
                    .is_empty()
                {
                    return Err(BrokerError::TooManyCursors(MAX_CURSORS));
                }
            }
            CursorOp::Remove => {
                let query = sqlx::query("DELETE FROM cursors WHERE partition_id = $1 AND name = $2");
                let query = query.bind(partition.0).bind(cursor.group());
                self.turns.run(tenant, briefly(query.execute(&self.pool))).await?;
            }
        }
        Ok(before)
    }
}
