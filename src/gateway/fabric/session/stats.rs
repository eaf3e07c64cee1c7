//! What sessions count.

use crate::gateway::Counters;

macro_rules! stats {
    (counts: $($count:ident),*; drops: $($drop:ident),*) => {
        #[derive(Debug, Default, Clone, Copy)]
        pub(crate) struct Stats {
            $(pub(super) $count: u64,)*
            $(pub(super) $drop: u64,)*
        }

        impl Stats {
            pub(crate) fn plus(self, other: Self) -> Self {
                Self { $($count: self.$count + other.$count,)* $($drop: self.$drop + other.$drop,)* }
            }

            pub(crate) fn report(&self, counters: &mut Counters) {
                $(counters.count(stringify!($count), self.$count);)*
                $(counters.dropped(stringify!($drop), self.$drop);)*
            }
        }
    };
}

stats! {
    counts: lines_in, lines_out, sessions, calls_in, calls_out, not_imported, merged;
    drops: bad_frame, unknown_type, wrong_peer, unsendable, slow_link, session_ended, stale_call, late_reply
}
