//! Delay by percentile as an SVG, with a panel for each of a few workloads. Both axes are logarithmic.

use crate::endpoint::Transport;
use crate::plan::Variant;
use crate::row::Row;
use crate::sample::{Delays, Metric};
use crate::subject::Subject;

/// Drawn if they were measured; if none was, the first that has delays.
const PREFERRED: [&str; 2] = ["idle", "fleet"];
const WIDTH: f64 = 820.0;
const PANEL_HEIGHT: f64 = 320.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = 630.0;
const TOP: f64 = 45.0;
const BOTTOM: f64 = 280.0;
/// The axis ends at 99.9%: beyond that a short run has too few frames.
const NINES: f64 = 3.0;
const POINTS: u32 = 120;
const LEGEND_STEP: f64 = 20.0;

type Curve<'a> = (&'a Row, &'a Delays);

pub fn delays(rows: &[Row]) -> String {
    let mut panels: Vec<Vec<Curve<'_>>> = super::by_workload(rows).map(curves).collect();
    panels.retain(|curves| !curves.is_empty());
    let is_preferred = |curves: &Vec<Curve<'_>>| PREFERRED.contains(&curves[0].0.case.workload.name);
    if panels.iter().any(is_preferred) {
        panels.retain(is_preferred);
    } else {
        panels.truncate(1);
    }
    let height = PANEL_HEIGHT * panels.len() as f64;
    let placed = panels.iter().enumerate().map(|(index, curves)| {
        format!("<g transform='translate(0 {})'>\n{}</g>\n", PANEL_HEIGHT * index as f64, panel(curves))
    });
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}' \
         font-family='sans-serif' font-size='12'>\n<title>Delay by percentile</title>\n\
         <rect width='100%' height='100%' fill='white'/>\n{}</svg>\n",
        placed.collect::<String>()
    )
}

fn curves(rows: &[Row]) -> Vec<Curve<'_>> {
    let plain = rows.iter().filter(|row| row.case.variant == Variant::DEFAULT);
    plain.filter_map(|row| Some((row, row.delays.as_ref()?))).collect()
}

/// The power of ten of the delay in nanoseconds, at the percentile that has so many nines.
fn magnitude(delays: &Delays, nines: f64) -> f64 {
    (delays.value_at_quantile(1.0 - 0.1_f64.powf(nines)).max(1000) as f64).log10()
}

fn panel(curves: &[Curve<'_>]) -> String {
    let at = |nines| curves.iter().map(move |(_, delays)| magnitude(delays, nines));
    let low = at(0.0).fold(f64::MAX, f64::min).floor();
    let high = at(NINES).fold(low + 1.0, f64::max).ceil();
    let x = |nines: f64| LEFT + (RIGHT - LEFT) * nines / NINES;
    let y = |magnitude: f64| BOTTOM - (BOTTOM - TOP) * (magnitude - low) / (high - low);

    let workload = curves[0].0.case.workload;
    let title = format!("Delay by percentile, {}: {}", workload.name, workload.description);
    let mut svg = text(LEFT, TOP - 18.0, "font-size='14' font-weight='bold'", &title);
    for power in (low as i32..=high as i32).map(f64::from) {
        svg += &line(&[(LEFT, y(power)), (RIGHT, y(power))], "stroke='#ddd'");
        let label = Metric::P50.show(10_f64.powf(power) / 1e9);
        svg += &text(LEFT - 8.0, y(power) + 4.0, "text-anchor='end'", &label);
    }
    for (nines, label) in [(0.0, "0"), (2_f64.log10(), "50%"), (1.0, "90%"), (2.0, "99%"), (3.0, "99.9%")] {
        svg += &line(&[(x(nines), TOP), (x(nines), BOTTOM)], "stroke='#ddd'");
        svg += &text(x(nines), BOTTOM + 18.0, "text-anchor='middle'", label);
    }
    for (index, (row, delays)) in curves.iter().enumerate() {
        let steps = (0..=POINTS).map(|step| NINES * f64::from(step) / f64::from(POINTS));
        let points: Vec<_> = steps.map(|nines| (x(nines), y(magnitude(delays, nines)))).collect();
        let (style, legend_y) = (style(row), TOP + 6.0 + LEGEND_STEP * index as f64);
        svg += &line(&points, &style);
        svg += &line(&[(RIGHT + 20.0, legend_y), (RIGHT + 56.0, legend_y)], &style);
        svg += &text(RIGHT + 64.0, legend_y + 4.0, "", &row.case.label());
    }
    svg
}

/// A colour for each subject, from a palette that the colour-blind can tell apart, and a dash for each transport.
fn style(row: &Row) -> String {
    let colour = match row.case.subject {
        Subject::Canhub => "#0072b2",
        Subject::Relay => "#777",
        Subject::Other => "#cc79a7",
        Subject::Deployed => "#56b4e9",
        Subject::Nats => "#009e73",
        Subject::Mosquitto => "#d55e00",
        Subject::MosquittoNagle | Subject::Python => "#e69f00",
    };
    let dashes = match row.case.transport {
        Transport::Tcp => "none",
        Transport::Quic => "8 4",
        Transport::Tls => "2 3",
        Transport::Unix => "8 3 2 3",
    };
    format!("stroke='{colour}' stroke-width='2' stroke-dasharray='{dashes}'")
}

fn line(points: &[(f64, f64)], style: &str) -> String {
    let points: Vec<String> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!("<polyline fill='none' {style} points='{}'/>\n", points.join(" "))
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' {style}>{words}</text>\n")
}
