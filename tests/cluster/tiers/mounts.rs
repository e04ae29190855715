//! `FetchAndWriteNeedle`. The stores here are on 127.0.0.1, so the endpoint guard is off.

use remote_pb::{RemoteConf, RemoteStorageLocation};
use tonic::Code;

use super::{
    gateway::{KEY, SECRET},
    proxy::{Proxy, Treatment},
    *,
};

pub const UNGUARDED: &str = "-volume.allowUntrustedRemoteEndpoints";

/// An order for `range` of an object, as needle `fid`.
pub fn order(
    fid: Fid,
    conf: &RemoteConf,
    bucket: &str,
    path: &str,
    range: std::ops::Range<i64>,
) -> pb::FetchAndWriteNeedleRequest {
    pb::FetchAndWriteNeedleRequest {
        volume_id: fid.volume,
        needle_id: fid.key,
        cookie: fid.cookie,
        offset: range.start,
        size: range.end - range.start,
        remote_conf: Some(conf.clone()),
        remote_location: Some(RemoteStorageLocation {
            bucket: bucket.into(),
            path: path.into(),
            ..Default::default()
        }),
        ..Default::default()
    }
}

/// Returns the ETag.
pub fn fetch(server: &VolumeServer, order: pb::FetchAndWriteNeedleRequest) -> Result<String, Status> {
    server.rpc().call(Client::fetch_and_write_needle, order).map(|answer| answer.e_tag)
}

/// Has a filer cache the file at `/mounted/<name>` on the `servers`, read it, and uncache it.
pub fn cache_and_uncache(
    cluster: &Cluster,
    filer: &Filer,
    servers: &[VolumeServer],
    name: &str,
    data: &[u8],
) {
    cluster.shell("remote.cache -dir=/mounted");
    let entry = filer.get(format!("/mounted/{name}?metadata=true")).send().expect(200).json();
    let chunks = entry["chunks"].as_array().expect("a cached file");
    let fids: Vec<_> = chunks.iter().map(|chunk| chunk["file_id"].as_str().unwrap()).collect();
    for server in servers {
        assert!(fids.iter().flat_map(|fid| server.read(fid)).eq(data.iter().copied()));
    }
    assert!(filer.read(format!("/mounted/{name}")) == data);

    cluster.shell("remote.uncache -dir=/mounted");
    wait_until("the chunks are deleted", || {
        servers.iter().all(|server| fids.iter().all(|fid| server.get(fid).send().status == 404))
    });
}

fn s3_family(kind: &str, store: &impl Endpoint) -> RemoteConf {
    let mut conf = RemoteConf { r#type: kind.into(), s3_force_path_style: true, ..Default::default() };
    let c = &mut conf;
    let fields = match kind {
        "aliyun" => [&mut c.aliyun_access_key, &mut c.aliyun_secret_key, &mut c.aliyun_endpoint],
        "b2" => [&mut c.backblaze_key_id, &mut c.backblaze_application_key, &mut c.backblaze_endpoint],
        "baidu" => [&mut c.baidu_access_key, &mut c.baidu_secret_key, &mut c.baidu_endpoint],
        "contabo" => [&mut c.contabo_access_key, &mut c.contabo_secret_key, &mut c.contabo_endpoint],
        "filebase" => [&mut c.filebase_access_key, &mut c.filebase_secret_key, &mut c.filebase_endpoint],
        "storj" => [&mut c.storj_access_key, &mut c.storj_secret_key, &mut c.storj_endpoint],
        "tencent" => [&mut c.tencent_secret_id, &mut c.tencent_secret_key, &mut c.tencent_endpoint],
        "wasabi" => [&mut c.wasabi_access_key, &mut c.wasabi_secret_key, &mut c.wasabi_endpoint],
        _ => [&mut c.s3_access_key, &mut c.s3_secret_key, &mut c.s3_endpoint],
    };
    let values = [KEY.to_owned(), SECRET.to_owned(), format!("http://{}", store.address())];
    fields.into_iter().zip(values).for_each(|(field, value)| *field = value);
    conf
}

#[test]
fn a_filer_caches_a_mounted_bucket_on_us_and_on_our_replica() {
    let (bucket, data) = (Bucket::create(), noise(1, 6_000_000));
    bucket.store("%C3%BCber%20100%25+1.bin", &data);
    let cluster = Cluster::builder().master_flags(["-defaultReplication=001"]).start();
    let servers = [Ours, Ours].map(|kind| cluster.volume_server(kind).flags([UNGUARDED]).start());
    let filer = cluster.filer(&[]);
    cluster.shell(&format!(
        "remote.configure -name=cloud -type=s3 -s3.access_key={KEY} -s3.secret_key={SECRET} -s3.endpoint=http://{}\n\
         remote.mount -dir=/mounted -remote=cloud/{}",
        bucket.address(),
        bucket.name
    ));
    cache_and_uncache(&cluster, &filer, &servers, "%C3%BCber%20100%25+1.bin", &data);
}

#[test]
fn every_type_of_the_s3_family_fetches_a_range_as_go_does() {
    let (bucket, data) = (Bucket::create(), noise(1, 5000));
    bucket.store("a/b", &data);
    let cluster = Cluster::start();
    let [ours, go] = [Ours, Go].map(|kind| cluster.volume_server(kind).flags([UNGUARDED]).start());
    for server in [&ours, &go] {
        server.allocate(1);
    }
    let kinds = ["s3", "aliyun", "b2", "baidu", "contabo", "filebase", "storj", "tencent", "wasabi"];
    for (key, kind) in (1..).zip(kinds) {
        let mut order = order(Fid::new(1, key), &s3_family(kind, &bucket), &bucket.name, "/a/b", 100..1100);
        order
            .replicas
            .push(pb::fetch_and_write_needle_request::Replica { url: go.address(), ..Default::default() });
        fetch(&ours, order).unwrap_or_else(|error| panic!("{kind}: {error}"));
        assert!([&ours, &go].iter().all(|server| server.read(Fid::new(1, key)) == data[100..1100]), "{kind}");
    }

    let (fid, mut conf) = (Fid::new(1, 50), s3_family("s3", &bucket));
    conf.s3_region = "us-east-1".into();
    let [by_us, by_go] = [&ours, &go].map(|server| {
        let e_tag = fetch(server, order(fid, &conf, &bucket.name, "/a/b", 0..5000)).unwrap();
        let request = pb::VolumeNeedleStatusRequest { volume_id: 1, needle_id: fid.key };
        (e_tag, server.rpc().call(Client::volume_needle_status, request).unwrap().size, server.read(fid))
    });
    assert_eq!(by_us, by_go);
}

#[test]
fn a_fetch_that_cannot_be_whole_says_why_and_writes_nothing() {
    let bucket = Bucket::create();
    bucket.store("a", &noise(1, 100));
    let (cluster, proxy) = (Cluster::start(), Proxy::before(&bucket));
    let server = cluster.volume_server(Ours).flags([UNGUARDED]).start();
    server.allocate(1);
    let good = order(Fid::new(1, 1), &s3_family("s3", &proxy), &bucket.name, "/a", 0..100);
    let refusal = |spoil: &dyn Fn(&mut pb::FetchAndWriteNeedleRequest)| {
        let mut order = good.clone();
        spoil(&mut order);
        fetch(&server, order).unwrap_err()
    };
    let conf = |spoil: fn(&mut RemoteConf)| refusal(&|order| spoil(order.remote_conf.as_mut().unwrap()));
    let location = |spoil: fn(&mut RemoteStorageLocation)| {
        refusal(&|order| spoil(order.remote_location.as_mut().unwrap()))
    };
    for (error, code, cause) in [
        (refusal(&|order| order.size = 101), Code::Unknown, "it has 100 bytes, and 101 are needed"),
        (refusal(&|order| order.offset = i64::MAX), Code::Unknown, "InvalidRange"),
        (refusal(&|order| order.size = -1), Code::InvalidArgument, "size is negative"),
        (refusal(&|order| order.size = 1 << 40), Code::InvalidArgument, "over the limit"),
        (refusal(&|order| order.volume_id = 2), Code::Unknown, "not found volume id 2"),
        (
            refusal(&|order| order.replicas.push(Default::default())),
            Code::InvalidArgument,
            "reject replica target",
        ),
        (refusal(&|order| order.remote_conf = None), Code::Unknown, "unknown remote storage type"),
        (conf(|conf| conf.s3_secret_key = "wrong".into()), Code::Unknown, "SignatureDoesNotMatch"),
        (conf(|conf| conf.s3_access_key = "a\nb".into()), Code::Unknown, "unprintable"),
        (location(|at| at.path = "/b".into()), Code::Unknown, "NoSuchKey"),
        (location(|at| at.path = String::new()), Code::Unknown, "invalid object key"),
        (location(|at| at.bucket = "a b".into()), Code::Unknown, "invalid bucket"),
    ] {
        assert!(error.code() == code && error.message().contains(cause), "{cause}: {error}");
        assert!(!error.message().contains(KEY) && !error.message().contains(SECRET), "{error}");
    }
    proxy.treat(|_| Treatment::Answer("307 Temporary Redirect\r\nLocation: /again".into(), ""));
    assert!(refusal(&|_| ()).message().contains("too many redirects"));
    assert_eq!(server.volume_status(1).file_count, 0);
}
