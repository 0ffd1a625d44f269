use std::sync::{Arc, OnceLock};

use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, TextEncoder};

use super::troubles::Troubles;

/// One node's counters and histograms. Each part registers its own, once.
///
/// Names and labels are literals, so a failure to register is a bug that any start of a node finds.
#[derive(Clone, Default)]
pub struct Metrics(Registry, Arc<OnceLock<Arc<Troubles>>>);

impl Metrics {
    /// The one record of troubles that all of a node's parts share.
    pub fn troubles(&self) -> Arc<Troubles> {
        let totals =
            || self.counters("gmlc_troubles_total", "What was refused, dropped or could not be given.", &["kind"]);
        Arc::clone(self.1.get_or_init(|| Arc::new(Troubles::new(&totals()))))
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.register(IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.register(IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn histograms(&self, name: &str, help: &str, labels: &[&str], buckets: &[f64]) -> HistogramVec {
        self.register(HistogramVec::new(HistogramOpts::new(name, help).buckets(buckets.to_vec()), labels))
    }

    /// For latencies from a memory lookup to the ALI's 30 s timer.
    pub fn timings(&self, name: &str, help: &str, labels: &[&str]) -> HistogramVec {
        self.histograms(name, help, labels, &[0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 8.0, 15.0, 30.0])
    }

    /// Sets one gauge of a registry that is made afresh for each scrape, where no stale label can linger.
    pub fn gauges<const N: usize, V: AsRef<str> + std::fmt::Debug>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl IntoIterator<Item = ([V; N], f64)>,
    ) {
        let gauges = self.register(prometheus::GaugeVec::new(Opts::new(name, help), &labels));
        for (labels, value) in values {
            gauges.with_label_values(&labels).set(value);
        }
    }

    pub fn gauge(&self, name: &str, help: &str, value: f64) {
        self.gauges::<0, &str>(name, help, [], [([], value)]);
    }

    pub fn text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.0.gather()).unwrap_or_default()
    }

    fn register<C: Collector + Clone + 'static>(&self, collector: prometheus::Result<C>) -> C {
        let collector = collector.expect("a valid metric name");
        self.0.register(Box::new(collector.clone())).expect("a metric registered once");
        collector
    }
}

/// Makes a series for each combination of these values of the labels. One that is born at 1 shows no increase, so its first
/// event would raise no alert and draw no line.
pub fn start_at_zero(counters: &IntCounterVec, values: &[&[&str]]) {
    let mut combinations = vec![Vec::new()];
    for values in values {
        let longer = |start: &Vec<_>| Vec::from_iter(values.iter().map(|&value| [&start[..], &[value]].concat()));
        combinations = combinations.iter().flat_map(longer).collect();
    }
    for labels in combinations {
        counters.with_label_values::<&str>(&labels);
    }
}
