//! The real program, with a remote that is a local directory.

use std::{fs, path::PathBuf};

use tempfile::TempDir;

use crate::{
    disk::{File, Open, faulty::FaultyDisk},
    format::RemoteFile,
    proto::master_pb::StorageBackend,
    remote::{Backends, Transfer, environment},
};

struct Remote {
    backends: Backends,
    dir: TempDir,
}

impl Remote {
    fn new(remote_name: &str, key_template: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let config = dir.path().join("rclone.conf");
        fs::write(&config, format!("[cold]\ntype = alias\nremote = {}/store\n", dir.path().display()))
            .unwrap();
        let variables = [
            ("RCLONE_CONFIG", config.to_str().unwrap()),
            ("RCLONE_PROGRESS", "true"),
            ("RCLONE_DRY_RUN", "true"),
        ];
        let properties =
            [("remote_name".into(), remote_name.into()), ("key_template".into(), key_template.into())];
        let settings =
            StorageBackend { r#type: "rclone".into(), id: "default".into(), properties: properties.into() };
        let backends = Backends::default();
        backends.learn_in(&[settings], &environment(&variables));
        Self { backends, dir }
    }

    fn path(&self, key: &str) -> PathBuf {
        self.dir.path().join("store").join(key)
    }
}

fn file_with(disk: &FaultyDisk, path: &str, content: &[u8]) -> File {
    let file = disk.disk().open(path.as_ref(), Open::Create).unwrap();
    file.write(&[content], 0).unwrap();
    file
}

#[tokio::test]
async fn a_volume_goes_to_a_remote_is_read_there_comes_back_and_is_deleted() {
    let remote = Remote::new("cold", "-v $(x) */{{ slice . 0 2 }}/{{ slice . 2 }}");
    let (disk, content) = (FaultyDisk::default(), b"not a power of two".repeat(500_000));
    let (backend, len) = (remote.backends.get("rclone").unwrap(), content.len() - 5);
    remote.backends.reach("rclone").await.unwrap();
    let new =
        backend.upload(&file_with(&disk, "/1.dat", &content), len as u64, &Transfer::new(0)).await.unwrap();
    let file = new.file.clone();
    new.keep();
    assert!(
        file.key.starts_with("-v $(x) */") && fs::read(remote.path(&file.key)).unwrap() == content[..len]
    );
    remote.backends.check(&file).await.unwrap();

    let object = remote.backends.object(&file).unwrap();
    for range in [0..8, 1001..5_000_000, len - 1..len] {
        assert!(object.read(range.start as u64..range.end as u64).await.unwrap() == content[range]);
    }
    object.read(len as u64 - 1..len as u64 + 1).await.unwrap_err();
    backend.download(&file, &disk.disk(), &file_with(&disk, "/2.dat", b""), &Transfer::new(0)).await.unwrap();
    assert!(disk.content("/2.dat") == content[..len]);

    // A key that names a directory leads to none of the files in it.
    let directory = RemoteFile { key: file.key.rsplit_once('/').unwrap().0.into(), ..file.clone() };
    remote.backends.object(&directory).unwrap().delete().await.unwrap();
    assert!(remote.backends.check(&directory).await.is_err() && remote.path(&file.key).exists());

    for _replica in 0..2 {
        object.delete().await.unwrap();
    }
    assert!(!remote.path(&file.key).exists() && object.read(0..8).await.is_err());
}

#[tokio::test]
async fn an_upload_that_cannot_succeed_says_why() {
    let dat = file_with(&FaultyDisk::default(), "/1.dat", &vec![1; 1 << 20]);
    let failure = async |remote: &Remote| {
        let backend = remote.backends.get("rclone").unwrap();
        backend.upload(&dat, 1 << 20, &Transfer::new(0)).await.err().unwrap().to_string()
    };
    let (unknown, blocked) = (Remote::new("other", ""), Remote::new("cold", "a/{{.}}"));
    assert!(failure(&unknown).await.contains("didn't find section in config file"));
    unknown.backends.reach("rclone").await.unwrap_err();
    fs::write(blocked.dir.path().join("store"), "a file, where the directory should be").unwrap();
    assert!(failure(&blocked).await.contains("rclone failed"));
    assert!(failure(&Remote::new("cold", "../{{.}}")).await.contains("invalid object key"));
}
