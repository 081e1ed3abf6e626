//! Sources and holders that answer pings and give no blocks, and transfers that wait their turn.

use std::{fs, time::Duration};

use blockferry_agent::{Library, client::Tracker};
use blockferry_common::net::{Dialer, Meter};
use blockferry_integration::{BLOCK, MIB, Process, Program, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use blockferry_peer::Registrar;
use futures::future::try_join_all;
use tokio::{runtime::Builder, time::timeout};

use super::{bytes, gate::Gate};
use crate::fleet::{Fleet, agent};

/// Has every pass of a fail point wait for ever. The file appears when the first does.
fn hanging(fleet: &Fleet, program: Program, point: &str) -> Program {
    program.faults(&format!("{point}=return(hold:{})", fleet.lab.path("hung").display()))
}

fn runner(fleet: &Fleet, name: &str, content: &[u8]) -> (Site, String) {
    let site = fleet.site(&format!("{name}-runner"));
    let image = site.add(&fleet.lab.disk(name, content));
    (site, image)
}

/// A runner hangs at `point`, and a healthy one joins its transfer.
fn assert_another_takes_over(point: &str) {
    let (fleet, content) = (Fleet::new(), disk::noise(1, MIB));
    let [(stuck, image), (healthy, _)] = ["stuck", "healthy"].map(|name| runner(&fleet, name, &content));
    let mut first = hanging(&fleet, stuck.agent(["push", &image]), point).spawn();
    wait_until("the first push to hang", || fleet.lab.path("hung").exists());
    disk::assert_holds(&delivered(&healthy.push(&image), "production"), &content);
    first.wait().succeeded();
}

#[test]
fn a_source_whose_reads_hang_is_replaced_by_one_that_joins() {
    assert_another_takes_over("disk.read");
}

#[test]
fn a_source_that_goes_quiet_and_cannot_say_why_is_replaced_too() {
    assert_another_takes_over("send.blocks");
}

#[test]
fn a_push_whose_only_source_hangs_fails_and_names_the_file_whether_it_is_scanned_or_sent() {
    let fleet = Fleet::new();
    let (stuck, image) = runner(&fleet, "stuck", &disk::noise(1, MIB));
    fleet.lab.disk("unscanned", &disk::noise(2, MIB));
    let push =
        |subject| hanging(&fleet, stuck.agent(["push", subject, "--retry-for", "2s"]), "disk.read").spawn();
    for (mut push, name) in [(push(&image), "stuck"), (push("unscanned"), "unscanned")] {
        push.wait().failed(Kind::Interrupted).saying(&format!("/{name}: its storage has not answered"));
    }
}

#[test]
fn a_holder_whose_reads_hang_is_done_without() {
    let fleet = Fleet::new();
    let (paris, _) = runner(&fleet, "old", &disk::noise(1, MIB));
    let content = [disk::noise(1, MIB), disk::noise(2, MIB)].concat();
    fleet.release("new", &content);
    let pulled = hanging(&fleet, agent(&paris, "pull new"), "disk.read").json();
    disk::assert_holds(&delivered(&pulled, "old-runner"), &content);
    assert!(pulled["warnings"][0].as_str().unwrap().contains("has not answered"), "{pulled:#}");
}

#[test]
fn transfers_past_the_limit_wait_their_turn() {
    let mut fleet = Fleet::with_options(&["--max-transfers", "1"]);
    let (gate, contents) =
        (Gate::at(&fleet.lab, "receive.planned"), [1, 2].map(|seed| disk::noise(seed, MIB)));
    fleet.tracker.restart_with(|tracker| gate.arm(tracker));
    let images = [0, 1].map(|index| fleet.build(&format!("web-{index}"), &contents[index]));
    let push = |image: &str| fleet.dev.agent(["push", image, "--json"]).spawn();
    let mut pushes = vec![push(&images[0])];
    gate.pass_after(|| {
        pushes.push(push(&images[1]));
        wait_until("the second to be queued", || {
            fleet.tracker.log().contains("waiting for another transfer")
        });
        assert_eq!(fleet.dev.status(&images[1], "production"), "in-progress");
    });
    for (push, content) in pushes.iter_mut().zip(&contents) {
        disk::assert_holds(&delivered(&push.wait().succeeded().json(), "production"), content);
    }
}

#[test]
fn more_syncs_at_once_than_the_runtime_has_threads_all_end() {
    let fleet = Fleet::new();
    let library = Library::open(&fleet.lab.path("crowded"), None, &"crowded".parse().unwrap()).unwrap();
    let runtime = Builder::new_current_thread().max_blocking_threads(2).enable_all().build().unwrap();
    let synced = runtime.block_on(async {
        let dialer = Dialer::new(fleet.tracker.url().parse().unwrap(), None);
        let registrar = Registrar::new(&library, Tracker::connect(&dialer, &Meter::default()));
        timeout(Duration::from_secs(120), try_join_all((0..8).map(|_| registrar.sync()))).await
    });
    runtime.shutdown_background();
    assert_eq!(synced.unwrap().unwrap().len(), 8);
}

#[test]
fn a_holder_whose_qemu_hangs_is_done_without() {
    let fleet = Fleet::new();
    let (paris, gate) = (fleet.site("paris"), Gate::at(&fleet.lab, "receive.planned"));
    let (old, holder) = (fleet.lab.disk("old", &disk::noise(1, MIB)), fleet.lab.path("old.qcow2"));
    Program::new("qemu-img").args(args!["convert", "-O", "qcow2", old, holder]).succeeds();
    paris.add(&holder);
    let content = [disk::noise(1, MIB), disk::noise(2, BLOCK)].concat();
    fleet.release("new", &content);
    let mut pull = gate.arm(agent(&paris, "pull new --json")).spawn();
    gate.pass_after(|| {
        let threads = fs::read_dir(format!("/proc/{}/task", pull.id())).unwrap().flatten();
        let children: String =
            threads.flat_map(|thread| fs::read_to_string(thread.path().join("children"))).collect();
        Program::new("sh").args(["-c", &format!("kill -STOP {children}")]).succeeds();
    });
    let pulled = pull.wait().succeeded().json();
    disk::assert_holds(&delivered(&pulled, "paris"), &content);
    assert!(bytes(&pulled, "repaired") >= MIB, "{pulled:#}");
}

/// One destination has an image to be sampled against, so the source's word to wait comes where a sample is due.
#[test]
fn requests_past_a_sources_limit_wait_their_turn() {
    let (mut fleet, content) = (Fleet::with_options(&["--max-transfers", "1"]), disk::noise(1, MIB));
    fleet.release("web", &content);
    let hung = fleet.lab.path("hung");
    fleet
        .tracker
        .restart_with(|tracker| tracker.faults(&format!("send.blocks=4*return(hold:{})", hung.display())));
    let sites = Vec::from_iter((0..6).map(|number| format!("site-{number}")));
    fleet.site(&sites[5]).add(&fleet.lab.disk("other", &disk::edited(1, &content)));
    // Each has its own level, so that none waits for another's patch instead.
    let pull = |(level, site): (u8, &String)| {
        agent(&fleet.site(site), &format!("pull web --json --retry-for 0s --compression {level}")).spawn()
    };
    let mut pulls = Vec::from_iter((1..).zip(&sites[..4]).map(pull));
    wait_until("four to be supplied", || fleet.tracker.log().matches("supplying").count() == 4);
    pulls.extend((5..).zip(&sites[4..]).map(pull));
    wait_until("two to be queued", || fleet.tracker.log().matches("waiting for another").count() == 2);
    // Long enough to be told to wait.
    std::thread::sleep(std::time::Duration::from_secs(3));
    wait_until("the pulls to end", || {
        // A request that comes to the point late makes the file again.
        let _ = fs::remove_file(&hung);
        !pulls.iter_mut().any(Process::is_running)
    });
    for (pull, site) in pulls.iter_mut().zip(&sites) {
        disk::assert_holds(&delivered(&pull.wait().succeeded().json(), site), &content);
    }
}
