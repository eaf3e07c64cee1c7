//! The filters of bridges and groups, which unlike a channel's can be inverted.

use super::control::WireFilter;
use crate::can::{ERROR_FLAG, Filter};

/// SocketCAN's CAN_INV_FILTER, in the id of a rule's filter. It is also the error flag, so it means "inverted" only
/// where the mask leaves it out. A hub without `capability::LOOKUP` does not know it.
const INVERTED: u32 = ERROR_FLAG;

/// No rule is asked about an error frame, so a mask that tests for one can do without.
fn rule_field(filter: &Filter) -> WireFilter {
    let (id, mask) = match (filter.is_inverted(), filter.id(), filter.mask()) {
        (true, id, mask) if id & mask & ERROR_FLAG != 0 => (0, 0),
        (true, id, mask) => (id | INVERTED, mask & !INVERTED),
        (false, id, mask) => (id & (mask | !INVERTED), mask),
    };
    WireFilter { id: id.into(), mask: mask.into() }
}

fn rule_filter(field: &WireFilter) -> Filter {
    match (field.id.get(), field.mask.get()) {
        (id, mask) if id & !mask & INVERTED != 0 => Filter::new(id & !INVERTED, mask).inverted(),
        (id, mask) => Filter::new(id, mask),
    }
}

/// The first `N` filters, and how many that is.
pub(crate) fn filter_fields<const N: usize>(filters: &[Filter]) -> (u8, [WireFilter; N]) {
    let fields = std::array::from_fn(|index| filters.get(index).map(rule_field).unwrap_or_default());
    (filters.len().min(N) as u8, fields)
}

/// The filters, unless their count is out of range.
pub(crate) fn read_filters(count: u8, fields: &[WireFilter]) -> Option<Vec<Filter>> {
    Some(fields.get(..count.into())?.iter().map(rule_filter).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rules_filter_is_inverted_as_in_socketcan() {
        for (given, words, read) in [
            ("123:7FF", [0x123, 0x7FF], "123:7FF"),
            ("123~7FF", [0x2000_0123, 0x7FF], "123~7FF"),
            ("18FEF100~FFFFFFFF", [0xB8FE_F100, 0xDFFF_FFFF], "18FEF100~DFFFFFFF"),
            ("20000123:7FF", [0x123, 0x7FF], "123:7FF"),
            ("20000000:20000000", [0x2000_0000; 2], "20000000:20000000"),
            ("20000000~20000000", [0, 0], "000:0"),
        ] {
            let field = rule_field(&given.parse().unwrap());
            assert_eq!(
                ([field.id.get(), field.mask.get()], &*rule_filter(&field).to_string()),
                (words, read)
            );
        }
    }
}
