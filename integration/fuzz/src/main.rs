//! Hands libFuzzer's inputs to the target that the environment names.

#![no_main]

use std::{cell::RefCell, env, path::Path};

use blockferry_fuzz::Target;

thread_local! {
    static TARGET: RefCell<Target> = {
        let [name, directory] = ["FUZZ_TARGET", "FUZZ_DIRECTORY"].map(|name| env::var(name).expect(name));
        RefCell::new(blockferry_fuzz::target(&name, Path::new(&directory)))
    };
}

libfuzzer_sys::fuzz_target!(init: TARGET.with(|_| {}), |input: &[u8]| TARGET.with_borrow_mut(|target| target(input)));
