//! Figures, their medians, the Markdown table and the chart.

use std::fmt;

use crate::rows::Row;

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
pub struct Table {
    lines: Vec<[String; 5]>,
    /// For each row, its name and its lead in CPU time, or else in its first figure.
    bars: Vec<(&'static str, f64)>,
}

impl Table {
    /// Adds a line for each figure. `go` and `ours` hold the figures of each run.
    pub fn add(&mut self, row: &Row, go: &[Vec<Figure>], ours: &[Vec<Figure>]) {
        let charted = ours[0].iter().position(|figure| figure.measure.contains("CPU")).unwrap_or(0);
        for (index, figure) in ours[0].iter().enumerate() {
            let (go, ours) = (median(go, index), median(ours, index));
            let lead =
                go.zip(ours).map(|(go, ours)| if figure.more_is_better { ours / go } else { go / ours });
            self.bars.extend(lead.filter(|_| index == charted).map(|lead| (row.name, lead)));
            let [go, ours, lead] = [go, ours, lead].map(|value| value.map(number).unwrap_or_default());
            self.lines.push([
                if index == 0 { row.work } else { "" }.into(),
                figure.measure.into(),
                go,
                ours,
                lead,
            ]);
        }
    }

    pub fn chart(&self) -> String {
        const BLOCKS_FOR_GO: f64 = 6.0;
        let bar = |&(name, lead): &(&str, f64)| {
            let blocks = "█".repeat((lead.min(12.0) * BLOCKS_FOR_GO).round() as usize);
            format!("{name:<14} {blocks} {lead:.1}\n")
        };
        [("Go", 1.0)].iter().chain(&self.bars).map(bar).collect()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = ["Work", "Measure", "Go", "Ours", "Lead"].map(String::from);
        let width = |column: usize| self.lines.iter().map(|line| line[column].len()).fold(7, usize::max);
        let [a, b, c, d, e] = [0, 1, 2, 3, 4].map(width);
        let right = |width: usize| "-".repeat(width - 1) + ":";
        let rule = ["-".repeat(a), "-".repeat(b), right(c), right(d), right(e)];
        for [work, measure, go, ours, lead] in [&head, &rule].into_iter().chain(&self.lines) {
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
