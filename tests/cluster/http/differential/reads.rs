//! Reads, deletes and the other routes.

use super::{Comparison, Except};
use crate::harness::*;
use crate::http::{gzip, manifest, prose};

const STORED_AT: &str = "Tue, 14 Nov 2023 22:13:20 GMT";

impl Comparison {
    fn store(&mut self, query: &str, part: Part) -> Fid {
        let fid = self.new_fid();
        let target = format!("{fid}?ts=1700000000&{query}");
        self.same(|server| server.post(&target).header("Seaweed-Owner", "me").multipart([part.clone()]));
        fid
    }

    /// One file of each kind that is read in a way of its own.
    fn store_all_kinds(&mut self) -> [Fid; 7] {
        let gzipped = |name, data| Part::file(name, gzip(data)).header("Content-Encoding", "gzip");
        let small = self.store("", Part::file("small.png", noise(1, 100)));
        let packed = self.store("", gzipped("packed.txt", prose(3000)));
        let chunks = manifest(&[(small, 100), (packed, 3000), (small, 100)]);
        [
            small,
            packed,
            self.store("", Part::file("", noise(2, 100))),
            self.store("", Part::file("large.mp4", noise(3, 1_200_000))),
            self.store("", gzipped("inflates-large.txt", prose(1_200_000))),
            self.store("", gzipped("large.mp3", noise(4, 1_200_000))),
            self.store("cm=true", gzipped("manifest", chunks.into_bytes())),
        ]
    }
}

#[test]
fn ranges_and_conditions() {
    let mut both = Comparison::start(&[]);
    let files @ [.., chunked] = both.store_all_kinds();
    for fid in files {
        for encoding in ["identity", "gzip, br"] {
            let get = |server: &VolumeServer| server.get(fid).header("Accept-Encoding", encoding);
            both.same(get);
            both.same(|server| {
                server.head(fid).header("Accept-Encoding", encoding).header("Range", "bytes=1-2")
            });
            for range in ["0-0", "10-", "-7", "95-104", "99-99999", " 1 - 2 ,", "3-4,9999999-", "", "0-,0-"] {
                both.same(|server| get(server).header("Range", format!("bytes={range}")));
            }
        }
        for range in ["bytes=9999999-", "bytes=5-1", "bytes=a-", "bytes=-", "items=0-1"] {
            both.same(|server| server.get(fid).header("Range", range));
        }
        // Go's reader of chunks races with its own seeks, so now and then it gets several ranges of a chunked
        // file wrong. `manifests` holds ours to the right bytes instead.
        for range in ["bytes=0-1,5-9", "bytes=-3,0-2,50-60"].into_iter().filter(|_| fid != chunked) {
            both.same(|server| server.get(fid).header("Range", range));
        }
        let etag = both.pair.go.head(fid).send().header("ETag").unwrap().to_owned();
        for conditions in [
            &[("If-None-Match", &*etag)][..],
            &[("If-None-Match", "\"other\"")],
            &[("If-None-Match", "*")],
            &[("If-Modified-Since", STORED_AT)],
            &[("If-Modified-Since", "Tue, 14 Nov 2023 22:13:19 GMT")],
            &[("If-Modified-Since", "yesterday")],
            &[("If-Modified-Since", "Mon, 01 Jan 2100 00:00:00 GMT")],
            &[("If-Modified-Since", STORED_AT), ("If-None-Match", "\"other\"")],
            &[("If-Match", &etag)],
            &[("If-Range", &etag)],
            &[("If-Range", STORED_AT)],
        ] {
            both.same(|server| {
                let get = server.get(fid).header("Range", "bytes=1-2");
                conditions.iter().fold(get, |request, (name, value)| request.header(name, value))
            });
        }
    }
    both.finish(250);
}

#[test]
fn urls_parameters_and_deletes() {
    let mut both = Comparison::start(&[]);
    let files @ [small, packed, .., chunked] = both.store_all_kinds();
    for fid in [small, packed, files[2], chunked] {
        let (comma, slash) = (fid.to_string(), fid.to_string().replace(',', "/"));
        for target in [
            format!("{comma}.html"),
            format!("{comma}_0"),
            format!("{comma}_"),
            comma.replace(',', "%2C"),
            comma.replace(",0", ","),
            comma.to_uppercase(),
            format!("/0{comma}"),
            format!("//{comma}?a=b"),
            format!("/x/../{comma}"),
            format!("{slash}.html"),
            format!("{slash}/"),
            format!("{slash}/other%20name.CSS"),
            format!("{slash}/%E2%82%AC%0D%0A%3Cb%3E"),
            slash,
        ] {
            both.same(|server| server.get(&target));
        }
        for query in [
            "dl=true",
            "dl=1&dl=0",
            "dl=yes",
            "cm=false",
            "a=%zz&dl=T",
            "width=10&mode=fit",
            "crop_x2=5&crop_y2=5",
            "response-content-type=a/b&response-content-language=fr",
            "Response-Cache-Control=a%0D%0AX:+b&response-expires=0&response-other=x",
            "response-content-disposition=attachment;x&dl=1",
            "response-content-disposition=attachment%3B+filename%3Dx",
            "response-content-encoding=br",
        ] {
            both.same(|server| server.get(format!("{fid}?{query}")));
            both.same(|server| server.head(format!("{fid}?{query}")).header("Origin", "null"));
        }
    }

    let wrong_cookie = Fid { cookie: 1, ..small };
    for target in [wrong_cookie, Fid::new(1, 999), Fid::new(77, 1)] {
        for method in ["GET", "HEAD", "DELETE"] {
            both.same(|server| server.request(method, target));
        }
    }
    both.same_except(Except::Wording, |server| server.delete("/1,zz"));
    let foreign =
        format!(r#"{{"Name":"a.txt","mime":null,"Chunks":[{{"Fid":"{small}","SIZE":100,"x":1}}]}}"#);
    let foreign = both.store("cm=true", Part::file("", foreign).header("Content-Encoding", "gzip"));
    both.same(|server| server.get(foreign));
    let not_json = both.store("cm=true", Part::file("", "{not json"));
    both.same(|server| server.get(not_json));
    both.same_except(Except::Wording, |server| server.delete(not_json));
    for fid in files.into_iter().rev() {
        for _ in 0..2 {
            both.same(|server| server.delete(format!("{fid}?pretty=y")));
        }
        both.same(|server| server.get(fid));
        both.same(|server| server.get(format!("{fid}?readDeleted=true&cm=false")));
    }

    for method in ["OPTIONS", "PATCH", "TRACE", "BREW"] {
        both.same(|server| server.request(method, small));
        both.same(|server| server.request(method, "/").header("Origin", "https://example.org"));
    }
    for target in ["/healthz", "/readyz", "/seaweedfsstatic/absent"] {
        both.same(|server| server.get(target));
        both.same(|server| server.head(target));
    }
    both.finish(200);
}

#[test]
fn the_status_has_the_same_keys_and_counts() {
    let mut pair = Pair::start();
    pair.each(|server| {
        server.allocate_with(2, |volume| {
            (volume.collection, volume.ttl, volume.replication) = ("c".into(), "3d".into(), "012".into())
        });
        server.allocate(1);
        let mut blobs = Blobs::default();
        blobs.fill(server, 1, 8);
        blobs.churn(server);
    });
    pair.same("/status", |server| {
        let mut status = server.get("/status").send().expect(200).json();
        status.as_object_mut().unwrap().remove("Compatibility");
        let disk = status["DiskStatuses"][0].as_object_mut().unwrap();
        disk.values_mut().for_each(|value| *value = value.is_number().into());
        for volume in status["Volumes"].as_array_mut().unwrap() {
            volume["ModifiedAtSecond"] = volume["ModifiedAtSecond"].is_number().into();
        }
        status["Version"] = status["Version"].as_str().unwrap().rsplit_once(' ').unwrap().0.into();
        status
    });
}
