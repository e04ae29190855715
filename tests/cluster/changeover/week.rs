//! An operator's week: from Go to us and back, with failures and maintenance between, and a client throughout.
//!
//! `CHANGEOVER_MINUTES=30` repeats the maintenance for that long, and requires that memory and descriptors level off.

use std::{
    env,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use super::{
    client::Use,
    footprint::Footprints,
    site::{self, Site},
};
use crate::harness::*;

/// Encoded and tiered by Go.
const ENCODED: u32 = 1;
const TIERED: u32 = 2;
/// Encoded by us.
const AGING: u32 = 3;
/// Has one copy, on the first server. With all servers on one host, `volume.balance` moves no other kind.
const LOOSE: u32 = 4;
/// Nearly full, and all on the first two servers, which gives `volume.balance` its reason.
const SCANS: RangeInclusive<u32> = 5..=9;

#[test]
fn nothing_acknowledged_is_lost_on_the_way_from_go_to_us_and_back() {
    let minutes = env::var("CHANGEOVER_MINUTES").ok().map(|text| text.parse::<u64>().expect("whole minutes"));
    // Sealed volumes only ever lose blobs, so a longer run needs more of them.
    let mut site = open(100 + 30 * minutes.unwrap_or(0));

    site.change_over_to(Ours, 0..4);
    // The upload had left it marked read-only until its server's next start.
    site.client().set_use(TIERED, Use::Tiered);
    site.audit("all servers are ours");

    lose_the_leader(&mut site);
    lose_a_server(&mut site);
    site.audit("the failures are over");

    maintain(&site);
    site.audit("vacuumed, encoded and balanced");
    if let Some(minutes) = minutes {
        keep_maintaining(&site, Duration::from_secs(60 * minutes));
        site.audit("the long run is over");
    }

    // Go never learns of a delete from an encoded volume that was made while it was down.
    [ENCODED, AGING].into_iter().for_each(|volume| site.client().set_use(volume, Use::Reads));
    site.change_over_to(Go, 0..4);
    site.audit("all servers are Go's again");
}

/// The volumes that are or will be sealed get `blobs` blobs each.
fn open(blobs: u64) -> Site {
    let mut site = Site::on_go(Cluster::builder().masters(3).master_flags(["-volumeSizeLimitMB=1"]), [32; 4]);
    // Four MiB reach into the shards of several servers.
    site.stock(ENCODED, "cold", &[2, 3], blobs, 4 << 20);
    site.stock(TIERED, "archive", &[2], blobs, 200 << 10);
    site.stock(AGING, "aging", &[2, 3], blobs, 4 << 20);
    site.stock(LOOSE, "loose", &[0], 40, 200 << 10);
    SCANS.for_each(|volume| site.stock(volume, "scans", &[0, 1], 40, 950 << 10));
    site.client().change_every_volume();
    [ENCODED, TIERED].into_iter().for_each(|volume| site.client().set_use(volume, Use::Reads));
    site.set_client_to_work();

    site.operate(&format!("ec.encode -volumeId={ENCODED}"), || site.replicas(ENCODED).is_empty());
    site.tier(TIERED, "archive");
    site.client().set_use(ENCODED, Use::Encoded);
    site.client().change_every_volume();
    site
}

/// Where [`LOOSE`] is, if it has left the first server.
fn stray(site: &Site) -> Option<String> {
    let mut holders = site.replicas(LOOSE).into_iter().map(Endpoint::address);
    holders.find(|holder| *holder != site.servers[0].address())
}

/// It stays down: a master that returns calls an election at a time of its own, which fails the order under way.
fn lose_the_leader(site: &mut Site) {
    let leader = wait_for("a master leads", || site.cluster.masters.iter().position(Master::is_leader));
    site.cluster.masters[leader].kill();
    site.settle();
    site.client().change_every_volume();
}

/// The server that is killed has data of the encoded volume, whose reads and deletes must go on without it.
fn lose_a_server(site: &mut Site) {
    let shards = |at: &usize| site::shards(&site.servers[*at], ENCODED);
    let dispensable = (0..site.servers.len()).filter(|at| (1..=4).contains(&shards(at).len()));
    let victim = dispensable.min_by_key(shards).expect("the shards are spread");
    site.servers[victim].kill();
    wait_until("the master has noticed", || !site.servers[victim].is_registered());
    site.client().insist_on_new_blob();
    site.client().insist_on_change(ENCODED);
    site.servers[victim].start();
}

fn maintain(site: &Site) {
    let revisions = || Vec::from_iter(SCANS.flat_map(|volume| site.revisions(volume)));
    let before = revisions();
    let ids = SCANS.map(|volume| volume.to_string()).collect::<Vec<_>>().join(",");
    SCANS.for_each(|volume| site.client().insist_on_change(volume));
    site.operate(&format!("volume.vacuum -garbageThreshold=0.0001 -volumeId={ids}"), || {
        revisions().iter().zip(&before).all(|(now, before)| now > before)
    });
    site.operate("volume.vacuum -garbageThreshold=0.1 -collection=live", || true);

    site.client().set_use(AGING, Use::Encoding);
    site.operate(&format!("ec.encode -volumeId={AGING}"), || site.replicas(AGING).is_empty());
    site.client().set_use(AGING, Use::Encoded);
    site.operate("ec.balance -apply", || true);

    // The shell evens out the bytes of plain volumes, which only now are uneven. Its rounding would have it move
    // such small ones round for ever.
    site.client().frozen = Some((LOOSE, site.servers[0].address()));
    site.operate("volume.balance -collection=loose -volumesPerExec=1 -apply", || stray(site).is_some());
    site.client().frozen = None;
}

/// Gives [`maintain`] its work back.
fn undo_maintenance(site: &Site) {
    site.operate(&format!("ec.decode -volumeId={AGING} -collection=aging"), || {
        !site.replicas(AGING).is_empty()
    });
    site.operate("volume.fix.replication -collectionPattern=aging -apply", || {
        site.replicas(AGING).len() == 2
    });
    site.client().set_use(AGING, Use::Plain);
    let (source, home) = (stray(site).expect("the balance has moved it"), site.servers[0].address());
    site.client().frozen = Some((LOOSE, source.clone()));
    site.operate(&format!("volume.move -volumeId={LOOSE} -source={source} -target={home}"), || {
        stray(site).is_none()
    });
    site.client().frozen = None;
}

fn keep_maintaining(site: &Site, duration: Duration) {
    let (start, mut footprints) = (Instant::now(), Footprints::default());
    while start.elapsed() < duration {
        undo_maintenance(site);
        maintain(site);
        site.client().review();
        footprints.sample(start.elapsed(), &site.servers);
    }
    footprints.assert_level();
}
