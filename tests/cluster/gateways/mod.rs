//! Go's programs that run on top of volume servers, with all their data on ours.

mod admin;
mod filer;
mod mount;
#[cfg(feature = "external-tools")]
mod s3;
mod webdav;

use std::ops::Range;

use crate::harness::*;

const MIB: usize = 1 << 20;

/// A filer that cuts files into chunks of a MiB, and keeps each on both of two servers.
struct Stack {
    filer: Filer,
    servers: [VolumeServer; 2],
    cluster: Cluster,
}

/// A part of a file, as the filer has recorded it.
#[derive(Debug, Clone, PartialEq)]
struct Chunk {
    fid: Fid,
    range: Range<usize>,
}

impl Stack {
    fn start(filer_flags: &[&str]) -> Self {
        let cluster = Cluster::builder().master_flags(["-defaultReplication=001"]).start();
        let servers = [Ours, Ours].map(|kind| cluster.volume_server(kind).start());
        Self { filer: cluster.filer(&[&["-maxMB=1"], filer_flags].concat()), servers, cluster }
    }

    /// Starts a `weed` command that is a client of the filer.
    fn gateway(&self, name: &str, flags: impl IntoIterator<Item: ToString>) -> Process {
        let flags = flags.into_iter().map(|flag| flag.to_string());
        start(&self.cluster, name, flags.chain([format!("-filer={}", self.filer.address())]))
    }

    /// The shell asks the master for the filer, which registers there a while after it has begun to serve.
    #[track_caller]
    fn shell(&self, lines: &str) -> String {
        wait_until("the master lists the filer", || {
            self.cluster.shell("cluster.ps").contains(&self.filer.address())
        });
        self.cluster.shell(lines)
    }

    #[track_caller]
    fn chunks(&self, path: &str) -> Vec<Chunk> {
        let entry = self.filer.get(format!("{path}?metadata=true")).send().expect(200).json();
        let chunk = |chunk: &serde_json::Value| {
            let [offset, size] = ["offset", "size"].map(|key| chunk[key].as_u64().unwrap_or(0) as usize);
            Chunk {
                fid: Fid::parse(chunk["file_id"].as_str().unwrap()).unwrap(),
                range: offset..offset + size,
            }
        };
        let mut chunks = Vec::from_iter(entry["chunks"].as_array().expect("chunks").iter().map(chunk));
        chunks.sort_by_key(|chunk| chunk.range.start);
        chunks
    }

    /// Puts the file together from each server's own replicas, and returns its chunks.
    #[track_caller]
    fn assert_on_volumes(&self, path: &str, data: &[u8]) -> Vec<Chunk> {
        let chunks = self.chunks(path);
        for server in &self.servers {
            chunks.iter().for_each(|chunk| assert!(server.volume_status(chunk.fid.volume).file_count > 0));
            let pieces = Vec::from_iter(chunks.iter().map(|chunk| server.read(chunk.fid)));
            assert!(pieces.concat() == data, "{path} on {} is not in {chunks:?}", server.address());
        }
        chunks
    }

    /// The filer deletes chunks in the background.
    #[track_caller]
    fn wait_until_deleted(&self, chunks: &[Chunk]) {
        for (server, chunk) in
            self.servers.iter().flat_map(|server| chunks.iter().map(move |it| (server, it)))
        {
            wait_until(&format!("{} is deleted", chunk.fid), || server.head(chunk.fid).send().status == 404);
        }
    }
}

fn start(cluster: &Cluster, name: &str, flags: impl IntoIterator<Item: ToString>) -> Process {
    let mut command = cluster.sandbox.command(weed_binary());
    command.args(["-logtostderr=true", name]).args(flags.into_iter().map(|flag| flag.to_string()));
    Process::spawn(&cluster.sandbox, &format!("weed {name}"), &mut command)
}

#[track_caller]
fn assert_serves_range(gateway: &impl Endpoint, path: &str, data: &[u8], range: Range<usize>) {
    let wanted = format!("bytes={}-{}", range.start, range.end - 1);
    assert!(gateway.get(path).header("Range", &wanted).send().expect(206).body == data[range], "{wanted}");
}
