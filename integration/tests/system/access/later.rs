//! Agents go on working with a later tracker, which a proxy plays: it adds to what the real one says.

use blockferry_integration::{BLOCK, args, delivered, disk, wait_until};
use blockferry_proto::{Job, Order, job};
use prost::Message;

use super::new_id;
use crate::go_between::{GoBetween, framed};

/// A message with only an empty field 15, and one that has that in its field 2, which in an event is a job.
const UNKNOWN: &[u8] = b"\x7a\x00";
const EVENT_OF_UNKNOWN_JOB: &[u8] = b"\x12\x02\x7a\x00";

/// What goes before the first message of an answer.
fn additions(method: &str) -> Vec<u8> {
    let order = Some(Order { image: new_id(), requires: vec!["teleport".into()], ..Order::default() });
    let too_much =
        Job { job: Some(job::Job::Receive(job::Receive { transfer: new_id(), order })) }.encode_to_vec();
    let messages = match method {
        "Attend" => vec![UNKNOWN, &too_much],
        "Deliver" => vec![UNKNOWN, EVENT_OF_UNKNOWN_JOB],
        _ => Vec::new(),
    };
    messages.into_iter().flat_map(framed).collect()
}

#[test]
fn an_unknown_job_or_event_costs_a_daemon_no_connection_and_a_push_nothing() {
    let lab = crate::lab();
    let tracker = lab.tracker().start();
    let later = GoBetween::before(&tracker.url(), |method, first| [&additions(method), first].concat());
    let paris = lab.site("paris", &later.url).daemon().start();
    wait_until("the daemon to refuse the order that requires too much", || later.count("Report") == 1);
    assert!(paris.log().contains("lacks the feature teleport"), "{}", paris.log());

    let file = lab.disk("web.img", &disk::noise(1, 3 * BLOCK));
    let pushed = lab.site("dev", &later.url).agent(args!["push", file, "--to", "paris"]).json();
    disk::assert_same(&file, &delivered(&pushed, "paris"));
    assert_eq!(["Attend", "Deliver"].map(|method| later.count(method)), [1, 1]);
}
