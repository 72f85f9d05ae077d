//! `tpir plan`.

use serde_json::json;
use tpir_core::{
    plan::{self, Choice, Plan, PlanError, Scheme, Setting},
    query::Shape,
    wire::{CollectionInfo, Limits},
};

use super::{
    failure::{Exit, OrExit},
    holdings::Holdings,
    output, runtime,
    servers::{LookupArgs, Servers},
    table::{Format, Table},
    values,
};

/// Show what a lookup costs under each scheme, and why one wins
///
/// Give a collection, or the numbers of one with --blocks and --size. A plan depends on public
/// numbers alone, never on the key.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tpir plan maps
  tpir plan maps --servers 5 --threshold 2
  tpir plan --servers 3 --threshold 2 --blocks 3 --size 9MiB")]
pub struct Args {
    /// A collection on the listed servers
    #[arg(value_parser = values::collection, required_unless_present = "blocks")]
    #[arg(conflicts_with_all = ["blocks", "size"])]
    collection: Option<String>,

    /// The number of servers [default: as many as are listed]
    #[arg(short = 'n', long = "servers", value_name = "N")]
    count: Option<usize>,

    /// The number of blocks
    #[arg(short = 'm', long, value_name = "M", requires = "size")]
    blocks: Option<usize>,

    /// The size of the longest block, such as 4096 or 9MiB
    #[arg(long, alias = "block-bytes", value_name = "BYTES", value_parser = values::size)]
    size: Option<u64>,

    /// The number of keys to fetch at once
    #[arg(long, value_name = "K", default_value_t = 1)]
    keys: usize,

    #[command(flatten)]
    format: Format,

    #[command(flatten)]
    lookup: LookupArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let servers = match args.collection {
        Some(_) => args.lookup.resolve()?,
        None => args.lookup.resolve_any()?,
    };
    let count = args.count.unwrap_or(servers.list.len());
    if args.count.is_none() && count < 2 {
        return Err(Exit::Usage.because(
            "a lookup needs at least 2 servers: list them with --server, or give their number \
             with --servers",
        ));
    }
    if servers.spare > 0 && servers.threshold.is_none() {
        return Err(Exit::Usage.because("--spare needs an explicit --threshold"));
    }
    let (shape, limits) = match &args.collection {
        Some(name) => runtime::on_this_thread(async {
            let holdings = Holdings::ask(&servers).await?;
            Ok((shape_of(holdings.collection(name)?.1), holdings.limits()))
        })?,
        None => {
            let (blocks, block_bytes) = args.blocks.zip(args.size).unwrap_or_default();
            (
                Shape {
                    blocks,
                    block_bytes,
                },
                Limits::default(),
            )
        }
    };
    let setting = Setting {
        lookups: args.keys,
        limits,
        ..setting(&servers, count, shape)
    };
    let chosen = plan::choose(&setting).or_exit(Exit::Usage)?;
    let plans = plan::compare(&setting);
    Ok(match args.format.json {
        true => print_json(&chosen, &plans),
        false => print_text(&chosen, &plans),
    }?)
}

/// One line on what a lookup in `info` costs, for the end of a write.
pub fn summary(info: &CollectionInfo, servers: &Servers) -> Option<String> {
    let count = servers.list.len().max(2);
    let plan = plan::choose(&setting(servers, count, shape_of(info))).ok()?;
    Some(format!(
        "a lookup from {count} servers with threshold {} sends {} and receives {} (scheme: {})",
        plan.threshold,
        output::size(plan.upload_bytes),
        output::size(plan.answer_bytes),
        plan.scheme,
    ))
}

fn shape_of(info: &CollectionInfo) -> Shape {
    Shape {
        blocks: usize::try_from(info.blocks).unwrap_or(usize::MAX),
        block_bytes: info.block_bytes,
    }
}

fn setting(servers: &Servers, count: usize, shape: Shape) -> Setting {
    Setting {
        servers: count,
        threshold: servers.threshold.unwrap_or(count.saturating_sub(1)),
        spare: servers.spare,
        shape,
        lookups: 1,
        limits: Limits::default(),
        scheme: Choice::Auto,
    }
}

type Plans = [(Scheme, Result<Plan, PlanError>)];

/// Wanted bytes for each byte of answers.
fn rate(plan: &Plan) -> f64 {
    plan.block_bytes as f64 * plan.lookups as f64 / plan.answer_bytes.max(1) as f64
}

fn why(chosen: &Plan, plans: &Plans) -> String {
    let others = plans.iter().flat_map(|(_, plan)| plan);
    let next = others
        .filter(|plan| plan.scheme != chosen.scheme)
        .min_by_key(|plan| plan.total_bytes());
    let Some(next) = next else {
        return format!("{} wins: the others are ruled out", chosen.scheme);
    };
    let reason = match (chosen.scheme, next.scheme) {
        (Scheme::All, _) => "the whole collection is smaller than a private lookup in it",
        (Scheme::Capacity, _) => "with so few blocks its answers are the smallest possible",
        (Scheme::Ramp, Scheme::Capacity) => {
            "the capacity scheme's queries cost more than its answers save"
        }
        _ => "its cost grows slowly with the number of blocks",
    };
    format!(
        "{} wins with {} against {} for \"{}\": {reason}",
        chosen.scheme,
        output::size(chosen.total_bytes()),
        output::size(next.total_bytes()),
        next.scheme
    )
}

fn print_text(chosen: &Plan, plans: &Plans) -> std::io::Result<()> {
    output::line(format!(
        "{} from {} servers with threshold {} and {}, among {} of {}",
        output::count(chosen.lookups as u64, "lookup"),
        chosen.servers,
        chosen.threshold,
        output::count(chosen.spare as u64, "spare"),
        output::count(chosen.blocks as u64, "block"),
        output::size(chosen.block_bytes),
    ))?;
    output::line("")?;
    let mut table = Table::new(&[
        "SCHEME",
        "FIELD",
        ">SEGMENTS",
        ">UPLOAD",
        ">DOWNLOAD",
        ">TOTAL",
        ">RATE",
        ">SCANS",
    ]);
    for plan in plans.iter().flat_map(|(_, plan)| plan) {
        table.row([
            plan.scheme.to_string(),
            format!("GF({})", plan.field.order()),
            output::number(plan.segments as u64),
            output::size(plan.upload_bytes),
            output::size(plan.answer_bytes),
            output::size(plan.total_bytes()),
            format!("{:.3}", rate(plan)),
            output::number(plan.scans),
        ]);
    }
    table.print()?;
    output::line("")?;
    for (scheme, plan) in plans {
        if let Err(reason) = plan {
            output::line(format!("{scheme} is ruled out: {reason}"))?;
        }
    }
    output::line(why(chosen, plans))?;
    let capacity = plan::capacity(chosen.servers, chosen.threshold, chosen.blocks);
    output::line(format!(
        "the capacity, the highest rate possible for one key, is {capacity:.3}"
    ))
}

fn print_json(chosen: &Plan, plans: &Plans) -> std::io::Result<()> {
    let schemes = plans.iter().map(|(scheme, plan)| match plan {
        Ok(plan) => json!(plan),
        Err(reason) => json!({ "scheme": scheme, "ruled_out": reason.to_string() }),
    });
    output::json(&json!({
        "chosen": chosen.scheme,
        "reason": why(chosen, plans),
        "capacity": plan::capacity(chosen.servers, chosen.threshold, chosen.blocks),
        "schemes": schemes.collect::<Vec<_>>(),
    }))
}
