//! Transfers with faults, by the thousand, on the real engine, library, codec and planner.
//!
//! Supplies are in memory, the library is on tmpfs, and time is virtual. Each world runs on one thread, so its seed
//! decides everything. `docs/design.md` lists the faults and the promises.

#![allow(clippy::unwrap_used)]

mod audit;
mod catalog;
mod demands;
mod disk;
mod machine;
mod parcels;
mod planner;
mod plans;
mod release;
mod run;
mod script;
mod sharing;
mod source;
mod tally;
mod world;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::Instant,
};

use parking_lot::Mutex;
use tally::Tally;
use world::World;

/// Publishing waits for the file system's real clock to tick, so one world for each core would leave the cores idle.
const WORLDS_PER_CORE: usize = 4;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// Keeps rayon's work, and so every step that the library takes, on one thread.
fn alone<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(work)
}

#[test]
fn faulted_transfers_keep_every_promise() {
    let (wanted, first_seed) = (setting("SIMULATION_TRANSFERS", 600), setting("SIMULATION_SEED", 1));
    let (next_seed, total, began) =
        (AtomicU64::new(first_seed), Mutex::new(Tally::default()), Instant::now());
    let broken = Mutex::new(None);
    let work = || {
        while total.lock().faulted < wanted && broken.lock().is_none() {
            let seed = next_seed.fetch_add(1, Relaxed);
            match std::panic::catch_unwind(|| World::new(seed).live()) {
                Ok(tally) => total.lock().add(tally),
                Err(_) => *broken.lock() = Some(seed),
            }
        }
    };
    let threads = (WORLDS_PER_CORE * blockferry_host::task::cores()).min(wanted as usize).min(8);
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(|| alone(work))));
    if let Some(seed) = broken.into_inner() {
        panic!(
            "a promise was broken; `make simulate SIMULATION_SEED={seed} SIMULATION_TRANSFERS=1` repeats it, and SIMULATION_TRACE=1 shows each run"
        );
    }
    let total = total.into_inner();
    println!("{total}\nin {:.0} s", began.elapsed().as_secs_f64());
    total.assert_thorough();
}

#[test]
fn a_seed_decides_the_whole_run() {
    let trace = |seed| alone(|| World::new(seed).live()).trace;
    let traces = Vec::from_iter((0..4).map(trace));
    assert_eq!(traces, Vec::from_iter((0..4).map(trace)));
    assert_ne!(traces[0], traces[1]);
}
