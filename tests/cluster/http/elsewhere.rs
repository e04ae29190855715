//! Requests for volumes that another server holds.

use super::*;

#[test]
fn reads_are_proxied_redirected_or_refused_and_writes_are_forwarded() {
    let cluster = Cluster::start();
    let holder = cluster.volume_server(Go).start();
    holder.allocate(1);
    wait_for_holders(&cluster, 1, 1);
    let [proxy, redirect, local] = ["proxy", "redirect", "local"]
        .map(|mode| cluster.volume_server(Ours).flags([format!("-readMode={mode}")]).start());
    let data = noise(1, 2 << 20);
    local
        .post(fid(1))
        .header("Seaweed-Owner", "me")
        .multipart([Part::file("a.mp4", &data)])
        .send()
        .expect(201);

    let response = proxy.get(format!("{}?dl=true", fid(1))).send().expect(200);
    assert!(response.body == data);
    assert_eq!(
        [response.header("Owner"), response.header("Content-Disposition")],
        [Some("me"), Some("attachment; filename=a.mp4")]
    );
    assert_eq!(proxy.get(fid(1)).header("Range", "bytes=5-9").send().expect(206).body, data[5..10]);
    assert_eq!(proxy.head(fid(1)).send().header("Content-Length"), Some("2097152"));
    proxy.get(fid(1)).header("If-None-Match", response.header("ETag").unwrap()).send().expect(304);
    proxy.get(fid(2)).send().expect(404);

    let moved = redirect.get(format!("{}.mp4?collection=a+%26b&dl=1", fid(1))).send().expect(301);
    let location = format!("http://{}/{}?collection=a+%26b&proxied=true", holder.address(), fid(1));
    assert_eq!(moved.header("Location"), Some(&*location));

    local.get(fid(1)).send().expect(404);
    for server in [&proxy, &redirect] {
        server.get(format!("{}?proxied=true", fid(1))).send().expect(404);
    }
}

#[test]
fn a_proxy_follows_a_volume_that_moves_and_passes_over_a_dead_holder() {
    let (cluster, first) = serving(&[]);
    let [mut second, third, proxy] = [(); 3].map(|()| cluster.volume_server(Ours).start());
    wait_for_holders(&cluster, 1, 1);
    first.upload(fid(1), "first").expect(201);
    assert_eq!(proxy.read(fid(1)), b"first");

    for server in [&second, &third] {
        server.allocate(1);
        server.upload(fid(1), "moved").expect(201);
    }
    first.rpc().call(Client::volume_unmount, pb::VolumeUnmountRequest { volume_id: 1 }).unwrap();
    wait_until("the master has heard of the move", || {
        let holders = cluster.lookup(1);
        holders.len() == 2 && !holders.contains(&first.address())
    });
    assert_eq!(proxy.read(fid(1)), b"moved");
    second.kill();
    (0..8).for_each(|_| assert_eq!(proxy.read(fid(1)), b"moved"));
}
