//! What a person sees of a push, and the ways to name an image and to give options.

use blockferry_integration::{BLOCK, MIB, Program, args, delivered, disk, wait_until};

use crate::fleet::{Fleet, agent, image_of, list};

#[test]
fn a_push_ends_with_a_summary_and_the_image_is_listed() {
    let fleet = Fleet::new();
    fleet.release("web-1.img", &disk::blocks(1..=75));
    fleet.lab.disk("web-2.img", &disk::blocks((1..=100).chain([0; 150])));
    let image = agent(&fleet.dev, "add web-2.img").succeeds().text();
    let summary = fleet.dev.agent(["push", &image]).succeeds().text();
    let path = delivered(&fleet.dev.agent(["status", &image]).json(), "production").display().to_string();
    let figures =
        ["size      1.0 MB, of which 409.6 kB is data", "reused    307.2 kB", "102.4 kB of missing", "time "];
    for words in figures.into_iter().chain([&*image, &format!("available at production: {path}")]) {
        assert!(summary.contains(words), "no {words:?} in\n{summary}");
    }

    let has_line = |command: &str, words: &[&str]| {
        let shown = agent(&fleet.dev, command).succeeds().text();
        assert!(shown.lines().any(|line| words.iter().all(|word| line.contains(word))), "{shown}");
    };
    has_line("status web-2", &["production", "available", &path]);
    has_line("list", &[&image, "web-2.img", "1.0 MB", "production: available"]);
    assert_eq!(list(&agent(&fleet.dev, "list").json()["images"]).len(), 2);
}

#[test]
fn progress_is_plain_lines_in_a_log_and_a_bar_on_a_terminal() {
    let fleet = Fleet::new();
    let [logged, watched] =
        [1, 2].map(|seed| fleet.build(&format!("{seed}.img"), &disk::noise(seed, 4 * MIB)));
    let push = agent(&fleet.dev, &format!("push {logged} --limit 20kB")).spawn();
    let line = format!("exec \"$AGENT\" push {watched} --limit 20kB --library dev");
    let terminal =
        Program::new("script").args(["-qfec", &line, "/dev/null"]).in_directory(fleet.lab.path(""));
    let terminal = terminal.env("AGENT", env!("CARGO_BIN_EXE_agent-under-test")).env("TERM", "xterm");
    let terminal = terminal.env("FERRY_TRACKER", fleet.tracker.url()).spawn();

    wait_until("a bar", || terminal.output().contains("production [") && terminal.output().contains('\x1b'));
    wait_until("a line", || push.log().contains("%, in-progress, received"));
    assert!(!push.log().contains(['\r', '\x1b']) && push.output().is_empty(), "{}", push.log());
    assert_eq!(fleet.dev.status(&logged, "production"), "in-progress");
}

#[test]
fn an_image_is_a_uuid_a_prefix_a_name_or_a_tag() {
    let fleet = Fleet::new();
    let file = fleet.lab.disk("disque d'été.img", &disk::noise(1, BLOCK));
    let image = fleet.dev.add(&file);
    fleet.dev.agent(args!["push", file, "--name", "web 1", "--tag", "web:stable"]).succeeds();
    let names = ["disque d'été.img", "disque d'été", "web 1", "web:stable"];
    for reference in names.into_iter().chain([&image, &image[..4], &image.to_uppercase()]) {
        assert_eq!(image_of(&fleet.site("other").agent(["status", reference]).json()), image);
    }
}

#[test]
fn common_options_go_before_or_after_the_command_and_a_library_remembers_its_site() {
    let fleet = Fleet::new();
    fleet.lab.disk("web.img", &disk::noise(1, BLOCK));
    let url = fleet.tracker.url();
    let run = |line: String| fleet.lab.agent_command(line.split(' ')).succeeds().json();
    run(format!("--json --tracker {url} --site paris --library here add web.img"));
    let pulled = run(format!("pull web --library here --json --tracker {url}"));
    assert_eq!(pulled["sites"]["paris"]["status"], "available");

    // With neither, the site is the host and the library is the user's.
    let status = run(format!(
        "status {} --json --tracker {url}",
        image_of(&run(format!("add web.img --json --tracker {url}")))
    ));
    assert_eq!(status["sites"].as_object().unwrap().len(), 3, "{status}");
    assert!(fleet.lab.path("data/blockferry/library.json").exists());
}
