//! Writes the Prometheus text format, version 0.0.4.

use std::fmt::{Display, Write};

use super::histogram::{Bounds, Histogram};

/// Writes one family at a time: its header, then its samples.
#[derive(Default)]
pub struct Exposition {
    pub text: String,
    family: &'static str,
}

impl Exposition {
    pub fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "counter", help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family(name, "gauge", help)
    }

    pub fn histograms<'a>(
        &mut self,
        (name, help): (&'static str, &str),
        label: &str,
        bounds: &Bounds,
        histograms: impl IntoIterator<Item = (&'a str, &'a Histogram)>,
    ) {
        self.family(name, "histogram", help);
        for (value, histogram) in histograms {
            let mut total = 0;
            for (bound, count) in bounds.iter().zip(histogram.buckets) {
                total += count;
                self.line("_bucket", &[(label, value), ("le", &(*bound as f64 / 1e6).to_string())], total);
            }
            self.line("_bucket", &[(label, value), ("le", "+Inf")], histogram.count);
            self.line("_sum", &[(label, value)], histogram.seconds);
            self.line("_count", &[(label, value)], histogram.count);
        }
    }

    /// The one sample of a family without labels.
    pub fn value(&mut self, value: impl Display) {
        self.line("", &[], value);
    }

    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    /// Samples that differ in one label.
    pub fn by(&mut self, label: &str, samples: impl IntoIterator<Item = (impl AsRef<str>, impl Display)>) {
        for (name, value) in samples {
            self.line("", &[(label, name.as_ref())], value);
        }
    }

    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        let _ = writeln!(self.text, "# HELP fail2ban_{name} {help}\n# TYPE fail2ban_{name} {kind}");
        self
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels: Vec<_> = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "fail2ban_{}{suffix}{labels} {value}", self.family);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::metrics::histogram::LATENCY;

    #[test]
    fn labels_are_escaped_and_buckets_add_up() {
        let (mut out, mut histogram) = (Exposition::default(), Histogram::default());
        for micros in [25, 26, 9_000_000] {
            histogram.observe(&LATENCY, Duration::from_micros(micros), 2);
        }
        out.histograms(("t_seconds", "Help."), "pattern", &LATENCY, [("a\"\\\n", &histogram)]);
        for (bound, count) in [("0.000025", 2), ("0.00005", 4), ("0.5", 4), ("+Inf", 6)] {
            let line = format!("fail2ban_t_seconds_bucket{{pattern=\"a\\\"\\\\\\n\",le=\"{bound}\"}} {count}\n");
            assert!(out.text.contains(&line), "{line} in {}", out.text);
        }
    }
}
