//! What the servers of the cluster run, and what follows from that. No I/O.

use std::{
    collections::HashMap,
    fmt,
    time::{Duration, Instant},
};

use crate::{
    config::ServerAddress,
    format::{Compat, OffsetWidth, Release},
};

/// A volume server that the master no longer lists may only be restarting, and will then read what we wrote.
pub(super) const REMEMBERED_FOR: Duration = Duration::from_secs(24 * 3600);
/// A master with 4-byte offsets refuses to start with a higher `-volumeSizeLimitMB`.
const MAX_FOUR_BYTE_LIMIT: u64 = 30 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GoBuild {
    pub(crate) release: Release,
    /// `None` if only gRPC reflection has answered. The release is then the oldest that it may be.
    pub(crate) width: Option<OffsetWidth>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Program {
    Go(GoBuild),
    /// It reads every layout and both widths, and so asks nothing of us.
    Ours,
    Silent,
}

impl Program {
    /// From text that holds a version, such as `30GB 4.18 6213daf`.
    pub(super) fn named(text: &str) -> Option<Self> {
        if text.contains("seaweed-volume") {
            return Some(Self::Ours);
        }
        let words: Vec<_> = text.split_whitespace().collect();
        words.windows(2).find_map(|words| {
            let width = OffsetWidth::ALL.into_iter().find(|width| width.build_name() == words[0])?;
            let number = words[1].split(|c: char| !c.is_ascii_digit() && c != '.').next()?;
            Some(Self::Go(GoBuild { release: number.parse().ok()?, width: Some(width) }))
        })
    }
}

impl fmt::Display for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Go(GoBuild { release, width: Some(width) }) => {
                write!(f, "runs Go {release} with {width} offsets")
            }
            Self::Go(GoBuild { release, width: None }) => write!(f, "knows the fields of Go {release}"),
            Self::Ours => f.write_str("runs seaweed-volume"),
            Self::Silent => f.write_str("does not say what it runs"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Role {
    Master,
    VolumeServer,
}

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub(crate) role: Role,
    pub(crate) address: ServerAddress,
    pub(crate) program: Program,
    /// Whether the last survey still found it.
    pub(crate) is_present: bool,
    seen_at: Instant,
}

impl Member {
    pub(crate) fn go(&self) -> Option<GoBuild> {
        if let Program::Go(build) = self.program { Some(build) } else { None }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let role = if self.role == Role::Master { "master" } else { "volume server" };
        let away = if self.is_present { "" } else { ", which is away and may return," };
        write!(f, "{role} {}{away} {}", self.address, self.program)
    }
}

/// The answers to one round of questions.
#[derive(Default)]
pub(super) struct Survey {
    pub(super) masters: Vec<(ServerAddress, Program)>,
    pub(super) peers: Vec<(ServerAddress, Program)>,
    /// `None` if no master listed the peers.
    pub(super) listing_took: Option<Duration>,
    pub(super) size_limit: Option<u64>,
}

#[derive(Default)]
pub(super) struct Roster {
    /// Masters first, and then by address.
    pub(super) members: Vec<Member>,
    pub(super) has_list: bool,
    listing_took: Duration,
    size_limit: Option<u64>,
}

/// What to write for, with the reasons in words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Choice {
    pub(crate) compat: Compat,
    pub(crate) reason: String,
    /// For what only the masters read.
    pub(crate) masters: Compat,
    /// For new volumes, unless the flag or the volumes that are here decide.
    pub(crate) width: OffsetWidth,
    pub(crate) width_reason: String,
    pub(crate) width_is_guess: bool,
}

impl Choice {
    /// For when a volume is given this width.
    pub(crate) fn warn_of_guess(&self) {
        if self.width_is_guess {
            tracing::warn!(
                "{} offsets are a guess, since no Go program tells its build: set -offsetBytes",
                self.width
            );
        }
    }
}

impl Roster {
    pub(super) fn update(&mut self, survey: Survey, now: Instant) {
        // An outage of the masters says nothing about anybody.
        if survey.masters.is_empty() {
            return;
        }
        let key = |member: &Member| (member.role, member.address.clone());
        let mut earlier: HashMap<_, _> =
            self.members.drain(..).map(|member| (key(&member), member)).collect();
        for (role, answers) in [(Role::Master, survey.masters), (Role::VolumeServer, survey.peers)] {
            for (address, program) in answers {
                let last = earlier.remove(&(role, address.clone())).filter(|_| program == Program::Silent);
                let program = last.map_or(program, |last| last.program);
                self.members.push(Member { role, address, program, is_present: true, seen_at: now });
            }
        }
        for member in earlier.into_values() {
            if survey.listing_took.is_none() {
                self.members.push(member);
            } else if member.go().is_some() && now.duration_since(member.seen_at) < REMEMBERED_FOR {
                self.members.push(Member { is_present: false, ..member });
            }
        }
        self.members.sort_by_cached_key(|member| (member.role, member.address.http()));
        self.has_list |= survey.listing_took.is_some();
        self.listing_took = survey.listing_took.unwrap_or(self.listing_took);
        self.size_limit = survey.size_limit;
    }

    /// All servers together make one survey in two seconds, and take half a percent of the master's time.
    pub(super) fn interval(&self) -> Duration {
        let share = Duration::from_secs(2).max(self.listing_took * 200);
        let servers = u32::try_from(self.members.len()).unwrap_or(u32::MAX);
        share.saturating_mul(servers).clamp(Duration::from_secs(5), Duration::from_secs(3600))
    }

    pub(super) fn choose(&self, forced: Option<Release>) -> Choice {
        let (compat, reason) = match forced {
            Some(release) => (Compat::of(release), "-compatVersion says so".to_owned()),
            None => self.oldest(),
        };
        let known = self.width();
        let width_is_guess = known.is_none();
        let guess = || (OffsetWidth::Four, "no Go program has told its build, and most have 4".to_owned());
        let (width, width_reason) = known.unwrap_or_else(guess);
        let masters = self.members.iter().filter(|member| member.role == Role::Master && member.is_present);
        let masters = masters.map(|master| master.go().map(|go| go.release)).min().flatten();
        let masters = masters.map_or(Compat::default(), Compat::of);
        Choice { compat, reason, masters, width, width_reason, width_is_guess }
    }

    fn oldest(&self) -> (Compat, String) {
        let releases = self.members.iter().filter_map(|member| Some((member.go()?.release, member)));
        let oldest = releases.min_by_key(|&(release, member)| (release, !member.is_present));
        let doubt = match self.members.iter().find(|member| member.program == Program::Silent) {
            Some(silent) => Some(silent.to_string()),
            None if self.members.is_empty() => Some("no master has answered".to_owned()),
            None => (!self.has_list).then(|| "no master has listed the volume servers".to_owned()),
        };
        match oldest {
            // Doubt must not make us bolder than what is known does.
            Some((release, member)) if doubt.is_none() || release <= Release::BASELINE => {
                (Compat::of(release), member.to_string())
            }
            _ => (Compat::default(), doubt.unwrap_or_default()),
        }
    }

    /// Volume servers outrank masters, since it is they that stop at a volume of the other width.
    fn width(&self) -> Option<(OffsetWidth, String)> {
        let most_of = |role| {
            let with = |width| -> Vec<_> {
                let has_width = |member: &&Member| member.go().is_some_and(|go| go.width == Some(width));
                self.members.iter().filter(|member| member.role == role).filter(has_width).collect()
            };
            let [four, five] = OffsetWidth::ALL.map(|width| (width, with(width)));
            let (width, members) = if five.1.len() > four.1.len() { five } else { four };
            Some((width, members.first()?.to_string()))
        };
        most_of(Role::VolumeServer).or_else(|| most_of(Role::Master)).or_else(|| {
            let reason = "the master's volume size limit is beyond what 4 bytes allow";
            (self.size_limit? > MAX_FOUR_BYTE_LIMIT).then(|| (OffsetWidth::Five, reason.to_owned()))
        })
    }
}
