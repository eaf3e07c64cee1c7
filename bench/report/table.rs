//! The table of one workload.

use std::collections::BTreeSet;

use super::verdict::Verdict;
use crate::row::Row;
use crate::sample::Metric;

/// The others' spread is in the JSON.
const SHOWN_WITH_SPREAD: [Metric; 4] = [Metric::P50, Metric::P99, Metric::Rate, Metric::CpuPerFrame];

pub fn workload(rows: &[Row], verdicts: &[Verdict]) -> String {
    let workload = rows[0].case.workload;
    let metrics: BTreeSet<Metric> = rows.iter().flat_map(|row| row.figures().into_keys()).collect();
    let mut lines = vec![String::new(); 1 + rows.len()];
    let labels = [String::new()].into_iter().chain(rows.iter().map(|row| row.case.label()));
    add_column(&mut lines, labels.collect(), |label, width| format!("  {label:width$}"));
    let label_width = lines[0].len();
    for metric in metrics {
        let figures: Vec<_> = rows.iter().map(|row| row.figure_beside(rows, metric)).collect();
        let values =
            figures.iter().map(|figure| figure.as_ref().map_or("-".into(), |each| metric.show(each.value)));
        let values = [metric.heading().to_owned()].into_iter().chain(values);
        add_column(&mut lines, values.collect(), |value, width| format!("  {value:>width$}"));

        let spreads = figures.iter().map(|figure| match figure {
            Some(figure) if figure.rounds.len() > 1 && SHOWN_WITH_SPREAD.contains(&metric) => {
                format!(" ±{:.0}%", 50.0 * (figure.max - figure.min) / figure.value)
            }
            _ => String::new(),
        });
        let spreads = [String::new()].into_iter().chain(spreads);
        add_column(&mut lines, spreads.collect(), |spread, width| format!("{spread:width$}"));
    }
    for (line, row) in lines[1..].iter_mut().zip(rows) {
        if let Some(failure) = &row.failure {
            *line = format!("{}  failed: {failure}", &line[..label_width]);
        }
    }
    lines.extend(
        verdicts.iter().filter(|each| each.workload == workload.name).map(|each| format!("  {each}")),
    );
    let body: String = lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect();
    format!("\n{}: {}\n{body}", workload.name, workload.description)
}

fn add_column(lines: &mut [String], cells: Vec<String>, pad: impl Fn(&str, usize) -> String) {
    let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
    lines.iter_mut().zip(cells).for_each(|(line, cell)| *line += &pad(&cell, width));
}
