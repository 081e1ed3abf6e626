//! Compiles the contract with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=blockferry");
    let files = ["tracker", "site", "analysis"].map(|name| format!("blockferry/v1/{name}.proto"));
    let contract = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), contract.encode_to_vec())?;
    tonic_prost_build::configure().bytes(".blockferry.v1.Chunk.data").compile_fds(contract)?;
    Ok(())
}
