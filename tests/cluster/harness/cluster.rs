//! The Go side of a cluster: masters, a filer, the shell and the other `weed` commands.

use std::{collections::BTreeSet, fs::File, net::TcpStream, path::PathBuf, process::Command, sync::Arc};

use serde_json::Value;

use super::{
    Endpoint, Fid, Finished, Kind, Port, Process, Release, Rpc, Sandbox, VolumeServerBuilder, block_on,
    master_pb, wait_for, wait_until,
};

/// One or more Go masters, and the folder that everything started under them works in.
pub struct Cluster {
    pub masters: Vec<Master>,
    /// That of the masters, the shell, filers, and Go's volume servers unless they are given another.
    pub release: Release,
    pub sandbox: Arc<Sandbox>,
}

#[must_use]
pub struct ClusterBuilder {
    masters: usize,
    release: Release,
    flags: Vec<String>,
    env: Vec<(String, String)>,
    files: Vec<(String, Vec<u8>)>,
}

/// The master's answer to `/dir/assign`. As an [`Endpoint`] it is the server to upload to.
#[derive(Debug, Clone)]
pub struct Assignment {
    pub fid: Fid,
    pub url: String,
    /// The write token, if the cluster signs any.
    pub token: Option<String>,
}

impl ClusterBuilder {
    pub fn masters(mut self, count: usize) -> Self {
        self.masters = count;
        self
    }

    pub fn release(mut self, release: Release) -> Self {
        self.release = release;
        self
    }

    pub fn master_flags(mut self, flags: impl IntoIterator<Item: ToString>) -> Self {
        self.flags.extend(flags.into_iter().map(|flag| flag.to_string()));
        self
    }

    /// A variable for every process of the cluster.
    pub fn env(mut self, key: &str, value: impl ToString) -> Self {
        self.env.push((key.into(), value.to_string()));
        self
    }

    /// A file in the working folder of every process, such as `security.toml`.
    pub fn file(mut self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.files.push((name.into(), content.as_ref().to_vec()));
        self
    }

    /// Starts the masters and waits for a leader.
    pub fn start(self) -> Cluster {
        let mut cluster = self.stopped();
        cluster.masters.iter_mut().for_each(Master::start);
        cluster.leader();
        cluster
    }

    /// A cluster whose masters have their ports but do not run yet.
    pub fn stopped(self) -> Cluster {
        let sandbox = Sandbox::new(self.env);
        for (name, content) in self.files {
            sandbox.write(name, content);
        }
        let ports: Vec<_> = (0..self.masters).map(|_| Port::reserve()).collect();
        let peers = match &ports[..] {
            // A master that knows it is alone leads at once.
            [_] => "none".to_owned(),
            _ => ports.iter().map(Port::address).collect::<Vec<_>>().join(","),
        };
        let master = |port: Port| {
            let mut flags = vec![
                format!("-port={port}"),
                format!("-peers={peers}"),
                format!("-mdir={}", sandbox.folder().display()),
                "-volumeSizeLimitMB=1024".into(),
                "-electionTimeout=2s".into(),
            ];
            flags.extend_from_slice(&self.flags);
            Master { process: None, flags, port, release: self.release, sandbox: sandbox.clone() }
        };
        Cluster { masters: ports.into_iter().map(master).collect(), release: self.release, sandbox }
    }
}

impl Cluster {
    /// One master with the usual settings.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// Likewise, of another release than the newest.
    pub fn of(release: Release) -> Self {
        Self::builder().release(release).start()
    }

    pub fn builder() -> ClusterBuilder {
        // One new volume at a time, not seven, so that a test knows where its blobs are.
        let growth =
            ["1", "2", "3", "OTHER"].map(|n| (format!("WEED_MASTER_VOLUME_GROWTH_COPY_{n}"), "1".into()));
        ClusterBuilder {
            masters: 1,
            release: Release::V4_48,
            flags: vec![],
            env: growth.into(),
            files: vec![],
        }
    }

    pub fn volume_server(&self, kind: Kind) -> VolumeServerBuilder {
        let masters = self.masters.iter().map(Master::address).collect();
        VolumeServerBuilder::new(kind, self.release, &self.sandbox, masters)
    }

    /// A new, empty folder.
    pub fn folder(&self) -> PathBuf {
        self.sandbox.folder()
    }

    /// The value of a `-master` flag.
    pub fn master_list(&self) -> String {
        self.masters.iter().map(Master::address).collect::<Vec<_>>().join(",")
    }

    /// The leading master, once there is one.
    #[track_caller]
    pub fn leader(&self) -> &Master {
        wait_for("a master leads", || self.masters.iter().find(|master| master.is_leader()))
    }

    /// A new file id. `query` is empty, or like `collection=photos&replication=001`.
    #[track_caller]
    pub fn assign(&self, query: &str) -> Assignment {
        // A master refuses for a while after an election, and until it has heard of a writable volume.
        let mut refusal = String::new();
        let answer = wait_for(&format!("the master assigns {query:?}"), || {
            let answer = self.leader().get(format!("/dir/assign?{query}")).send();
            if answer.status != 200 && refusal != answer.text() {
                refusal = answer.text();
                eprintln!("assign: {refusal}");
            }
            (answer.status == 200).then_some(answer)
        });
        let json = answer.json();
        Assignment {
            fid: json["fid"].as_str().and_then(Fid::parse).expect("a file id"),
            url: json["url"].as_str().expect("a url").into(),
            token: answer.header("Authorization").and_then(|value| Some(value.split_once(' ')?.1.into())),
        }
    }

    /// The addresses of the servers that the master believes to hold a volume, sorted.
    pub fn lookup(&self, volume: u32) -> Vec<String> {
        let json = self.leader().get(format!("/dir/lookup?volumeId={volume}")).send().json();
        let mut urls: Vec<String> =
            items(&json["locations"]).filter_map(|location| Some(location["url"].as_str()?.into())).collect();
        urls.sort();
        urls
    }

    /// The shards of a volume that the master knows, each with the address of a server that holds it.
    pub fn lookup_shards(&self, volume_id: u32) -> BTreeSet<(u32, String)> {
        let rpc = self.leader().rpc();
        let reply = block_on(async {
            let mut master = master_pb::seaweed_client::SeaweedClient::new(rpc.channel());
            master.lookup_ec_volume(master_pb::LookupEcVolumeRequest { volume_id }).await
        });
        let shards = reply.map(|reply| reply.into_inner().shard_id_locations).unwrap_or_default();
        let places =
            shards.into_iter().flat_map(|it| it.locations.into_iter().map(move |at| (it.shard_id, at.url)));
        places.collect()
    }

    /// What the master knows of a server (`Max`, `Volumes`, `EcShards`, `PublicUrl`), if anything.
    pub fn node(&self, server: &impl Endpoint) -> Option<Value> {
        node_at(&self.leader().address(), &server.address())
    }

    /// What the master knows of a server's volumes (`Id`, `Size`, `FileCount`, `ReadOnly`, …), sorted by id.
    pub fn volumes(&self, server: &impl Endpoint) -> Vec<Value> {
        let status = self.leader().get("/vol/status").send().expect(200).json();
        let racks = members(&status["Volumes"]["DataCenters"]).flat_map(members);
        let mut volumes: Vec<_> = racks.flat_map(|rack| items(&rack[server.address()])).cloned().collect();
        volumes.sort_by_key(|volume| volume["Id"].as_u64());
        volumes
    }

    /// One of [`Self::volumes`], or `Null`.
    pub fn volume(&self, server: &impl Endpoint, id: u32) -> Value {
        self.volumes(server).into_iter().find(|volume| volume["Id"] == id).unwrap_or_default()
    }

    /// Runs a `weed` command that talks to the master, such as `upload`, to its end.
    #[track_caller]
    pub fn weed(&self, command: &str, args: impl IntoIterator<Item: ToString>) -> Finished {
        let mut weed = self.client(command);
        weed.args(args.into_iter().map(|arg| arg.to_string()));
        Process::spawn(&self.sandbox, &format!("weed {command}"), &mut weed).finish()
    }

    /// Runs lines of `weed shell`, which must succeed, under the cluster's lock. Returns what they printed.
    #[track_caller]
    pub fn shell(&self, lines: &str) -> String {
        self.try_shell(lines).success()
    }

    #[track_caller]
    pub fn try_shell(&self, lines: &str) -> Finished {
        let script = self.sandbox.write(self.sandbox.unique("script"), format!("lock\n{lines}\nunlock\n"));
        let mut shell = self.client("shell");
        shell.stdin(File::open(script).expect("open the script"));
        Process::spawn(&self.sandbox, "weed shell", &mut shell).finish()
    }

    fn client(&self, name: &str) -> Command {
        let mut command = weed(&self.sandbox, self.release, name);
        command.arg(format!("-master={}", self.leader().address()));
        command
    }

    /// Starts a Go filer.
    pub fn filer(&self, flags: &[&str]) -> Filer {
        let port = Port::reserve();
        let mut command = weed(&self.sandbox, self.release, "filer");
        command.args(LOOPBACK).arg(format!("-port={port}")).arg(format!("-master={}", self.master_list()));
        command.arg(format!("-defaultStoreDir={}", self.folder().display()));
        command.arg(format!("-localSocket=filer-{port}.sock")).args(flags);
        let mut process = Process::spawn(&self.sandbox, &format!("filer {port}"), &mut command);
        wait_until_listening(&mut process, &port);
        Filer { process, port }
    }
}

pub struct Master {
    process: Option<Process>,
    flags: Vec<String>,
    pub port: Port,
    /// A change applies from the next start.
    pub release: Release,
    sandbox: Arc<Sandbox>,
}

impl Master {
    /// Starts it, with the state it had if it ran before.
    pub fn start(&mut self) {
        let mut command = weed(&self.sandbox, self.release, "master");
        command.args(LOOPBACK).arg("-telemetry=false").args(&self.flags);
        let mut process = Process::spawn(&self.sandbox, &format!("master {}", self.port), &mut command);
        wait_until_listening(&mut process, &self.port);
        self.process = Some(process);
    }

    /// `kill -9`
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("a running master")
    }

    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    pub fn is_leader(&self) -> bool {
        self.process.is_some() && json_at(&self.address(), "/cluster/status")["IsLeader"] == true
    }

    /// For `master_pb`'s client, by way of [`Rpc::channel`].
    pub fn rpc(&self) -> Rpc {
        Rpc::plain(&self.port.grpc_address())
    }
}

pub struct Filer {
    pub process: Process,
    pub port: Port,
}

impl Endpoint for Master {
    fn address(&self) -> String {
        self.port.address()
    }
}

impl Endpoint for Filer {
    fn address(&self) -> String {
        self.port.address()
    }
}

impl Endpoint for Assignment {
    fn address(&self) -> String {
        self.url.clone()
    }
}

/// `weed` would otherwise listen on an outside interface.
pub(super) const LOOPBACK: [&str; 2] = ["-ip=127.0.0.1", "-ip.bind=127.0.0.1"];

fn weed(sandbox: &Sandbox, release: Release, name: &str) -> Command {
    let mut command = sandbox.command(release.binary());
    command.args(["-logtostderr=true", name]);
    command
}

#[track_caller]
pub(super) fn wait_until_listening(process: &mut Process, port: &Port) {
    wait_until(&format!("port {port} and its gRPC port are open"), || {
        process.assert_running();
        TcpStream::connect(port.address()).is_ok() && TcpStream::connect(port.grpc_address()).is_ok()
    });
}

/// The entry for `server` in the topology of `master`, if that one is up and leads.
pub(super) fn node_at(master: &str, server: &str) -> Option<Value> {
    // A follower would wait for a leader to pass the question on to.
    if json_at(master, "/cluster/status")["IsLeader"] != true {
        return None;
    }
    let status = json_at(master, "/dir/status");
    let racks = items(&status["Topology"]["DataCenters"]).flat_map(|center| items(&center["Racks"]));
    racks.flat_map(|rack| items(&rack["DataNodes"])).find(|node| node["Url"] == server).cloned()
}

/// `Null` if there is no answer.
fn json_at(address: &str, path: &str) -> Value {
    let answer = address.to_owned().get(path).try_send().ok();
    answer.and_then(|answer| serde_json::from_slice(&answer.body).ok()).unwrap_or_default()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn members(object: &Value) -> impl Iterator<Item = &Value> {
    object.as_object().into_iter().flat_map(|object| object.values())
}
