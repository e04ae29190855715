//! The switch and the way back on each release of Go that we support, one server at a time, with large volumes.
//!
//! One server does all the erasure coding. It is the first to switch either way, so it works as each kind in a
//! mixed cluster, and always on shards that the other kind has made.

use super::{
    client::Use,
    site::{self, Site},
};
use crate::harness::{pb::*, *};

/// Has a replica on the first server to switch, and on the last.
const REPLICATED: u32 = 1;
const TIERED_BY_GO: u32 = 2;
const TIERED_BY_US: u32 = 3;
/// Rebuilt, decoded and encoded again at each stage.
const RECODED: u32 = 4;
/// Encoded while no Go volume server is in sight, and next touched when there is none of ours.
const ENCODED_BY_US: u32 = 5;

/// The two layouts of shards agree up to 10 MiB, and a volume must stay well beyond that as blobs are deleted.
const BYTES: u64 = 24 << 20;
const CODER: usize = 3;

#[test]
#[ignore = "needs Go from conda-forge"]
fn a_cluster_of_go_4_09_switches_and_goes_back() {
    switch_and_go_back(Release::V4_09);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn a_cluster_of_go_4_18_switches_and_goes_back() {
    switch_and_go_back(Release::V4_18);
}

#[test]
fn a_cluster_of_go_4_44_switches_and_goes_back() {
    switch_and_go_back(Release::V4_44);
}

#[test]
fn a_cluster_of_go_4_48_switches_and_goes_back() {
    switch_and_go_back(Release::V4_48);
}

fn switch_and_go_back(release: Release) {
    let mut site = open(release);
    site.tier(TIERED_BY_GO, &collection(TIERED_BY_GO));
    encode(&site, RECODED);

    site.change_over_to(Ours, [CODER, 2]);
    work_in_a_mixed_cluster(&site);

    site.change_over_to(Ours, [1, 0]);
    site.tier(TIERED_BY_US, &collection(TIERED_BY_US));
    encode(&site, ENCODED_BY_US);
    // Go itself loses some deletes from sealed volumes, but must keep those that we have taken.
    for volume in [TIERED_BY_GO, RECODED, ENCODED_BY_US] {
        site.client().insist_on_change(volume);
    }
    site.audit("all servers are ours");

    site.change_over_to(Go, [CODER, 2]);
    work_in_a_mixed_cluster(&site);

    site.change_over_to(Go, [1, 0]);
    site.audit("all servers are Go's again");
    recode(&site, ENCODED_BY_US);
    site.audit("Go has recoded what we left");
    let log = site.cluster.leader().log();
    assert!(!log.contains("still disagrees"), "the master's digest of some server's volumes differs");
}

/// One for each volume, since the shell moves the shards of a whole collection.
fn collection(volume: u32) -> String {
    format!("large{volume}")
}

fn open(release: Release) -> Site {
    // The shell rebuilds on the server with the most free slots.
    let mut site = Site::on_go(Cluster::builder().release(release), [32, 32, 32, 48]);
    site.stock(REPLICATED, &collection(REPLICATED), &[0, CODER], 100, BYTES);
    for (volume, holder) in [(TIERED_BY_GO, 2), (TIERED_BY_US, 1), (RECODED, CODER), (ENCODED_BY_US, CODER)] {
        site.stock(volume, &collection(volume), &[holder], 100, BYTES);
        let mut client = site.client();
        client.insist_on_change(volume);
        client.set_use(volume, Use::Reads);
    }
    site.set_client_to_work();
    site
}

fn work_in_a_mixed_cluster(site: &Site) {
    site.audit("half of the servers have switched");
    let before = site.revisions(REPLICATED);
    site.client().insist_on_change(REPLICATED);
    site.operate(&format!("volume.vacuum -garbageThreshold=0.0001 -volumeId={REPLICATED}"), || {
        site.revisions(REPLICATED).iter().zip(&before).all(|(now, before)| now > before)
    });
    recode(site, RECODED);
    site.audit(&format!("{:?} has recoded a volume in a mixed cluster", site.servers[CODER].kind));
}

fn recode(site: &Site, volume: u32) {
    let (coder, collection) = (&site.servers[CODER], collection(volume));
    let lost = lose_data_shards(site, volume);
    site.operate(&format!("ec.rebuild -collection={collection} -apply"), || {
        site::shards(coder, volume).is_superset(&lost.iter().copied().collect())
    });
    // The shell decodes on the server with the most data shards, and so from those that were just rebuilt.
    site.operate(&format!("ec.decode -collection={collection} -volumeId={volume}"), || {
        site.servers.iter().all(|server| site::shards(server, volume).is_empty())
    });
    site.client().verify(volume, coder);
    encode(site, volume);
}

fn encode(site: &Site, volume: u32) {
    let collection = collection(volume);
    let dat = site.servers[CODER].file(&format!("{collection}_{volume}.dat"));
    assert!(file_len(&dat) > 20 << 20);
    // A read would have Go remember where the shards were before they are spread, for up to 37 minutes.
    site.client().set_use(volume, Use::Nothing);
    site.operate(&format!("ec.encode -collection={collection} -volumeId={volume}"), || {
        site.replicas(volume).is_empty()
    });
    // An older shell balances before the master has heard of the new shards.
    site.operate(&format!("ec.balance -collection={collection} -apply"), || {
        site.servers.iter().filter(|server| !site::shards(server, volume).is_empty()).count() > 2
    });
    site.settle();
    site.client().set_use(volume, Use::Reads);
}

/// As many as can be rebuilt, each from whichever other server has the most.
fn lose_data_shards(site: &Site, volume_id: u32) -> Vec<u32> {
    let data_shards = |server| Vec::from_iter(site::shards(server, volume_id).range(..10).copied());
    let lose_one = |_| {
        let server = site.servers[..CODER].iter().max_by_key(|server| data_shards(server).len()).unwrap();
        let shard = *data_shards(server).first()?;
        let request = VolumeEcShardsUnmountRequest { volume_id, shard_ids: vec![shard], encode_ts_ns: 0 };
        server.rpc().call(Client::volume_ec_shards_unmount, request).unwrap();
        let (collection, shard_ids) = (collection(volume_id), vec![shard]);
        let request = VolumeEcShardsDeleteRequest { volume_id, collection, shard_ids, ..Default::default() };
        server.rpc().call(Client::volume_ec_shards_delete, request).unwrap();
        Some(shard)
    };
    let lost = Vec::from_iter((0..4).map_while(lose_one));
    assert!(!lost.is_empty(), "no other server has a data shard");
    lost
}
