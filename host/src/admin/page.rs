//! Writes metrics in Prometheus's text format.
//!
//! The counts are kept in `route`, which does not depend on the `admin` feature. So only the
//! `prometheus` crate's model and encoder are used, and not its registry.

use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};

type Labels<'a, const N: usize> = [(&'static str, &'a str); N];

#[derive(Default)]
pub(super) struct Page(String);

impl Page {
    pub(super) fn counters<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a, N>, u64)>,
    ) {
        self.family(name, help, MetricType::COUNTER, samples, |metric, value| {
            let mut counter = Counter::default();
            counter.set_value(value as f64);
            metric.set_counter(counter);
        });
    }

    pub(super) fn gauges<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a, N>, f64)>,
    ) {
        self.family(name, help, MetricType::GAUGE, samples, |metric, value| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        });
    }

    pub(super) fn histograms<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a, N>, Histogram)>,
    ) {
        self.family(name, help, MetricType::HISTOGRAM, samples, Metric::set_histogram);
    }

    pub(super) fn into_text(self) -> String {
        self.0
    }

    fn family<'a, T, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        samples: impl IntoIterator<Item = (Labels<'a, N>, T)>,
        set_value: impl Fn(&mut Metric, T),
    ) {
        let metric = |(labels, value): (Labels<N>, T)| {
            let mut metric = Metric::from_label(labels.map(label).into());
            set_value(&mut metric, value);
            metric
        };
        let (name, mut family) = (format!("pointsman_{name}"), MetricFamily::default());
        family.set_name(name.clone());
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(samples.into_iter().map(metric).collect());
        // The encoder refuses a family with no samples. It is listed all the same, so that it can be found.
        if TextEncoder::new().encode_utf8(&[family], &mut self.0).is_err() {
            self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {}\n", format!("{kind:?}").to_lowercase());
        }
    }
}

fn label((name, value): (&str, &str)) -> LabelPair {
    let mut label = LabelPair::default();
    label.set_name(name.to_owned());
    label.set_value(value.to_owned());
    label
}

/// `counts` has one for each upper bound, and one more for the rest.
pub(super) fn histogram(bounds: &[f64], counts: &[u64], sum: f64) -> Histogram {
    let bucket = |(index, &bound): (usize, &f64)| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(counts[..=index].iter().sum());
        bucket
    };
    let mut histogram = Histogram::default();
    histogram.set_bucket(bounds.iter().enumerate().map(bucket).collect());
    histogram.set_sample_count(counts.iter().sum());
    histogram.set_sample_sum(sum);
    histogram
}

#[test]
fn a_page_is_in_the_text_format() {
    let mut page = Page::default();
    page.counters("empty_total", "None yet.", None::<(Labels<1>, u64)>);
    page.gauges("lag", "Lag.", [([("source", "a\"\\\n")], 0.25)]);
    page.histograms("took", "Time.", [([], histogram(&[0.00025, 1.0], &[1, 2, 4], 9.5))]);
    let expected = r#"# HELP pointsman_empty_total None yet.
# TYPE pointsman_empty_total counter
# HELP pointsman_lag Lag.
# TYPE pointsman_lag gauge
pointsman_lag{source="a\"\\\n"} 0.25
# HELP pointsman_took Time.
# TYPE pointsman_took histogram
pointsman_took_bucket{le="0.00025"} 1
pointsman_took_bucket{le="1"} 3
pointsman_took_bucket{le="+Inf"} 7
pointsman_took_sum 9.5
pointsman_took_count 7
"#;
    assert_eq!(page.into_text(), expected);
}
