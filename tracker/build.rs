//! Lets a program link against a system RocksDB that is older than the crate's bindings.
//!
//! RocksDB 7.8 lacks a function that only drop glue refers to, for a type that is never made here.
//! `PROVIDE` defines it only where no library does. Every package that links RocksDB uses this script.

use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-env-changed=ROCKSDB_LIB_DIR");
    if env::var_os("ROCKSDB_LIB_DIR").is_some() {
        let script = PathBuf::from(env::var("OUT_DIR")?).join("rocksdb.ld");
        fs::write(&script, "PROVIDE(rocksdb_write_buffer_manager_destroy = 0);\n")?;
        println!("cargo:rustc-link-arg={}", script.display());
    }
    Ok(())
}
