//! Figures, their medians, and the Markdown table.

use std::fmt;

/// One measured number.
pub struct Figure {
    measure: &'static str,
    value: f64,
    more_is_better: bool,
}

impl Figure {
    /// More is better.
    pub fn rate(measure: &'static str, value: f64) -> Self {
        Self { measure, value, more_is_better: true }
    }

    /// Less is better.
    pub fn cost(measure: &'static str, value: f64) -> Self {
        Self { measure, value, more_is_better: false }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.measure, number(self.value))
    }
}

#[derive(Default)]
pub struct Table(Vec<[String; 5]>);

impl Table {
    /// Adds a line for each figure. `go` and `ours` hold the figures of each run.
    pub fn add(&mut self, work: &str, go: &[Vec<Figure>], ours: &[Vec<Figure>]) {
        for (index, figure) in ours[0].iter().enumerate() {
            let (go, ours) = (median(go, index), median(ours, index));
            let lead =
                go.zip(ours).map(|(go, ours)| if figure.more_is_better { ours / go } else { go / ours });
            let [go, ours, lead] = [go, ours, lead].map(|value| value.map(number).unwrap_or_default());
            self.0.push([if index == 0 { work } else { "" }.into(), figure.measure.into(), go, ours, lead]);
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = ["Work", "Measure", "Go", "Ours", "Lead"].map(String::from);
        let width = |column: usize| self.0.iter().map(|line| line[column].len()).fold(7, usize::max);
        let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(width);
        let right = |width: usize| "-".repeat(width - 1) + ":";
        let rule = ["-".repeat(a), "-".repeat(b), right(c), right(d), right(e)];
        for [work, measure, go, ours, lead] in [&head, &rule].into_iter().chain(&self.0) {
            writeln!(f, "| {work:a$} | {measure:b$} | {go:>c$} | {ours:>d$} | {lead:>e$} |")?;
        }
        Ok(())
    }
}

fn median(runs: &[Vec<Figure>], index: usize) -> Option<f64> {
    let mut values: Vec<_> = runs.iter().filter_map(|figures| Some(figures.get(index)?.value)).collect();
    values.sort_by(f64::total_cmp);
    let upper = values.get(values.len() / 2)?;
    Some(upper.midpoint(values[(values.len() - 1) / 2]))
}

fn number(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}
