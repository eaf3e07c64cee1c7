//! The results: a table for the terminal, JSON and a plot.

mod plot;
mod spread;
mod table;
mod units;
mod verdict;

use std::collections::BTreeSet;

use serde_json::{Value, json};
pub use spread::Spread;

use self::verdict::Verdict;
use crate::row::Row;
use crate::trial::Bench;

/// Writes the files, and gives the text to print.
pub fn publish(bench: &Bench, rows: &[Row]) -> String {
    let (conditions, verdicts) = (conditions(bench), verdict::judge(rows));
    let mut text = format!("{conditions}\n");
    for group in by_workload(rows) {
        text += &table::workload(group, &verdicts);
    }
    let met = verdicts.iter().filter(|verdict| verdict.is_met).count();
    let unsteady = verdicts.iter().filter(|verdict| !verdict.is_steady).count();
    text += &format!("\n{met} of {} targets met.\n", verdicts.len());
    text += &format!("{unsteady} verdicts have a ?: their spread is not clear of the target.\n");

    let results = json!({
        "conditions": conditions,
        "units": "seconds, bytes, per second, shares of 1 and counts",
        "rows": rows.iter().map(row_json).collect::<Vec<_>>(),
        "targets": verdicts,
    });
    let files = [
        ("results.json", format!("{results:#}\n")),
        ("delay.svg", plot::delays(rows)),
        ("results.txt", text.clone()),
    ];
    for (name, content) in files {
        let path = bench.options.out.join(name);
        text += &match std::fs::write(&path, content) {
            Ok(()) => format!("Wrote {}\n", path.display()),
            // The table is still worth the minutes that it took.
            Err(error) => format!("Cannot write {}: {error}\n", path.display()),
        };
    }
    text
}

/// The places of the rows that a verdict needs more rounds of.
pub fn unsteady_rows(rows: &[Row]) -> BTreeSet<usize> {
    verdict::judge(rows).iter().filter(|verdict| !verdict.is_steady).flat_map(Verdict::rows).collect()
}

fn by_workload(rows: &[Row]) -> impl Iterator<Item = &[Row]> {
    rows.chunk_by(|one, next| one.case.workload.name == next.case.workload.name)
}

fn conditions(bench: &Bench) -> String {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let cpu_info = read("/proc/cpuinfo");
    let model = cpu_info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let options = &bench.options;
    let parts = [
        Some(format!(
            "{} x {}",
            bench.cpus.all().len(),
            model.map_or(std::env::consts::ARCH, |(_, name)| name)
        )),
        Some(format!("Linux {}", read("/proc/sys/kernel/osrelease").trim())),
        Some(format!(
            "{} to {} rounds of {} s a row",
            options.rounds(),
            options.most_rounds(),
            options.span().as_secs_f64()
        )),
        options.no_packing.then(|| "no packed datagrams".to_owned()),
        (!options.hub_flags.is_empty()).then(|| format!("hub flags {}", options.hub_flags)),
        cfg!(debug_assertions).then(|| "A DEBUG BUILD, WHOSE FIGURES MEAN NOTHING".to_owned()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn row_json(row: &Row) -> Value {
    json!({
        "workload": row.case.workload.name,
        "label": row.case.label(),
        "subject": row.case.subject.name(),
        "transport": row.case.transport.name(),
        "variant": row.case.variant.group(),
        "failure": row.failure,
        "figures": row.figures(),
    })
}
