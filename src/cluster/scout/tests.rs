use std::time::{Duration, Instant};

use super::{
    Choice, GoBuild, Program,
    roster::{REMEMBERED_FOR, Roster, Survey},
};
use crate::format::{OffsetWidth::*, Release};

/// A version that names no program stands for a server that is silent.
fn survey(master: &str, peers: &[&str]) -> Survey {
    let answer = |port: u16, version: &str| {
        (format!("host:{port}").parse().unwrap(), Program::named(version).unwrap_or(Program::Silent))
    };
    Survey {
        masters: vec![answer(9333, master)],
        peers: peers.iter().zip(8080..).map(|(version, port)| answer(port, version)).collect(),
        listing_took: Some(Duration::ZERO),
        size_limit: Some(30_000 << 20),
    }
}

fn choice(survey: Survey) -> Choice {
    let mut roster = Roster::default();
    roster.update(survey, Instant::now());
    roster.choose(None)
}

fn oldest(choice: &Choice) -> String {
    choice.compat.oldest().map_or("unknown".into(), |release| release.to_string())
}

#[test]
fn versions_are_read_in_the_forms_that_servers_give() {
    let go =
        |minor, width| Some(Program::Go(GoBuild { release: Release::new(4, minor), width: Some(width) }));
    assert_eq!(Program::named("30GB 4.09 "), go(9, Four));
    assert_eq!(Program::named("SeaweedFS 8000GB 4.48 6213daf"), go(48, Five));
    assert_eq!(Program::named("30GB 4.18-patched"), go(18, Four));
    assert_eq!(Program::named("8000GB 4.48 seaweed-volume-0.1.0"), Some(Program::Ours));
    for text in ["", "30GB", "4.18", "404 Not Found", "60GB 4.18"] {
        assert_eq!(Program::named(text), None, "{text}");
    }
}

#[test]
fn the_oldest_go_program_decides_and_any_doubt_makes_it_unknown() {
    let ours = "30GB 4.48 seaweed-volume-0.1.0";
    let mixed = choice(survey("30GB 4.48", &[ours, "30GB 4.18", "30GB 4.44"]));
    assert_eq!(oldest(&mixed), "4.18");
    assert_eq!(mixed.reason, "volume server host:8081 runs Go 4.18 with 4-byte offsets");
    assert_eq!(oldest(&choice(survey("30GB 4.09", &["30GB 4.48"]))), "4.09");
    assert_eq!(oldest(&choice(survey("30GB 4.48", &[ours]))), "4.48");

    assert_eq!(oldest(&choice(Survey::default())), "unknown");
    assert_eq!(oldest(&choice(survey("30GB 4.48", &["silent"]))), "unknown");
    assert_eq!(oldest(&choice(survey("silent", &["30GB 4.48"]))), "unknown");
    assert_eq!(oldest(&choice(Survey { listing_took: None, ..survey("30GB 4.48", &[]) })), "unknown");
    assert_eq!(oldest(&choice(survey("30GB 3.80", &["silent"]))), "3.80");
    assert_eq!(oldest(&Roster::default().choose(Some(Release::new(4, 44)))), "4.44");
}

#[test]
fn an_old_server_counts_until_it_is_upgraded_or_has_been_gone_for_a_day() {
    let (mut roster, start) = (Roster::default(), Instant::now());
    let mut after = |elapsed, survey| {
        roster.update(survey, start + elapsed);
        oldest(&roster.choose(None))
    };
    let (soon, new) = (Duration::from_secs(1), "30GB 4.48");
    assert_eq!(after(soon, survey(new, &["30GB 4.18"])), "4.18");
    assert_eq!(after(soon, survey(new, &["silent"])), "4.18");
    assert_eq!(after(soon, survey(new, &["30GB 4.44"])), "4.44");
    assert_eq!(after(REMEMBERED_FOR, survey(new, &[])), "4.44");
    assert_eq!(after(REMEMBERED_FOR * 2, Survey::default()), "4.44");
    assert_eq!(after(REMEMBERED_FOR * 2, survey(new, &[])), "4.48");
}

#[test]
fn the_width_is_that_of_the_peers_then_the_master_then_its_size_limit() {
    let width = |survey| {
        let choice = choice(survey);
        (choice.width, choice.width_is_guess)
    };
    assert_eq!(width(survey("30GB 4.48", &["8000GB 4.48", "30GB 4.48", "8000GB 4.44"])), (Five, false));
    assert_eq!(width(survey("30GB 4.18", &["8000GB 4.48 seaweed-volume-0.1.0"])), (Four, false));
    assert_eq!(width(survey("8000GB 4.48", &["silent"])), (Five, false));
    assert_eq!(width(Survey { size_limit: Some(30_721 << 20), ..survey("silent", &[]) }), (Five, false));
    assert_eq!(width(Survey { size_limit: Some(30_720 << 20), ..survey("silent", &[]) }), (Four, true));
    assert_eq!(width(Survey::default()), (Four, true));
}
