//! The filer's HTTP API, and the shell's check of it against the volumes.

use std::{fs, time::Duration};

use super::*;
use crate::expiry::age;

fn store(stack: &Stack, target: &str, data: &[u8]) {
    stack.filer.post(target).multipart([Part::file("upload", data)]).send().expect(201);
}

/// Text is stored compressed, so the filer's ranges are ranges of what we inflate.
fn text() -> Vec<u8> {
    (0..90_000).flat_map(|line| format!("Line {line} of the minutes.\n").into_bytes()).collect()
}

#[test]
fn files_are_stored_appended_to_replaced_and_deleted() {
    let stack = Stack::start(&[]);
    for (path, mut data) in [("/docs/report.bin", noise(1, 5 * MIB / 2)), ("/docs/minutes.txt", text())] {
        store(&stack, path, &data);
        store(&stack, &format!("{path}?op=append"), b"postscript");
        data.extend_from_slice(b"postscript");
        let first = stack.assert_on_volumes(path, &data);
        assert_eq!(first.len(), 4);
        assert!(stack.filer.read(path) == data);
        assert_serves_range(&stack.filer, path, &data, MIB - 500..MIB + 1500);

        store(&stack, path, &data[..5000]);
        let second = stack.assert_on_volumes(path, &data[..5000]);
        stack.filer.delete(path).send().expect(204);
        stack.wait_until_deleted(&[first, second].concat());
    }
}

#[test]
fn encrypted_chunks_read_back_and_leave_no_plain_text_on_disk() {
    let stack = Stack::start(&["-encryptVolumeData"]);
    let (path, data) = ("/secret.bin", noise(1, 3 * MIB / 2));
    store(&stack, path, &data);
    assert!(stack.filer.read(path) == data);
    assert_serves_range(&stack.filer, path, &data, MIB - 500..MIB + 1500);

    let chunks = stack.chunks(path);
    assert_eq!(chunks.len(), 2);
    for Chunk { fid, range } in &chunks {
        let [ciphertext, replica] = stack.servers.each_ref().map(|server| server.read(fid));
        assert!(ciphertext == replica && ciphertext.len() > range.len());
        let dat = fs::read(stack.servers[0].file(&format!("{}.dat", fid.volume))).unwrap();
        let holds = |bytes: &[u8]| memchr::memmem::find(&dat, &bytes[100..132]).is_some();
        assert!(holds(&ciphertext) && !holds(&data[range.clone()]));
    }
    stack.filer.delete(path).send().expect(204);
    stack.wait_until_deleted(&chunks);
}

#[test]
fn the_chunks_of_a_file_with_a_ttl_expire_with_their_volume() {
    let mut stack = Stack::start(&[]);
    let data = noise(1, 3 * MIB / 2);
    store(&stack, "/fleeting.bin?ttl=1h", &data);
    store(&stack, "/lasting.bin", &data);
    let [fleeting, lasting] =
        ["/fleeting.bin", "/lasting.bin"].map(|path| stack.assert_on_volumes(path, &data));
    assert!(stack.filer.read("/fleeting.bin") == data);

    for server in &mut stack.servers {
        for Chunk { fid, .. } in &fleeting {
            let request = pb::VolumeNeedleStatusRequest { volume_id: fid.volume, needle_id: fid.key };
            assert_eq!(server.rpc().call(Client::volume_needle_status, request).unwrap().ttl, "1h");
        }
        server.stop();
        fleeting.iter().chain(&lasting).for_each(|it| age(server, it.fid.volume, Duration::from_hours(2)));
        server.start();
        let dats = Vec::from_iter(fleeting.iter().map(|it| server.file(&format!("{}.dat", it.fid.volume))));
        wait_until("the expired volume is gone", || !dats.iter().any(|dat| dat.exists()));
    }
    stack.assert_on_volumes("/lasting.bin", &data);
}

#[test]
fn fsck_finds_orphans_and_missing_chunks() {
    let stack = Stack::start(&[]);
    // In a bucket of their own, apart from the log that the filer writes when it pleases.
    let fsck = |flags| stack.shell(&format!("volume.fsck -collection=docs -cutoffTimeAgo=0s {flags}"));
    let data = noise(1, 3 * MIB / 2);
    let [whole, holed] = ["/buckets/docs/whole.bin", "/buckets/docs/holed.bin"].map(|path| {
        store(&stack, path, &data);
        stack.chunks(path)
    });
    let report = fsck("-verifyNeedles");
    assert!(report.contains("no orphan data"), "{report}");

    let orphan = stack.cluster.assign("collection=docs");
    orphan.upload(orphan.fid, "of no file").expect(201);
    let report = fsck("-reallyDeleteFromVolume");
    stack.servers.iter().for_each(|server| assert_eq!(server.get(orphan.fid).send().status, 404, "{report}"));
    assert_eq!(stack.assert_on_volumes("/buckets/docs/whole.bin", &data), whole);

    stack.servers[0].delete(holed[1].fid).send().expect(202);
    let report = fsck("-findMissingChunksInFiler");
    assert!(report.contains("/docs/holed.bin") && !report.contains("/docs/whole.bin"), "{report}");
}
