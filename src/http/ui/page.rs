//! The page's markup. `maud` escapes everything that is not a literal here.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::listing::{Listing, Order, ROWS_PER_PAGE};
use super::model::{Disk, Overview, State, Volume};
use super::units::{bytes, grouped, percent, rate, span};
use crate::config::{SEAWEEDFS_VERSION, VERSION};
use crate::metrics::rates::{self, Rates};

/// The share of garbage at which a master vacuums a volume, unless told otherwise.
const VACUUM_PERCENT: f64 = 30.0;

pub(super) fn render(overview: &Overview, listing: &Listing) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (overview.id) " · SeaweedFS volume server" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    div { p.quiet { "SeaweedFS volume server" } h1 { (overview.id) " " (badge(overview.state)) } }
                    p.quiet { "up " (span(overview.uptime)) " · seaweed-volume " (VERSION) " for SeaweedFS " (SEAWEEDFS_VERSION) }
                }
                main {
                    @for warning in &overview.warnings { section role="alert" { (badge(State::Bad("warning"))) " " (warning) } }
                    (tiles(overview))
                    div.columns {
                        section { h2 { "Disks" } @for disk in &overview.disks { (self::disk(disk)) } }
                        section { h2 { "Server" } (facts(overview)) }
                    }
                    (volumes(listing))
                }
                footer.quiet { a href="/status?pretty=y" { "/status" } " · " a href="/healthz" { "/healthz" } }
            }
        }
    }
}

fn tiles(overview: &Overview) -> Markup {
    let sum = |of: fn(&Volume) -> u64| overview.volumes.iter().map(of).sum::<u64>();
    let (stored, garbage) = (sum(|volume| volume.bytes), sum(|volume| volume.garbage_bytes));
    let slots = overview.disks.iter().map(|disk| disk.max_volumes).sum();
    let tile = |name: &str, value: String, detail: Markup| html! { section { h2 { (name) } p.figure { (value) } (detail) } };
    let note = |text: String| html! { p.quiet { (text) } };
    let traffic = |name, of: fn(&Rates) -> f64| {
        let history: Vec<_> = overview.rates.iter().map(of).collect();
        tile(name, rate(history.last().copied().unwrap_or(0.0)), sparkline(&history))
    };
    html! {
        div.tiles {
            (tile("Volumes", grouped(overview.volumes.len() as u64), note(format!("of {} slots", grouped(slots)))))
            (tile("Stored", bytes(stored), note(format!("{} files", grouped(sum(|volume| volume.files))))))
            (tile("Garbage", bytes(garbage), note(format!("{:.0}% of stored", percent(garbage, stored)))))
            (traffic("Reads a second", |rates| rates.reads))
            (traffic("Writes a second", |rates| rates.writes))
            (traffic("Errors a second", |rates| rates.errors))
        }
    }
}

/// The history fills the width, with the newest sample at the right and the peak at the top.
fn sparkline(history: &[f64]) -> Markup {
    let peak = history.iter().copied().fold(0.0, f64::max);
    let point = |(x, value): (usize, &f64)| format!("{x},{:.1} ", 19.0 - 18.0 * value / peak.max(1.0));
    let caption = format!("peak {} in the last {}", rate(peak), span(rates::INTERVAL * history.len() as u32));
    html! {
        svg.spark viewBox={ "0 0 " (history.len().max(2) - 1) " 20" } preserveAspectRatio="none" role="img" {
            title { (caption) }
            polyline points=(history.iter().enumerate().map(point).collect::<String>()) {}
        }
    }
}

fn disk(disk: &Disk) -> Markup {
    let used = disk.total_bytes.saturating_sub(disk.free_bytes);
    let share = percent(used, disk.total_bytes);
    html! {
        div.disk {
            p.spread {
                span { b { (disk.folder) } @for label in &disk.labels { " " span.tag { (label) } } }
                (badge(disk.state))
            }
            @if disk.total_bytes > 0 {
                (bar(share, share >= 90.0))
                p.spread.quiet {
                    span { (bytes(used)) " of " (bytes(disk.total_bytes)) " used · " (bytes(disk.free_bytes)) " free" }
                    span { (grouped(disk.volumes)) " of " (grouped(disk.max_volumes)) " volumes" }
                }
            }
        }
    }
}

fn facts(overview: &Overview) -> Markup {
    let protections: Vec<_> =
        overview.protections.iter().filter(|(_, on)| *on).map(|(name, _)| *name).collect();
    html! {
        dl {
            dt { "Masters" }
            dd { @for (master, leads) in &overview.masters { div { (master) @if *leads { " " (badge(State::Good("leader"))) } } } }
            @for (name, value) in overview.facts.iter().filter(|(_, value)| !value.is_empty()) { dt { (name) } dd { (value) } }
            dt { "Security" }
            dd { @if protections.is_empty() { "none" } @else { (protections.join(", ")) } }
        }
    }
}

fn volumes(listing: &Listing) -> Markup {
    let heading = |name: &str, order: Order, numeric: bool| {
        let direction =
            (listing.order == order).then(|| if order.ascends() { "ascending" } else { "descending" });
        html! { th.number[numeric] aria-sort=[direction] { a href=(listing.link(order, 1)) { (name) } } }
    };
    html! {
        section #volumes {
            div.spread {
                h2 { "Volumes" }
                form action="#volumes" {
                    input type="search" name="q" value=(listing.filter) placeholder="Id, collection, folder or state" aria-label="Filter";
                    input type="hidden" name="sort" value=(listing.order.name());
                    button { "Filter" }
                }
            }
            @if listing.matching.is_empty() {
                p.empty.quiet { @if listing.filter.is_empty() { "No volumes yet. The master creates them on the first upload." } @else { "No volume matches." } }
            } @else {
                div.scroll { table {
                    thead { tr {
                        (heading("Id", Order::Id, true)) (heading("Collection", Order::Collection, false)) th { "Folder" }
                        (heading("Size", Order::Size, true)) (heading("Files", Order::Files, true))
                        (heading("Garbage", Order::Garbage, true)) th { "Replication" } th { "TTL" }
                        (heading("State", Order::State, false))
                    } }
                    tbody { @for volume in listing.rows() { (row(volume)) } }
                } }
                (pager(listing))
            }
        }
    }
}

fn row(volume: &Volume) -> Markup {
    let garbage = percent(volume.garbage_bytes, volume.bytes);
    html! {
        tr {
            td.number { (volume.id) }
            td.name { (volume.collection) }
            td.name.quiet {
                (volume.folder)
                @if let Some((backend, key)) = &volume.object { " → " span title=(key) { (backend) } }
            }
            td.number { (bytes(volume.bytes)) }
            td.number { (grouped(volume.files)) }
            td.number title=(bytes(volume.garbage_bytes)) { (format!("{garbage:.0}% ")) (bar(garbage, garbage >= VACUUM_PERCENT)) }
            td { (volume.replication) }
            td { (volume.ttl) }
            td { (badge(volume.state)) }
        }
    }
}

fn pager(listing: &Listing) -> Markup {
    let skipped = (listing.page - 1) * ROWS_PER_PAGE;
    let count = |rows: usize| grouped(rows as u64);
    html! {
        nav.spread.quiet {
            span { (count(skipped + 1)) "–" (count(skipped + listing.rows().len())) " of " (count(listing.matching.len())) }
            span {
                @if listing.page > 1 { a rel="prev" href=(listing.link(listing.order, listing.page - 1)) { "← Previous" } }
                @if listing.page < listing.pages() { a rel="next" href=(listing.link(listing.order, listing.page + 1)) { "Next →" } }
            }
        }
    }
}

fn bar(percent: f64, high: bool) -> Markup {
    html! { span.bar.high[high] { span style=(format!("width:{percent:.1}%")) {} } }
}

fn badge(state: State) -> Markup {
    let class = match state {
        State::Good(_) => "badge good",
        State::Notable(_) => "badge notable",
        State::Bad(_) => "badge bad",
    };
    html! { span class=(class) { (state.words()) } }
}
