//! Which rows a run measures.

use crate::Result;
use crate::endpoint::Transport;
use crate::options::Options;
use crate::plan::{Case, Kind, Variant, WORKLOADS};
use crate::recorder::Aspect;
use crate::server::placeholder;
use crate::subject::Subject;

/// The rows that `options` ask for, with those that are compared next to each other.
pub fn cases(options: &Options) -> Result<Vec<Case>> {
    let mut cases = Vec::new();
    let logs: &'static [_] = options.log.clone().leak();
    for workload in &WORKLOADS {
        for variant in [Variant::DEFAULT].iter().chain(workload.variants).flat_map(|each| each.expand()) {
            for transport in Transport::ALL {
                for log in [None].into_iter().chain(logs.iter().map(|log| Some(log.as_path()))) {
                    cases.extend(Subject::ALL.map(|subject| Case {
                        workload,
                        subject,
                        transport,
                        variant,
                        log,
                    }));
                }
            }
        }
    }
    cases.retain(|case| is_useful(case, options) && is_chosen(case, options));
    if cases.is_empty() { Err("no row fits all these selectors; leave one out".into()) } else { Ok(cases) }
}

/// Whether the row is worth its time.
fn is_useful(case: &Case, options: &Options) -> bool {
    use {Subject::*, Transport::*};
    let Case { workload, subject, transport, variant, log } = *case;
    let fits_workload = match workload.kind {
        Kind::Record(aspect) => {
            subject == Canhub && transport == Quic && (log.is_none() || aspect == Aspect::Size)
        }
        Kind::Link(_) => subject == Canhub && transport == Quic,
        _ if log.is_some() => false,
        Kind::AtBus(_) => subject == Canhub && transport == Quic,
        Kind::Restart { .. } => subject == Canhub && matches!(transport, Tls | Quic),
        Kind::Synthetic(_) if workload.is_huge() => subject == Canhub && matches!(transport, Tls | Quic),
        // A workload without goals is a yardstick for canhub.
        Kind::Synthetic(_) if workload.goals.is_empty() => subject == Canhub && transport != Tls,
        Kind::Synthetic(shape) if subject == MosquittoNagle => shape.paced.is_none(),
        Kind::Synthetic(_) => subject != Python,
        Kind::Hpfeeds(_) | Kind::Convert => matches!(subject, Canhub | Python) && transport == Tcp,
        Kind::Replay { .. } => matches!(subject, Canhub | Other | Deployed),
        Kind::Rest => matches!(subject, Canhub | Other | Nats | Mosquitto) && transport == Tcp,
    };
    let fits_variant = variant == Variant::DEFAULT
        || subject == Canhub
            && (transport == Tcp || transport == Quic && variant.connection_threads.is_none());
    fits_workload && fits_variant && speaks(subject, transport, options)
}

fn is_chosen(case: &Case, options: &Options) -> bool {
    let is_deployed = case.subject == Subject::Deployed;
    let is_usual =
        case.transport != Transport::Unix || is_deployed || matches!(case.workload.kind, Kind::Replay { .. });
    options.has_chosen(case.workload)
        && options.subjects.allows(case.subject.name(), is_deployed || options.connect.is_empty())
        && options.transports.allows(case.transport.name(), is_usual)
        && options.wants(case.variant)
}

fn speaks(subject: Subject, transport: Transport, options: &Options) -> bool {
    match subject {
        Subject::Canhub => true,
        Subject::Relay => matches!(transport, Transport::Tcp | Transport::Quic),
        Subject::Other => {
            options.hub_command.as_ref().is_some_and(|line| line.contains(&placeholder(transport)))
        }
        Subject::Deployed => options.connect.iter().any(|endpoint| endpoint.transport == transport),
        Subject::Nats | Subject::Mosquitto | Subject::MosquittoNagle | Subject::Python => {
            transport == Transport::Tcp
        }
    }
}
