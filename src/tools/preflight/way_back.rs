//! Whether Go could take the directories back, and its servers read what this one gives them.

use super::{
    cluster::Cluster,
    findings::{Findings, Level, Subject},
    volumes::Holdings,
};
use crate::{cluster::Member, config::Settings, format::OffsetWidth, node::CompatReport, store::usual_width};

pub(super) fn check(settings: &Settings, cluster: &Cluster, holdings: &Holdings, findings: &mut Findings) {
    let Cluster { choice, members, live, .. } = cluster;
    let counted =
        holdings.widths.iter().filter(|(id, _)| choice.width_is_guess || !holdings.empty.contains(id));
    let widths: Vec<_> = counted.map(|&(_, width)| width).collect();
    let local = usual_width(settings.store.offset_bytes, &widths);
    let report = CompatReport::new(choice, members, local, &holdings.contiguous);
    findings.add(
        Level::Ok,
        Subject::Cluster,
        format_args!("the server will write for {}", report.release_in_words()),
    );
    findings.add(
        Level::Ok,
        Subject::Cluster,
        format_args!("new volumes will get {}", report.width_in_words()),
    );

    let mut object = |message: String| findings.add(Level::NoWayBack, Subject::WayBack, message);
    report.warnings.into_iter().for_each(&mut object);
    let with = |width| holdings.widths.iter().find(|&&(_, other)| other == width).map(|&(id, _)| id);
    let convert = "`seaweed-volume fix -offsetBytes` converts them";
    match OffsetWidth::ALL.map(with) {
        [Some(four), Some(five)] => object(format!(
            "volume {four} has 4-byte offsets and volume {five} has 5-byte offsets, and no Go build takes both; {convert}"
        )),
        _ if holdings.widths.first().is_some_and(|&(_, width)| width != report.width) => {
            object(format!(
                "{} would put {} volumes among {} ones, and no Go build takes both",
                if local.is_some() { "-offsetBytes" } else { "the cluster's build" },
                report.width,
                holdings.widths[0].1
            ));
        }
        _ => {}
    }
    // Once that server has been replaced, nothing in the cluster tells of its release.
    let as_old = |release| members.iter().filter_map(Member::go).filter(|go| go.release <= release).count();
    if let Some(live) =
        live.filter(|live| settings.cluster.compat_version.is_none() && as_old(live.release) == 1)
    {
        object(format!(
            "this is the cluster's last Go {0}; to be able to go back to it, add -compatVersion={0}",
            live.release
        ));
    }

    if !findings.objects_to(Subject::WayBack) {
        let release = live.map(|go| go.release).or(choice.compat.oldest());
        let go = release.map_or("Go".to_owned(), |release| format!("Go {release}"));
        let message = format!("{go}, built for {} offsets, can take these directories back", report.width);
        findings.add(Level::Ok, Subject::WayBack, message);
    }
}
