//! The status page in headless Chromium.

use super::*;

const MARKUP: &str = "<img src=x onerror=alert(1)>";
const AS_TEXT: &str = "&lt;img src=x onerror=alert(1)&gt;";

fn chromium(cluster: &Cluster, server: &VolumeServer, query: &str, flags: &[&str]) -> String {
    let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                 --disable-component-update --disable-sync --window-size=1280,900";
    let mut args: Vec<String> =
        quiet.split_whitespace().chain(flags.iter().copied()).map(Into::into).collect();
    // Chromium will not start as root with its sandbox on.
    args.extend(rustix::process::geteuid().is_root().then(|| "--no-sandbox".into()));
    args.push(format!("--user-data-dir={}", cluster.folder().display()));
    args.push(format!("http://{}/ui/index.html{query}", server.address()));
    let mut command = cluster.sandbox.command("chromium");
    // It makes a socket under TMPDIR, and the path of a socket must be short.
    Process::spawn(&cluster.sandbox, "chromium", command.env_remove("TMPDIR").args(args)).finish().success()
}

#[test]
fn the_page_pages_its_volumes_keeps_names_as_text_and_follows_the_colour_scheme() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).disks(2).flags(["-max=100", &format!("-rack={MARKUP}")]).start();
    (1..=120).for_each(|volume| server.allocate(volume));
    server.allocate_with(121, |volume| volume.collection = MARKUP.into());
    let mut blobs = Blobs::default();
    blobs.fill(&server, 121, 40);
    blobs.churn(&server);

    let page = chromium(&cluster, &server, "?sort=garbage", &["--dump-dom"]);
    let rows: Vec<_> = page.split("<tr>").skip(2).collect();
    assert_eq!(rows.len(), 100);
    assert!(
        rows[0].contains(">121<") && rows[0].contains(AS_TEXT) && rows[0].contains(">30<"),
        "{}",
        rows[0]
    );
    assert!(page.contains(&format!("<dd>{AS_TEXT}</dd>")) && !page.contains("<img"));
    assert!(page.contains("1–100 of 121") && page.contains(&cluster.master_list()));
    let filtered = chromium(&cluster, &server, "?q=%22%3E%3Cb%20id=x%3E", &["--dump-dom"]);
    assert!(filtered.contains("No volume matches.") && !filtered.contains("<b id=\"x\">"));

    let [dark, light] = [0, 1].map(|scheme| {
        let path = cluster.sandbox.path().join(format!("scheme-{scheme}.png"));
        let flags = [
            format!("--screenshot={}", path.display()),
            format!("--blink-settings=preferredColorScheme={scheme}"),
        ];
        chromium(&cluster, &server, "", &[&flags[0], &flags[1]]);
        image::open(path).unwrap().into_luma8().get_pixel(2, 2)[0]
    });
    assert!(dark < 50 && light > 200, "the backgrounds have brightness {dark} and {light}");
}
