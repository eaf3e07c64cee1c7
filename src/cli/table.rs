//! Rows for people and scripts: aligned columns, or JSON.

use serde_json::{Map, Value};

use super::{Outcome, print};

/// Prints a header and rows, with runs of spaces between columns and `-` for an empty cell.
///
/// As JSON it is one array of objects, whose keys are the headers with `_` for `-`, and an empty cell is null.
pub(super) fn print_table<const N: usize>(
    headers: [&str; N],
    rows: impl IntoIterator<Item = [Value; N]>,
    as_json: bool,
) -> Outcome {
    let rows = rows.into_iter().map(|row| row.map(|cell| if cell == "" { Value::Null } else { cell }));
    if as_json {
        let keys = headers.map(|header| header.replace('-', "_"));
        let object =
            |row: [Value; N]| Value::Object(keys.clone().into_iter().zip(row).collect::<Map<_, _>>());
        return print(&Value::Array(rows.map(object).collect()).to_string());
    }
    let text = |cell: Value| match cell {
        Value::Null => "-".to_owned(),
        // A space within a cell would shift the columns for a script.
        Value::String(text) => text.replace(char::is_whitespace, "_"),
        other => other.to_string(),
    };
    let lines: Vec<[String; N]> =
        std::iter::once(headers.map(str::to_owned)).chain(rows.map(|row| row.map(text))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0)
    });
    lines.iter().try_for_each(|line| {
        let cells: Vec<String> =
            line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        print(cells.join("  ").trim_end())
    })
}
