//! What the log, `/status`, the status page and `preflight` say about the cluster's releases.

use crate::{
    cluster::{Choice, GoBuild, Member, Role},
    format::{Compat, Feature, OffsetWidth, VolumeId},
};

/// How many volumes a warning names.
const EXAMPLES: usize = 10;

/// What was chosen and why.
pub(crate) struct CompatReport {
    pub(crate) compat: Compat,
    pub(crate) reason: String,
    pub(crate) width: OffsetWidth,
    pub(crate) width_reason: String,
    pub(crate) warnings: Vec<String>,
}

impl CompatReport {
    /// `local` is the width that the flag or the server's own volumes call for. `contiguous` are its EC volumes
    /// that a release which knows only rows would misread.
    pub(crate) fn new(
        choice: &Choice,
        members: &[Member],
        local: Option<(OffsetWidth, &str)>,
        contiguous: &[VolumeId],
    ) -> Self {
        let (width, width_reason) = local.unwrap_or((choice.width, &choice.width_reason));
        let go = || members.iter().filter_map(|member| Some((member, member.go()?)));
        let mut warnings = Vec::new();
        if local.is_none() && choice.width_is_guess && !members.is_empty() {
            warnings
                .push(format!("{width} offsets are a guess; set -offsetBytes to the width of your Go build"));
        }
        let mut peers = go().filter(|(member, _)| member.role == Role::VolumeServer);
        if let Some((peer, _)) = peers.find(|(_, go)| go.width.is_some_and(|theirs| theirs != width)) {
            warnings.push(format!(
                "volumes here get {width} offsets, but {peer}, and exits if it is given one of them; \
                 `seaweed-volume fix -offsetBytes` converts them"
            ));
        }
        let oldest = go().min_by_key(|(_, go)| go.release);
        let older_than = |release| oldest.filter(|(_, go)| go.release < release);
        let is_certain = |(_, go): &(_, GoBuild)| go.width.is_some();
        if let Some((member, _)) = choice.compat.oldest().and_then(older_than).filter(is_certain) {
            warnings.push(format!("-compatVersion is too new: {member}"));
        }
        let since = Feature::ContiguousShards.since();
        let reader = older_than(since).map(|(member, _)| member.to_string());
        let forced = choice.compat.oldest().filter(|&release| release < since);
        let reader = reader.or(forced.map(|release| format!("-compatVersion is {release}")));
        if let Some(reader) = reader.filter(|_| !contiguous.is_empty()) {
            let ids: Vec<_> = contiguous.iter().take(EXAMPLES).map(ToString::to_string).collect();
            let more = if contiguous.len() > EXAMPLES {
                format!(" ({} in all)", contiguous.len())
            } else {
                String::new()
            };
            warnings.push(format!(
                "the shards of EC volumes {}{more} have the contiguous layout, but {reader}. Go before {since} \
                 misreads them, and its ec.decode destroys them. Switch every server that has one of their shards \
                 to seaweed-volume, or to Go {since} or later, and then run ec.decode and ec.encode",
                ids.join(", ")
            ));
        }
        let (compat, reason) = (choice.compat, choice.reason.clone());
        Self { compat, reason, width, width_reason: width_reason.to_owned(), warnings }
    }

    /// Of the shards that an encode makes now.
    pub(crate) fn shard_layout(&self) -> &'static str {
        if self.compat.allows(Feature::ContiguousShards) { "contiguous" } else { "rows" }
    }

    pub(crate) fn release_in_words(&self) -> String {
        let release =
            self.compat.oldest().map_or("any Go release".to_owned(), |oldest| format!("Go {oldest}"));
        format!("{release} (EC layout: {}), because {}", self.shard_layout(), self.reason)
    }

    pub(crate) fn width_in_words(&self) -> String {
        format!("{} offsets, because {}", self.width, self.width_reason)
    }
}
