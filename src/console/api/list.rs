//! Searching, sorting and paging the rows of any table: `?q=WORDS&sort=[-]FIELD&offset=N&limit=N`.

use std::cmp::Ordering;

use serde_json::{Value, json};

use super::{Call, Reply};

/// The answer, with the rows under `name`.
pub(super) fn page(call: &Call<'_>, name: &str, rows: &[Value]) -> Reply {
    let parameter = |name| call.request.parameter(name).unwrap_or_default();
    let matching = select(rows, parameter("q"), parameter("sort"));
    let (offset, limit) =
        (call.optional("offset")?.unwrap_or(0), call.optional("limit")?.unwrap_or(usize::MAX));
    let shown: Vec<_> = matching.iter().skip(offset).take(limit).collect();
    Ok(json!({"total": rows.len(), "matching": matching.len(), name: shown}))
}

/// The rows that have each of `words` in some text. Those without the field to sort by come last.
fn select<'a>(rows: &'a [Value], words: &str, sort: &str) -> Vec<&'a Value> {
    let words = words.to_lowercase();
    let mut rows: Vec<&Value> =
        rows.iter().filter(|row| words.split_whitespace().all(|word| has(row, word))).collect();
    let (field, is_descending) = sort.strip_prefix('-').map_or((sort, false), |field| (field, true));
    rows.sort_by(|one, other| {
        let (one, other) = (&one[field], &other[field]);
        let order = if is_descending { compare(other, one) } else { compare(one, other) };
        one.is_null().cmp(&other.is_null()).then(order)
    });
    rows
}

fn has(value: &Value, word: &str) -> bool {
    match value {
        Value::String(text) => text.to_lowercase().contains(word),
        Value::Array(items) => items.iter().any(|item| has(item, word)),
        Value::Object(fields) => fields.values().any(|field| has(field, word)),
        _ => false,
    }
}

fn compare(one: &Value, other: &Value) -> Ordering {
    let number = |value: &Value| value.as_f64().unwrap_or_default();
    number(one).total_cmp(&number(other)).then_with(|| one.as_str().cmp(&other.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_found_by_every_word_and_sorted_with_the_unknown_last() {
        let rows = [
            json!({"name": "Van", "load": null, "link": {"via": "quic"}}),
            json!({"name": "truck", "load": 10, "link": {"via": "quic"}}),
            json!({"name": "rig", "load": 9.5, "link": {"via": "tls"}}),
        ];
        let names = |words, sort| {
            select(&rows, words, sort).iter().map(|row| &row["name"]).cloned().collect::<Vec<_>>()
        };
        assert_eq!(names("QUIC va", ""), ["Van"]);
        assert_eq!(names("", "load"), ["rig", "truck", "Van"]);
        assert_eq!(names("", "-load"), ["truck", "rig", "Van"]);
    }
}
