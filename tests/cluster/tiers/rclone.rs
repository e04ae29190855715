//! Tiering through the `rclone` program, to a remote that is a local directory.

use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use master_pb::{
    GetMasterConfigurationRequest, GetMasterConfigurationResponse, StorageBackend,
    seaweed_server::{Seaweed, SeaweedServer},
};
use tonic::{Request, Response};
use tower::ServiceExt;

use super::*;

/// It only names the back end. None of the Go builds that we test with has rclone, so their masters cannot.
struct RcloneMaster;

#[tonic::async_trait]
impl Seaweed for RcloneMaster {
    async fn get_master_configuration(
        &self,
        _: Request<GetMasterConfigurationRequest>,
    ) -> Result<Response<GetMasterConfigurationResponse>, Status> {
        let properties =
            [("remote_name", "cold"), ("key_template", "volumes/{{ slice . 0 2 }}/{{ slice . 2 }}")];
        let properties = properties.map(|(name, value)| (name.into(), value.into())).into();
        let storage_backends =
            vec![StorageBackend { r#type: "rclone".into(), id: "default".into(), properties }];
        Ok(Response::new(GetMasterConfigurationResponse { storage_backends, ..Default::default() }))
    }
}

/// Returns the value for `-master`.
fn start_master() -> String {
    let listener = block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    let serve = async move {
        while let Ok((socket, _)) = listener.accept().await {
            let service =
                hyper::service::service_fn(|request| SeaweedServer::new(RcloneMaster).oneshot(request));
            tokio::spawn(
                http2::Builder::new(TokioExecutor::new()).serve_connection(TokioIo::new(socket), service),
            );
        }
    };
    block_on(async { drop(tokio::spawn(serve)) });
    format!("127.0.0.1:{port}.{port}")
}

#[test]
fn a_volume_is_tiered_read_after_a_restart_and_brought_back() {
    let cluster = Cluster::builder().stopped();
    let store = cluster.folder();
    let config =
        cluster.sandbox.write("rclone.conf", format!("[cold]\ntype = alias\nremote = {}\n", store.display()));
    let flags = [format!("-master={}", start_master()), "-offsetBytes=5".into()];
    let mut server = cluster.volume_server(Ours).flags(flags).env("RCLONE_CONFIG", config.display()).spawn();
    server.wait_until_listening();
    let mut blobs = filled(&server, 1);
    blobs.put(&server, Fid::new(1, 99), noise(1, 9 << 20));
    let original = dat(&server, 1).unwrap();

    wait_until("the back end is known", || upload_to(&server, 1, "rclone", |_| ()).is_ok());
    let object = store.join(key_of(&server, 1));
    assert!(object.starts_with(store.join("volumes")) && fs::read(&object).unwrap() == original);
    assert_eq!((dat(&server, 1), &vif(&server, 1)["files"][0]["backendType"]), (None, &"rclone".into()));

    server.kill();
    server.spawn();
    server.wait_until_listening();
    wait_until("the volume is attached", || server.get(Fid::new(1, 99)).send().status == 200);
    blobs.verify(&server);

    download(&server, 1, true).unwrap();
    assert!(dat(&server, 1) == Some(original) && object.exists());
}
