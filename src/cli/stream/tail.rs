//! `coapost stream tail`: the operator's way to records, without the policy.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use clap::Args;
use serde_json::Value;

use crate::{
    api::records::entry_of,
    broker::{BrokerError, PageSize, PartitionId, Record, Start},
    cli::{Context, client::until_signal, records, terminal},
    model::identity::TenantId,
    store::{control::verdict::no, read::logs::StreamStore},
    util::budget::Budget,
};

const POLL: Duration = Duration::from_millis(200);
/// What is read ahead of each partition.
const PAGE_RECORDS: usize = 500;
const PAGE_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Tail {
    tenant: String,
    name: String,
    /// How many of the last records to print
    #[arg(long, short = 'n', visible_alias = "count", value_name = "N", default_value_t = 20)]
    lines: u32,
    /// Go on printing records as they come
    #[arg(long, short)]
    follow: bool,
    /// Only this partition
    #[arg(long, value_name = "N")]
    partition: Option<u16>,
}

/// Reads one partition up to `end`.
struct Strand {
    id: PartitionId,
    next: i64,
    end: i64,
    ahead: VecDeque<Record>,
}

impl Tail {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        let store = context.store().await?;
        let tenant = store.tenant(&self.tenant).await?;
        let (stream, logs, tenant) =
            (store.stream(&tenant, &self.name).await?, StreamStore::new(store), tenant.id());
        let ids: Vec<PartitionId> = match self.partition {
            Some(number) => vec![stream.partition(number.into()).map_err(|fault| no(fault.to_string()))?],
            None => stream.partition_ids().collect(),
        };
        let mut strands = vec![];
        for (id, held) in logs.extents(tenant, ids).await? {
            let next = held.start.max(held.end - i64::from(self.lines));
            strands.push(Strand { id, next, end: held.end, ahead: VecDeque::new() });
        }
        // Each partition may hold all of the last ones, so as many are read of each, and the oldest passed over.
        let surplus =
            strands.iter().map(|strand| strand.end - strand.next).sum::<i64>() - i64::from(self.lines);
        for _ in 0..surplus {
            oldest(&logs, tenant, &mut strands).await?;
        }
        until_signal(async {
            let mut all = vec![];
            loop {
                while let Some((partition, record)) = oldest(&logs, tenant, &mut strands).await? {
                    let (view, line) = describe(partition, &record);
                    match context.terminal.json && !self.follow {
                        true => all.push(view),
                        false => context.terminal.show(&view, &line)?,
                    }
                }
                if !self.follow {
                    return context.terminal.show(&all, "");
                }
                tokio::time::sleep(POLL).await;
                let extents = logs.extents(tenant, strands.iter().map(|strand| strand.id)).await?;
                for strand in &mut strands {
                    strand.end = extents.get(&strand.id).ok_or_else(|| no("the stream was removed"))?.end;
                }
            }
        })
        .await
    }
}

/// Takes the oldest record that any of them has left.
async fn oldest(
    logs: &StreamStore,
    tenant: TenantId,
    strands: &mut [Strand],
) -> anyhow::Result<Option<(PartitionId, Record)>> {
    for strand in &mut *strands {
        while strand.ahead.is_empty() && strand.next < strand.end {
            let records = PAGE_RECORDS.min((strand.end - strand.next) as usize);
            let size = PageSize { records, bytes: PAGE_BYTES, budget: Budget::new(usize::MAX) };
            match logs.read((tenant, strand.id), Start::Offset(strand.next), &size, |_| true).await {
                Ok(page) => (strand.next, strand.ahead) = (page.span.end, page.records.into()),
                Err(BrokerError::OffsetGone(earliest)) => {
                    terminal::remark(&format!(
                        "{} records were deleted before they were read",
                        earliest - strand.next
                    ));
                    strand.next = earliest;
                }
                Err(fault) => return Err(fault.into()),
            }
        }
    }
    let filled = strands.iter_mut().filter(|strand| !strand.ahead.is_empty());
    let first = filled.min_by_key(|strand| (strand.ahead.front().map(|record| record.time), strand.id));
    Ok(first.and_then(|strand| Some((strand.id, strand.ahead.pop_front()?))))
}

fn describe(partition: PartitionId, record: &Record) -> (Value, String) {
    let (entry, partition) = (entry_of(record, true, Bytes::clone), partition.number());
    let (time, device) = (entry.time.as_deref().unwrap_or("-"), entry.device.as_deref().unwrap_or("-"));
    let line = format!("{time} {partition}:{} {device} {}", record.number, records::line(&entry));
    (records::view(&entry, Some(partition), None), line)
}
