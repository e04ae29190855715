//! Needles too large to hold in memory for every reader, and the checksum that guards all sizes.

use crate::harness::*;

const MIB: usize = 1 << 20;

#[test]
fn large_needles_read_back_whole_and_in_ranges() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    server.allocate(1);
    let mut blobs = Blobs::default();
    for (key, length) in (1..).zip([MIB / 4, MIB - 1, MIB, MIB + 1, 9 * MIB + 3]) {
        blobs.put(&server, Fid::new(1, key), noise(key, length));
    }
    let (raw, data) = (Fid::new(1, 9), noise(9, 5 * MIB));
    server.put(raw).body(&data).send().expect(201);
    blobs.record(raw, Some(data.clone()));

    for kind in [Ours, Go] {
        server.swap(kind);
        blobs.verify(&server);
        for range in [0..1, MIB - 5..3 * MIB + 5, 5 * MIB - 1..5 * MIB] {
            let request = server.get(raw).header("Range", format!("bytes={}-{}", range.start, range.end - 1));
            assert!(request.send().expect(206).body == data[range.clone()], "{range:?} from {kind:?}");
        }
    }
    server.assert_scrubs_clean();
}

#[test]
fn a_flipped_byte_never_arrives_as_a_success() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    server.allocate(1);
    let cases = [(1000, 500), (5 * MIB, 0), (5 * MIB, 3 * MIB), (5 * MIB, 5 * MIB - 1)];
    for (key, (length, position)) in (1..).zip(cases) {
        let (fid, data) = (Fid::new(1, key), noise(key, length));
        server.upload(fid, &data).expect(201);
        let data_offset = IndexRow::read_all(&server.file("1.idx"), 5).last().unwrap().offset + 20;

        flip_byte(&server.file("1.dat"), data_offset + position as u64);
        match server.get(fid).try_send() {
            Ok(answer) => assert_eq!(answer.status, 500, "byte {position} of {length}"),
            // The status has left before the checksum is known, so the transfer has to break.
            Err(error) => assert!(length > MIB, "{error}"),
        }

        flip_byte(&server.file("1.dat"), data_offset + position as u64);
        assert!(server.read(fid) == data);
    }
}

#[test]
fn a_stalled_download_holds_up_nothing_and_keeps_its_version() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    server.allocate(1);
    // More than the sockets' buffers take.
    let (fid, data) = (Fid::new(1, 1), noise(1, 24 * MIB));
    server.upload(fid, &data).expect(201);

    let mut download = server.connect();
    download.write(server.get(fid).to_bytes()).unwrap();
    let head = download.read_head().unwrap().expect(200);

    let mut blobs = Blobs::default();
    blobs.put(&server, fid, "a new version");
    blobs.fill(&server, 1, 5);
    blobs.verify(&server);
    assert!(download.read_body(&head).unwrap() == data);
}

#[test]
fn a_huge_last_needle_is_checked_at_the_start_without_being_held() {
    const LEN: u32 = 400 << 20;
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    server.allocate(1);
    server.stop();

    // A record of zeros, as a hole that takes no space, and with no row: only its checksum can vouch for it.
    let (fid, dat) = (Fid::new(1, 1), server.file("1.dat"));
    let mut checksum = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
    let zeros = vec![0; 1 << 20];
    (0..LEN >> 20).for_each(|_| checksum.update(&zeros));
    let head = [fid.cookie, 0, fid.key as u32, LEN + 5, LEN].map(u32::to_be_bytes).concat();
    let checksum = (checksum.finalize() as u32).to_be_bytes();
    overwrite(&dat, 8, &head);
    overwrite(
        &dat,
        28 + u64::from(LEN),
        &[&[0][..], &checksum, &(1u64 << 60).to_be_bytes(), &[0; 7]].concat(),
    );

    for _without_its_row_and_with_it in 0..2 {
        server.restart();
        assert_eq!(server.head(fid).send().expect(200).header("Content-Length"), Some(&*LEN.to_string()));
        server.assert_little_memory();
    }
}
