//! A clock that is days off is named, with the dates, whichever end has it and whichever end refuses.

use std::time::Duration;

use blockferry_integration::{Outcome, Program, args, disk};
use blockferry_model::{failure::Kind, time::Timestamp};

use super::Realm;

const HOUR: i64 = 60 * 60;
const DAY: i64 = 24 * HOUR;

/// Holds that the words are followed by a time that lies so many seconds from now.
#[track_caller]
fn assert_dated(outcome: &Outcome, words: &str, seconds: i64) {
    let after = outcome.stderr.split_once(words).unwrap_or_else(|| panic!("no {words:?} in {outcome}")).1;
    let expected = Timestamp(Timestamp::now().0.saturating_add_signed((seconds - HOUR) * 1000));
    let hours = [0, 2].map(|hours| (expected + Duration::from_secs(hours * 3600)).to_string());
    assert!((hours[0].as_str()..hours[1].as_str()).contains(&after), "{outcome}");
}

#[track_caller]
fn assert_refused(command: &Program, (claim, date): (&str, i64), clock: i64) {
    let outcome = command.fails(Kind::Denied).saying("the clock on ").saying("set that clock");
    assert_dated(&outcome, claim, date);
    assert_dated(&outcome, " says ", clock);
}

#[test]
fn a_wrong_clock_at_the_caller_is_named() {
    let realm = Realm::new();
    let list = realm.member("ci", "reader --expires 1d").agent(["list"]);
    assert_refused(&list.clone().shifted(-2 * DAY), ("valid only from ", -DAY), -2 * DAY);
    assert_refused(&list.shifted(2 * DAY), ("expired at ", DAY), 2 * DAY);
}

#[test]
fn a_wrong_clock_at_the_tracker_is_named() {
    let mut realm = Realm::new();
    let list = realm.member("ci", "reader --expires 1d").agent(["list"]);
    realm.tracker.restart_with(|program| program.shifted(-2 * DAY));
    assert_refused(&list, ("valid only from ", -DAY), -2 * DAY);
    // Now the caller refuses first, and knows only its own clock.
    realm.tracker.restart_with(|program| program.shifted(2 * DAY));
    assert_refused(&list, ("valid only from ", DAY), 0);
}

#[test]
fn credentials_that_are_not_valid_by_the_trackers_clock_can_do_nothing() {
    let realm = Realm::new();
    let source = realm.lab.disk("web.img", &disk::noise(1, 9000));
    let cases = [
        ("old", -DAY, -18 * HOUR, ("expired at ", -12 * HOUR)),
        ("early", 3 * DAY, 0, ("valid only from ", 2 * DAY)),
    ];
    for (name, enrolled, clock, claim) in cases {
        realm.operator(&["enroll", name, "--role", "admin", "--expires", "12h"]).shifted(enrolled).succeeds();
        let site =
            realm.lab.site(name, &realm.tracker.url()).with_env("FERRY_CREDENTIALS", format!("{name}.pem"));
        for command in
            [site.agent(args!["push", source]), site.agent(["list"]), site.tracker(["revoke", name])]
        {
            assert_refused(&command.shifted(clock), claim, 0);
        }
    }
}
