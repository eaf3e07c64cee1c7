//! Numbers that were counted elsewhere, in Prometheus's text format.

use std::fmt;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::base::stderr;
use crate::http::{Response, Status};

type Labels = Vec<(&'static str, String)>;

/// The metrics of one scrape. Names are given without `canhub_` and `_total`.
#[derive(Debug)]
pub(super) struct Metrics(Vec<Family>);

#[derive(Debug)]
pub(super) struct Family {
    name: String,
    help: String,
    kind: MetricType,
    samples: Vec<(Labels, u64)>,
    /// Whether the samples are microseconds, to be shown as seconds.
    is_time: bool,
    histogram: Option<Histogram>,
}

#[derive(Debug)]
pub(super) struct Histogram {
    pub sum: f64,
    /// Each upper bound, with the count since the bound before it.
    pub buckets: Vec<(f64, u64)>,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut metrics = Self(Vec::new());
        metrics.gauge("build_info", "Always 1.").add(&[("version", env!("CARGO_PKG_VERSION"))], 1);
        let help = "Log lines that standard error did not take.";
        metrics.counter("log_lines_dropped", help).add(&[], stderr::dropped_lines());
        metrics
    }

    pub(super) fn counter(&mut self, name: &str, help: &str) -> &mut Family {
        self.family(name, help, MetricType::Counter)
    }

    pub(super) fn gauge(&mut self, name: &str, help: &str) -> &mut Family {
        self.family(name, help, MetricType::Gauge)
    }

    pub(super) fn histogram(&mut self, name: &str, help: &str, histogram: Histogram) {
        self.family(name, help, MetricType::Histogram).histogram = Some(histogram);
    }

    /// Asking again gives the same family, since the format wants a family's samples together.
    fn family(&mut self, name: &str, help: &str, kind: MetricType) -> &mut Family {
        let known =
            self.0.iter().position(|known| known.name == name && known.kind.as_str() == kind.as_str());
        let index = known.unwrap_or_else(|| {
            self.0.push(Family {
                name: name.into(),
                help: help.into(),
                kind,
                samples: vec![],
                is_time: false,
                histogram: None,
            });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    pub(super) fn into_response(self) -> Response {
        let (mut registry, mut text) = (Registry::with_prefix("canhub"), String::new());
        registry.register_collector(Box::new(self));
        match prometheus_text::encode(&mut text, &registry) {
            Ok(()) => Response::ok(prometheus_text::CONTENT_TYPE, text),
            Err(_) => {
                Response::text(Status::Unavailable, "a metric cannot be written; please report this bug")
            }
        }
    }
}

impl Family {
    /// For a gauge.
    pub(super) fn add_seconds(&mut self, labels: &[(&'static str, &str)], time: Duration) {
        self.is_time = true;
        self.add(labels, time.as_micros() as u64);
    }

    pub(super) fn add(&mut self, labels: &[(&'static str, &str)], value: u64) {
        self.samples.push((labels.iter().map(|&(key, text)| (key, text.to_owned())).collect(), value));
    }
}

impl Collector for Metrics {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for family in &self.0 {
            let mut out = encoder.encode_descriptor(&family.name, &family.help, None, family.kind)?;
            if let Some(Histogram { sum, buckets }) = &family.histogram {
                let count = buckets.iter().map(|(_, count)| count).sum();
                out.encode_histogram::<NoLabelSet>(*sum, count, buckets, None)?;
            }
            for (labels, value) in &family.samples {
                let mut sample = out.encode_family(labels)?;
                match family.kind {
                    MetricType::Counter => sample.encode_counter::<NoLabelSet, _, u64>(value, None)?,
                    _ if family.is_time => sample.encode_gauge(&(*value as f64 / 1e6))?,
                    _ => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}
