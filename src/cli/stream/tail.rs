//! `coapost stream tail`: prints what `admin::tail` reads.

use std::time::Duration;

use clap::Args;

use crate::{
    admin::tail::{Tail, TailEvent, TailRequest},
    cli::{
        client::until_signal,
        context::Context,
        records,
        terminal::{self, Terminal},
    },
    model::record::WireRecord,
};

/// How often `--follow` looks for new records.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct TailArgs {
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

pub async fn run(context: &Context, args: TailArgs) -> anyhow::Result<()> {
    let request = TailRequest { stream: args.name, records: args.lines, partition: args.partition };
    let tail = Tail::open(&context.operator().await?, &args.tenant, request).await?;
    until_signal(print(&context.terminal, tail, args.follow)).await
}

/// With `--json`, the output is one array, or with `--follow` one object on each line, since that never ends.
async fn print(terminal: &Terminal, mut tail: Tail, follow: bool) -> anyhow::Result<()> {
    let mut array = Vec::new();
    loop {
        match tail.next().await? {
            Some(TailEvent::Record { partition, record }) => {
                let json = records::view(&record, Some(partition), None);
                if terminal.json && !follow {
                    array.push(json);
                } else {
                    terminal.show(&json, &describe(partition, &record))?;
                }
            }
            Some(TailEvent::Gap(deleted)) => {
                terminal::remark(&format!("{deleted} records were deleted before they were read"));
            }
            None if follow => {
                tokio::time::sleep(POLL_INTERVAL).await;
                tail.refresh().await?;
            }
            None => return terminal.show(&array, ""),
        }
    }
}

fn describe(partition: u16, record: &WireRecord) -> String {
    let time = record.time.as_deref().unwrap_or("-");
    let device = record.device.as_deref().unwrap_or("-");
    let offset = terminal::optional_cell(record.offset);
    format!("{time} {partition}:{offset} {device} {}", records::line(record))
}
