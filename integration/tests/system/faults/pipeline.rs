//! The steps of a push overlap, and what was done ahead is never needed or left behind.

use std::{fs::File, os::unix::fs::FileExt, path::PathBuf, thread, time::Duration};

use blockferry_integration::{BLOCK, Lab, Link, MIB, Relay, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{bytes, gate::Gate, image_of, production, rot::rot};
use crate::lab;

/// Enough for some 90 branches, which is several batches.
const SPANS: u64 = 3000;

/// Every other block is zeros, so that each of the rest is a span.
fn many_spans(lab: &Lab, name: &str, label: impl Fn(u64) -> u64) -> PathBuf {
    lab.disk(name, &disk::blocks((1..=SPANS).flat_map(|span| [label(span), 0])))
}

/// The manifest nodes in a catalog that passes its check.
fn nodes(site: &Site) -> u64 {
    site.tracker(["check"]).json()["rows"]["nodes"].as_u64().unwrap()
}

#[test]
fn the_tracker_has_the_spans_before_the_scan_has_ended() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (dev, gate) = (lab.site("dev", &tracker.url()), Gate::at(&lab, "scan.done"));
    let source = many_spans(&lab, "web.img", |span| span);
    let mut push = gate.arm(dev.agent(args!["push", source, "--json"])).spawn();
    gate.pass_after(|| wait_until("the spans to be announced", || nodes(&dev) > SPANS));
    let pushed = push.wait().succeeded().json();
    disk::assert_same(&source, &delivered(&pushed, "production"));
    // Once, a span's name, seal and fingerprint take about 95 bytes, and its place in the request 10.
    assert!(bytes(&pushed, "wire") - bytes(&pushed, "missing") < 140 * SPANS as usize, "{pushed:#}");
}

#[test]
fn going_ahead_sends_no_span_that_is_known_or_repeated() {
    let lab = lab();
    let tracker = lab.tracker().start();
    // Each span comes again in another branch, while the first may still be on its way.
    let label = |span: u64| if span % 400 < 200 { span } else { (span - 200) ^ 1 }.max(1);
    let relay = Relay::new(tracker.address(), Link::new(1000, 200));
    lab.site("dev", &relay.url()).add(&many_spans(&lab, "one.img", label));
    // A name for each span, and a seal and a fingerprint for half.
    assert!(relay.traffic().total() < 80 * SPANS, "{}", relay.traffic().total());

    let runner = lab.site("runner", &tracker.url());
    runner.push(lab.path("one.img"));
    let source = many_spans(&lab, "two.img", |span| if span == 1700 { 9999 } else { label(span) });
    let pushed = runner.push(&source);
    disk::assert_same(&source, &delivered(&pushed, "production"));
    assert!(bytes(&pushed, "wire") < 32_000, "{pushed:#}");
}

#[test]
fn a_link_that_is_cut_during_the_scan_only_costs_time() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let relay = Relay::new(tracker.address(), Link::default());
    let (dev, gate) = (lab.site("dev", &relay.url()), Gate::at(&lab, "scan.done"));
    let source = many_spans(&lab, "web.img", |span| span);
    relay.cut_after(50 * SPANS);
    let mut push = gate.arm(dev.agent(args!["push", source, "--json"])).spawn();
    gate.pass_after(|| wait_until("the cut", || !relay.is_armed()));
    disk::assert_same(&source, &delivered(&push.wait().succeeded().json(), "production"));
    assert!(nodes(&dev) > SPANS);
}

#[test]
fn what_went_ahead_outlasts_a_scan_that_finds_nothing_for_longer_than_a_lease() {
    let lab = lab();
    let mut tracker = lab.tracker().start();
    // A lease is a minute by the tracker's clock, which here runs twice as fast.
    tracker.restart_with(|tracker| tracker.shifted(0).env("FAKETIME", "+0 x2"));
    let (dev, gate) = (lab.site("dev", &tracker.url()), Gate::at(&lab, "scan.done"));
    let mut add = gate.arm(dev.agent(args!["add", many_spans(&lab, "web.img", |span| span)])).spawn();
    gate.pass_after(|| {
        wait_until("the spans to be announced", || nodes(&dev) > SPANS);
        thread::sleep(Duration::from_secs(33));
        assert!(nodes(&dev) > SPANS);
    });
    assert!(!add.wait().succeeded().stderr.contains("trying again"));
}

#[test]
fn what_went_ahead_of_a_failed_scan_is_reclaimed() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (dev, gate) = (lab.site("dev", &tracker.url()), Gate::at(&lab, "scan.done"));
    let source = many_spans(&lab, "web.img", |span| span);
    let mut add = gate.arm(dev.agent(args!["add", source])).spawn();
    gate.pass_after(|| {
        wait_until("the spans to be announced", || nodes(&dev) > SPANS);
        disk::patch(&source, 0, b"a build wrote this");
    });
    add.wait().failed(Kind::Verification).saying("changed while it was being read");
    wait_until("the nodes to be reclaimed", || nodes(&dev) == 0);
}

#[test]
fn reused_blocks_are_copied_while_their_spans_wait_and_are_checked_all_the_same() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (dev, old) = (lab.site("dev", &tracker.url()), disk::noise(1, MIB));
    let holder = image_of(&dev.push(lab.disk("one.img", &old)));
    // Every span has a new block.
    let mut new = old.clone();
    new.iter_mut().step_by(2 * BLOCK).for_each(|byte| *byte ^= 1);
    let source = lab.disk("two.img", &new);
    let (image, production) = (dev.add(&source), production(&lab, &tracker));
    rot(production.library(), &holder, 101 * BLOCK as u64);

    let gate = Gate::at(&lab, "send.blocks");
    let mut push = gate.arm(dev.agent(["push", &image, "--json"])).spawn();
    gate.pass_after(|| {
        let (partial, mut block) = (production.library().join(format!("incoming/{image}/image")), [0; BLOCK]);
        wait_until("the last reused block", || {
            File::open(&partial).and_then(|file| file.read_exact_at(&mut block, (MIB - BLOCK) as u64)).is_ok()
                && new.ends_with(&block)
        });
    });
    let pushed = push.wait().succeeded().json();
    disk::assert_same(&source, &delivered(&pushed, "production"));
    assert!(bytes(&pushed, "repaired") > 0, "{pushed:#}");
}
