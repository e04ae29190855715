//! `weed mount`

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
};

use super::*;

/// In a mount namespace of its own, so that the mount ends with its process however the test does.
fn mount(stack: &Stack) -> (Process, PathBuf) {
    let (sandbox, point) = (&stack.cluster.sandbox, stack.cluster.folder());
    let mut command = sandbox.command("unshare");
    command.arg("--mount").arg(weed_binary()).args(["-logtostderr=true", "mount", "-chunkSizeLimitMB=1"]);
    command.args([
        format!("-filer={}", stack.filer.address()),
        format!("-dir={}", point.display()),
        format!("-cacheDir={}", sandbox.folder().display()),
        format!("-localSocket={}.sock", point.file_name().unwrap().display()),
    ]);
    let mut process = Process::spawn(sandbox, "weed mount", &mut command);
    let root = PathBuf::from(format!("/proc/{}/root{}", process.id(), point.display()));
    wait_until("the filer's files appear", || {
        process.assert_running();
        root.join("uploaded.bin").exists()
    });
    (process, root)
}

#[test]
#[ignore = "needs root and /dev/fuse"]
fn files_are_written_patched_and_removed() {
    let stack = Stack::start(&[]);
    let mut data = noise(1, 7 * MIB / 2);
    stack.filer.put("/uploaded.bin").body(&data).send().expect(201);
    let (_writer, root) = mount(&stack);
    assert!(fs::read(root.join("uploaded.bin")).unwrap() == data);

    fs::write(root.join("written.bin"), &data).unwrap();
    stack.assert_on_volumes("/written.bin", &data);
    let file = File::options().write(true).open(root.join("written.bin")).unwrap();
    file.write_all_at(&noise(2, 2000), MIB as u64 - 500).unwrap();
    file.set_len(3 * MIB as u64 - 7).unwrap();
    file.sync_all().unwrap();
    drop(file);
    data[MIB - 500..][..2000].copy_from_slice(&noise(2, 2000));
    data.truncate(3 * MIB - 7);

    // This one has nothing in its caches.
    let (_reader, elsewhere) = mount(&stack);
    assert!(fs::read(elsewhere.join("written.bin")).unwrap() == data);
    let chunks = stack.chunks("/written.bin");
    fs::remove_file(root.join("written.bin")).unwrap();
    stack.wait_until_deleted(&chunks);
}
