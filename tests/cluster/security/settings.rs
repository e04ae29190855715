//! `security.toml`: what stops the start, and what a reload does.

use super::*;

#[test]
fn settings_that_would_leave_the_server_open_stop_the_start() {
    let cluster = Cluster::builder().stopped();
    for (file, flag, words) in [
        ("[jwt.signing]\nkey = \"unclosed\n", "-rack=r", "security.toml: line 2"),
        ("guard.white_list = '10.0.0.0/33'", "-rack=r", "10.0.0.0/33"),
        ("", "-whiteList=localhost", "localhost"),
        ("", "-securityFile=absent.toml", "absent.toml"),
        ("[grpc]\nca='ca.crt'\nvolume.cert='absent.crt'\nvolume.key='absent.key'", "-rack=r", "ca.crt"),
    ] {
        cluster.sandbox.write("security.toml", file);
        let mut server = cluster.volume_server(Ours).flags([flag]).spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1), "{file}");
        assert!(server.log().lines().last().unwrap().contains(words), "{}", server.log());
        assert_eq!(file_names(server.dir()), [""; 0]);
    }
}

#[test]
fn a_yaml_file_protects_us_as_it_does_go() {
    let cluster = Cluster::start();
    cluster.sandbox.write("security.yaml", "jwt:\n  signing:\n    key: secret\n");
    for (volume, kind) in [(1, Go), (2, Ours)] {
        let (server, fid) = (cluster.volume_server(kind).start(), Fid::new(volume, 1));
        server.allocate(volume);
        upload(&server, fid).send().expect(401);
        signed(upload(&server, fid), "secret", fid).send().expect(201);
    }
}

#[test]
fn sighup_changes_keys_and_the_whitelist_and_a_broken_file_changes_nothing() {
    let cluster = Cluster::start();
    let write = |text: &str| cluster.sandbox.write("config/security.toml", text);
    write("\u{feff}# from Notepad\r\n[JWT.Signing]\r\nKey = \"old\"\r\n");
    let mut server = cluster.volume_server(Ours).global_flags(["-config_dir=config"]).start();
    server.allocate(1);
    let fid = Fid::new(1, 1);
    let statuses =
        |server: &VolumeServer| ["old", "new"].map(|key| signed(upload(server, fid), key, fid).send().status);
    assert_eq!(statuses(&server), [201, 401]);
    assert_ne!(server.get("/ui/index.html").send().status, 200);

    write("jwt.signing.key = 'new'\naccess.ui = true");
    reload(&mut server, "security reloaded");
    assert_eq!(statuses(&server), [401, 201]);
    server.get("/ui/index.html").send().expect(200);

    write("jwt.signing.key = ");
    reload(&mut server, "keeping the old security settings");
    assert_eq!(statuses(&server), [401, 201]);

    write("jwt.signing.key = 'new'\nguard.white_list = '192.0.2.0/24'");
    reload(&mut server, "security reloaded");
    assert_eq!(statuses(&server), [401, 401]);

    write("");
    reload(&mut server, "turned the write tokens off");
    assert_eq!(statuses(&server), [201, 201]);
}
