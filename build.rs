//! Compiles `proto/` with a protobuf compiler written in Rust, so that no `protoc` has to be installed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);

    // Reflection describes only the service that we offer, not the ones that we call.
    let served = protox::compile(["volume_server.proto"], ["proto"])?;
    fs::write(out_dir.join("served.descriptors"), served.encode_to_vec())?;

    let all = protox::compile(["volume_server.proto", "master.proto", "filer.proto"], ["proto"])?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .generate_default_stubs(true)
        .emit_rerun_if_changed(false)
        .compile_fds(all)?;
    Ok(())
}
