//! `weed webdav`

use super::*;

#[test]
fn files_are_put_copied_moved_and_deleted() {
    let (stack, dav) = (Stack::start(&[]), Port::reserve());
    let cache = format!("-cacheDir={}", stack.cluster.folder().display());
    let _webdav =
        stack.gateway("webdav", ["-ip.bind=127.0.0.1", &format!("-port={dav}"), "-maxMB=1", &cache]);
    wait_until("WebDAV answers", || dav.request("OPTIONS", "/").try_send().is_ok());
    let data = noise(1, 5 * MIB / 2);

    dav.request("MKCOL", "/share").send().expect(201);
    dav.put("/share/a.bin").body(&data).send().expect(201);
    let original = stack.assert_on_volumes("/share/a.bin", &data);
    assert!(dav.read("/share/a.bin") == data);
    assert_serves_range(&dav, "/share/a.bin", &data, MIB - 500..MIB + 1500);

    for (method, to) in [("COPY", "b.bin"), ("MOVE", "c.bin")] {
        let destination = format!("http://{}/share/{to}", dav.address());
        dav.request(method, "/share/a.bin").header("Destination", destination).send().expect(201);
    }
    assert_eq!(stack.assert_on_volumes("/share/c.bin", &data), original);
    let listing = dav.request("PROPFIND", "/share/").header("Depth", 1).send().expect(207).text();
    assert_eq!(["a.bin", "b.bin", "c.bin"].map(|name| listing.contains(name)), [false, true, true]);

    dav.delete("/share/c.bin").send().expect(204);
    stack.wait_until_deleted(&original);
    stack.assert_on_volumes("/share/b.bin", &data);
}
