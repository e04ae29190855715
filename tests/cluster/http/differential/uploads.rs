//! Uploads of every shape, each read back and deleted.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use super::{Comparison, Except};
use crate::harness::*;
use crate::http::{gzip, prose};

impl Comparison {
    /// `upload` is given the target. The delete's answer shows that the needles are of one size.
    fn round_trip(&mut self, except: Except, query: &str, upload: impl Fn(&VolumeServer, &str) -> Request) {
        let fid = self.new_fid();
        self.same_except(except, |server| upload(server, &format!("{fid}?{query}")));
        self.same_except(except, |server| server.get(fid));
        self.same_except(except, |server| server.get(fid).header("Accept-Encoding", "gzip"));
        if except != Except::Compressor {
            self.same(|server| server.delete(fid));
        }
    }

    fn form(&mut self, except: Except, parts: &[Part]) {
        self.round_trip(except, "", |server, target| server.post(target).multipart(parts.to_vec()));
    }
}

fn md5(data: &[u8]) -> String {
    BASE64_STANDARD.encode(Md5::digest(data))
}

#[test]
fn names_and_types() {
    let mut both = Comparison::start(&[]);
    let long = format!("filename={}.png", "n".repeat(251));
    let overlong = format!("filename={}.png", "n".repeat(252));
    for parameters in [
        "name=file",
        r#"filename="""#,
        "filename=a.txt",
        "filename=A.JPG",
        "filename=a.tar.gz",
        "filename=a.bin",
        "filename=a.mkv",
        "filename=.png",
        "filename=a.",
        r#"filename="two words, \"quoted\".pdf""#,
        r#"filename="<b>&'.html""#,
        r#"filename="C:\Users\me\photo.png""#,
        r#"filename="../../etc/passwd""#,
        r#"filename="folder/""#,
        r#"filename="/""#,
        r#"filename="résumé 日本語.doc""#,
        "filename*=UTF-8''%E2%82%AC%20rates.csv",
        "filename*=utf-8''a%0D%0AX-Injected%3A%201.txt",
        "filename=plain.txt; filename*=iso-8859-1''%E9.txt",
        r#"filename*0="long"; filename*1="er.css""#,
        "filename*0*=utf-8''%C3%A9; filename*1=.js",
        "filename=two words.txt",
        "filename=a; filename=b",
        "name=field.svg",
        &long,
        &overlong,
    ] {
        let part = Part::bare("tiny").header("Content-Disposition", format!("form-data; {parameters}"));
        both.form(Except::Nothing, &[part]);
        for header in [format!("attachment; {parameters}"), parameters.to_owned()] {
            both.round_trip(Except::Nothing, "", |server, target| {
                server.put(target).header("Content-Disposition", &header).body("tiny")
            });
        }
    }
    let overlong = format!("a/{}", "b".repeat(254));
    for kind in [
        "image/png",
        "application/octet-stream",
        "application/octet-stream; a=b",
        "Text/HTML; charset=latin1",
        &overlong,
    ] {
        for name in ["", "a.png", "a.unheard-of"] {
            both.form(Except::Nothing, &[Part::file(name, "tiny").header("Content-Type", kind)]);
        }
        for method in ["POST", "PUT"] {
            both.round_trip(Except::Nothing, "", |server, target| {
                server.request(method, target).header("Content-Type", kind).body("tiny")
            });
        }
    }
    let fid = both.new_fid();
    both.same(|server| server.put(format!("{fid}.json")).body("{}"));
    both.same(|server| server.get(fid));
    both.finish(400);
}

#[test]
fn bodies_and_parameters() {
    let mut both = Comparison::start(&["-fileSizeLimitMB=2"]);
    let (text, binary) = (prose(5000), noise(1, 5000));
    for (name, kind) in [
        ("", ""),
        ("a.txt", ""),
        ("a.json", ""),
        ("a.xml", ""),
        ("a.js", ""),
        ("a.svg", ""),
        (".pdf", "a/b"),
        ("a", "audio/wav"),
        ("a.zip", "text/plain"),
    ] {
        both.form(Except::Compressor, &[Part::file(name, &text).header("Content-Type", kind)]);
        both.form(Except::Nothing, &[Part::file(name, &binary).header("Content-Type", kind)]);
    }
    both.form(Except::Compressor, &[Part::file("large.txt", prose(1_500_000))]);
    for data in [
        &b""[..],
        b"<html>",
        b"%PDF-1.4",
        b"GIF89a",
        b"\x89PNG\r\n\x1a\n",
        b"\xff\xfe\0\0",
        b"PK\x03\x04",
        b"\0",
    ] {
        both.form(Except::Nothing, &[Part::file("", data)]);
    }
    for len in [2 << 20, (2 << 20) + 1] {
        let data = noise(2, len);
        both.form(Except::Nothing, &[Part::file("", &data)]);
        both.round_trip(Except::Nothing, "", |server, target| server.put(target).body(&data));
    }

    both.form(Except::Nothing, &[Part::field("a", "first"), Part::field("b", "second")]);
    both.form(
        Except::Nothing,
        &[Part::field("a", "first"), Part::file("b.txt", "second"), Part::file("c", "third")],
    );
    both.form(
        Except::Nothing,
        &[Part::file("a", "caf=C3=A9=\r\n!").header("Content-Transfer-Encoding", "Quoted-Printable")],
    );
    for (data, sum) in [
        (gzip(&text), md5(&text)),
        (gzip(&text), md5(b"other")),
        (binary.clone(), md5(&binary)),
        (gzip(""), String::new()),
    ] {
        let part = Part::file("a.txt", &data).header("Content-Encoding", "gzip");
        both.form(Except::Nothing, &[part.clone().header("Content-MD5", &sum)]);
        both.round_trip(Except::Nothing, "", |server, target| {
            server.post(target).header("Content-MD5", &sum).multipart([part.clone()])
        });
        both.round_trip(Except::Nothing, "", |server, target| {
            server.put(target).header("Content-Encoding", "gzip").header("Content-MD5", &sum).body(&data)
        });
    }
    both.round_trip(Except::Nothing, "", |server, target| {
        server.put(target).header("Transfer-Encoding", "chunked").body("2\r\nab\r\n1;x=y\r\nc\r\n0\r\n\r\n")
    });
    both.round_trip(Except::Nothing, "", |server, target| {
        let pairs = [
            ("Seaweed-a-b", "<é&>"),
            ("SEAWEED-Z_z", ""),
            ("Seaweed-Cache-Control", "no-store"),
            ("Seaweed-Content-Type", "a/b"),
        ];
        pairs
            .into_iter()
            .fold(server.put(target).body("x"), |request, (name, value)| request.header(name, value))
    });
    both.round_trip(Except::Nothing, "type=replicate", |server, target| server.put(target).body(&text));
    for query in [
        "ts=1700000000",
        "ts=0",
        "ts=x",
        "ts=-1",
        "ttl=3d",
        "ttl=90",
        "ttl=5x",
        "ttl=0",
        "fsync=true",
        "pretty=y",
        "cm=no",
        "a=%zz",
        "a;b",
    ] {
        both.round_trip(Except::Nothing, query, |server, target| server.put(target).body("x"));
    }

    let fid = both.new_fid();
    for (target, data) in [
        (format!("{fid}_3"), "a"),
        (format!("{fid}_3"), "a"),
        (format!("{fid}_3?ts=5"), "a"),
        (format!("{fid}_3"), "b"),
    ] {
        both.same(|server| server.post(&target).multipart([Part::file("a", data)]));
        both.same(|server| server.get(format!("{fid}_3")));
    }
    both.finish(240);
}

#[test]
fn malformed_uploads() {
    let mut both = Comparison::start(&[]);
    for kind in [
        "",
        "multipart/form-data",
        "x/form-data",
        r#"multipart/form-data; boundary="""#,
        "text/",
        "a b",
        "; a=b",
        "a/b c",
        "a/b; c",
        "a/b; c=1; c=2",
    ] {
        both.round_trip(Except::Nothing, "", |server, target| {
            server.post(target).header("Content-Type", kind).body("x")
        });
    }
    for body in [
        "",
        "no boundary",
        "--b--\r\n",
        "--b\r\n\r\ncut short",
        "--b\r\nA: b",
        "--b\r\nno colon\r\n\r\nx\r\n--b--",
        "--b\nContent-Type: a/b\n\nbare\n--b--\n",
        "preamble\r\n--b\r\nContent-Type: a/b;\r\n c=d\r\n\r\nx\r\n--bb\r\n--b--\r\nepilogue",
        "--b\r\n\r\nno final dashes\r\n--b",
    ] {
        both.round_trip(Except::Wording, "", |server, target| {
            server.post(target).header("Content-Type", "multipart/form-data; boundary=b").body(body)
        });
    }
    for target in [
        "/",
        "/1",
        "/1,",
        "/x,0112345678",
        "/1,12345678",
        "/1,zz12345678",
        "/1,0112345678_x",
        "/1,0111111111111111112345678",
    ] {
        both.same_except(Except::Wording, |server| server.put(target).body("x"));
    }
    both.same(|server| server.put("/77,0112345678").body("x"));
    both.same(|server| server.put("/77,0112345678?type=replicate").body("x"));
    both.same(|server| server.put("/1,ff12345678").body("x"));
    both.same(|server| server.put("/1,ff12345679").body("another cookie"));
    both.finish(80);
}
