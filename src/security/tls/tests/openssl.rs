//! Certificates and keys as the `openssl` program makes them.

use std::process::Command;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, ServerName, UnixTime};

use super::*;
use crate::security::tls::pem;
use crate::security::tls::trust::{Authorities, Role};

const CURVE: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256";
/// What `openssl req -x509` writes unless told otherwise.
const CA_TRUE: &str = "basicConstraints=critical,CA:TRUE\nsubjectAltName=DNS:host";
const VERSION_1: &str = "";

impl Pki {
    fn try_openssl(&self, words: &str) -> std::process::Output {
        let mut command = Command::new("openssl");
        command.args(words.split_whitespace()).current_dir(self.0.path()).output().expect("openssl is needed")
    }

    fn openssl(&self, words: &str) {
        let output = self.try_openssl(words);
        assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Makes `name.crt` and `name.key`, good for two days. An `issuer` of the same name signs it itself.
    fn make(&self, name: &str, key: &str, issuer: &str, extensions: &str) {
        self.openssl(&format!("req {key} -nodes -keyout {name}.key -out request -subj /CN={name}"));
        self.save("extensions", extensions);
        // From 3.2 on, OpenSSL has to be asked for version 1.
        let has_switch =
            || String::from_utf8_lossy(&self.try_openssl("x509 -help").stderr).contains("-x509v1");
        let form = match extensions {
            VERSION_1 if has_switch() => "-x509v1",
            VERSION_1 => "",
            _ => "-extfile extensions",
        };
        let signer = if issuer == name {
            format!("-signkey {name}.key")
        } else {
            format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial")
        };
        self.openssl(&format!("x509 -req -in request -days 2 -out {name}.crt {form} {signer}"));
    }

    fn text(&self, file: &str) -> String {
        std::fs::read_to_string(self.0.path().join(file)).unwrap()
    }

    fn der(&self, name: &str) -> CertificateDer<'static> {
        pem::certificates(&self.0.path().join(format!("{name}.crt"))).unwrap().remove(0)
    }

    /// Why a chain is refused after so many days, or "trusted".
    fn verdict(&self, ca: &str, chain: &[CertificateDer], role: Role, days: u64) -> String {
        let algorithms = rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms.all;
        let time = UnixTime::since_unix_epoch(Duration::from_secs(UnixTime::now().as_secs() + days * 86_400));
        let verdict =
            Authorities::new(vec![self.der(ca)], algorithms).verify(&chain[0], &chain[1..], role, time);
        verdict.map_or_else(|distrust| distrust.to_string(), |_| "trusted".into())
    }
}

#[tokio::test]
async fn version_1_and_ca_true_work_in_both_directions() {
    for (root, leaf) in [(CA_TRUE, VERSION_1), (VERSION_1, VERSION_1), (CA_TRUE, CA_TRUE)] {
        let pki = Pki::new();
        pki.make("ca", CURVE, "ca", root);
        pki.make("host", CURVE, "ca", leaf);
        pki.make("stranger", CURVE, "ca", leaf);
        for protocol in ["", "[tls]\nmax_version='TLS 1.2'"] {
            let server = pki.grpc("ca", "host", &format!("volume.allowed_commonNames='host'\n{protocol}"));
            assert!(grpc_talks(&server, &server).await, "{leaf} {protocol}");
            assert!(!grpc_talks(&pki.grpc("ca", "stranger", ""), &server).await, "{leaf} {protocol}");
        }

        let files = "ca='@ca.crt'\ncert='@host.crt'\nkey='@host.key'";
        let https = format!("[https.volume]\n{files}\n[https.client]\nenabled=true\n{files}\n");
        // As in Go, a common name is no host name, and version 1 has no other.
        let check = if leaf == VERSION_1 { "insecure_skip_verify=true" } else { "" };
        let both = pki.load(&format!("{https}{check}")).unwrap();
        assert!(talks(both.http_connector(), "host", both.http_acceptor()).await, "{leaf}");

        let store = pki.load("[https.volume]\ncert='@host.crt'\nkey='@host.key'").unwrap();
        let outside = Connector::outside(Some(pki.0.path().join("ca.crt"))).unwrap();
        assert_eq!(talks(outside.clone(), "host", store.http_acceptor()).await, leaf == CA_TRUE);
        assert!(!talks(outside, "elsewhere", store.http_acceptor()).await);
    }
}

#[test]
fn such_certificates_are_still_verified() {
    let (pki, impostor) = (Pki::new(), Pki::new());
    pki.make("ca", CURVE, "ca", CA_TRUE);
    pki.make("middle", CURVE, "ca", "basicConstraints=CA:TRUE,pathlen:0");
    pki.make("lower", CURVE, "middle", CA_TRUE);
    pki.make("old-leaf", CURVE, "ca", VERSION_1);
    pki.make("new-leaf", CURVE, "ca", "basicConstraints=CA:FALSE");
    pki.make("weak", "-newkey rsa:1024", "ca", CA_TRUE);
    impostor.make("ca", CURVE, "ca", CA_TRUE);
    let elsewhere = ServerName::try_from("elsewhere").unwrap();

    for form in [VERSION_1, CA_TRUE] {
        let from = |issuer| {
            pki.make("host", CURVE, issuer, form);
            pki.der("host")
        };
        let expect = |words: &str, ca, chain: &[CertificateDer], role, days| {
            let verdict = pki.verdict(ca, chain, role, days);
            assert!(
                verdict.contains(words) && (verdict == "trusted") == (words == "trusted"),
                "{form}: {verdict}"
            );
        };
        let good = [from("ca")];
        impostor.make("host", CURVE, "ca", form);
        let mut renamed = good[0].to_vec();
        let name = memchr::memmem::find(&renamed, b"host").unwrap();
        renamed[name] = b'm';

        expect("does not list elsewhere", "ca", &good, Role::Server(Some(&elsewhere)), 0);
        for role in [Role::Client, Role::Server(None)] {
            expect("trusted", "ca", &good, role, 0);
            expect("expired", "ca", &good, role, 3);
            expect("signature", "ca", &[impostor.der("host")], role, 0);
            expect("signature", "ca", &[renamed.clone().into()], role, 0);
            expect("not from a trusted", "middle", &good, role, 0);
        }
        let (role, via_middle) = (Role::Client, from("middle"));
        expect("trusted", "ca", &[via_middle.clone(), pki.der("middle")], role, 0);
        expect("not from a trusted", "ca", &[via_middle], role, 0);
        expect("PathLen", "ca", &[from("lower"), pki.der("lower"), pki.der("middle")], role, 0);
        expect("not an authority", "ca", &[from("old-leaf"), pki.der("old-leaf")], role, 0);
        expect("not an authority", "ca", &[from("new-leaf"), pki.der("new-leaf")], role, 0);
        expect("not from a trusted", "new-leaf", &[from("new-leaf")], role, 0);
        expect("too weak", "ca", &[from("weak"), pki.der("weak")], role, 0);
        expect("too weak", "weak", &[from("weak")], role, 0);
        // One that is itself listed needs no issuer.
        expect("trusted", "host", &[from("ca")], role, 0);
        expect("expired", "host", &[from("ca")], role, 3);
    }
}

#[test]
fn purposes_and_name_constraints_hold_for_a_ca_true_certificate() {
    let pki = Pki::new();
    pki.make("ca", CURVE, "ca", CA_TRUE);
    pki.make("narrow", CURVE, "ca", "basicConstraints=CA:TRUE\nnameConstraints=permitted;DNS:example");
    for (issuer, more, words) in [
        ("ca", "extendedKeyUsage=serverAuth", "key usage"),
        ("ca", "extendedKeyUsage=anyExtendedKeyUsage", "trusted"),
        ("ca", "1.2.3.4=critical,ASN1:NULL", "CriticalExtension"),
        ("narrow", "", "NameConstraint"),
    ] {
        pki.make("host", CURVE, issuer, &format!("{CA_TRUE}\n{more}"));
        let verdict = pki.verdict("ca", &[pki.der("host"), pki.der("narrow")], Role::Client, 0);
        assert!(verdict.contains(words) && !verdict.contains("not from"), "{more}: {verdict}");
    }
}

#[test]
fn a_weak_key_is_called_so() {
    let pki = Pki::new();
    pki.make("good", CURVE, "good", CA_TRUE);
    for key in ["-newkey rsa:1024", "-newkey ec -pkeyopt ec_paramgen_curve:P-224"] {
        pki.make("weak", key, "weak", VERSION_1);
        for (ca, own) in [("good", "weak"), ("weak", "good")] {
            let toml = format!("[grpc]\nca='@{ca}.crt'\nvolume.cert='@{own}.crt'\nvolume.key='@{own}.key'");
            let error = pki.load(&toml).err().unwrap().to_string();
            assert!(error.contains("/weak.") && error.contains("the key is too weak"), "{error}");
        }
    }
}

#[tokio::test]
async fn keys_and_files_load_in_every_form_that_go_takes() {
    let pki = Pki::new();
    pki.make("ca", CURVE, "ca", CA_TRUE);
    let works = async |form: &str| {
        let security = pki.grpc("ca", "host", "volume.client_cert='@half-of-a-pair.crt'");
        assert!(grpc_talks(&security, &security).await, "{form}");
    };
    for key in ["-newkey ed25519", "-newkey ec -pkeyopt ec_paramgen_curve:P-521", "-newkey rsa:2048", CURVE] {
        pki.make("host", key, "ca", VERSION_1);
        works(key).await;
        if !key.contains("ed25519") {
            pki.save("pkcs8.key", &pki.text("host.key"));
            pki.openssl("pkey -in pkcs8.key -traditional -out host.key");
            works(key).await;
        }
    }

    pki.openssl("ecparam -name prime256v1 -out parameters");
    pki.openssl("ec -in host.key -no_public -out bare.key");
    let [certificate, key, ca] = ["host.crt", "host.key", "ca.crt"].map(|file| pki.text(file));
    pki.save("ca.crt", &format!("{}\n{ca}", &ca[..200]));
    for (form, text) in [
        ("parameters first", pki.text("parameters") + &key),
        ("no public part", pki.text("bare.key")),
        ("wrong label", key.replace("EC PRIVATE", "PRIVATE")),
        ("headers", key.replacen("-----\n", "-----\nComment: mine\n\n", 1)),
        ("line ends", key.replace('\n', " \r\n")),
    ] {
        let both =
            [b"Bag Attributes\n  friendlyName: s\xfcd\n", text.as_bytes(), certificate.as_bytes()].concat();
        for file in ["host.key", "host.crt"] {
            std::fs::write(pki.0.path().join(file), &both).unwrap();
        }
        works(form).await;
    }
}
