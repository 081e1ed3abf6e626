//! The manual holds: its examples run, and it and the help texts cover every command.

mod ci;
mod proxmox;

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use blockferry_integration::{Lab, Outcome, Port, Program, args, delivered, disk, wait_until};

use crate::{
    fleet::{agent, image_of, list},
    lab,
};

pub(crate) fn page(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)).unwrap()
}

/// The language and the text of the first example under a heading.
pub(crate) fn block<'a>(page: &'a str, heading: &str) -> (&'a str, &'a str) {
    let (_, section) = page.split_once(&format!("# {heading}\n")).expect(heading);
    section.split("```").nth(1).unwrap().split_once('\n').unwrap()
}

/// Its shell lines, be it a script or a template.
fn example(page: &str, heading: &str) -> String {
    let (language, block) = block(page, heading);
    let lines = block.lines().filter_map(|line| match language {
        "hcl" => line.trim().strip_prefix('"')?.strip_suffix("\","),
        _ => Some(line),
    });
    lines.collect::<Vec<_>>().join("\n")
}

/// Puts a script among the lab's commands, or with `../` in its working directory.
fn install(lab: &Lab, name: &str, script: &str) {
    fs::create_dir_all(lab.path("bin")).unwrap();
    let path = lab.path("bin").join(name);
    fs::write(&path, format!("#!/bin/sh\n{script}\n")).unwrap();
    fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
}

/// A shell in the lab, in which `agent` and `tracker` are this build.
pub(crate) fn shell(lab: &Lab) -> Program {
    install(lab, "agent", &format!("exec '{}' \"$@\"", env!("CARGO_BIN_EXE_agent-under-test")));
    install(lab, "tracker", &format!("exec '{}' \"$@\"", env!("CARGO_BIN_EXE_tracker-under-test")));
    let path = format!("{}:{}", lab.path("bin").display(), std::env::var("PATH").unwrap());
    let shell = Program::new("bash").args(["--norc", "-euo", "pipefail", "-c"]).in_directory(lab.path(""));
    shell.env("PATH", path).env("HOME", lab.path("")).env("XDG_DATA_HOME", lab.path("data"))
}

/// Every `sh` block, a line at a time as a reader types them. Only the tracker's port is another.
#[test]
fn the_readmes_commands_run() {
    let (lab, port, readme) = (lab(), Port::reserve(), page("README.md"));
    let sources =
        [1, 2].map(|number| lab.disk(&format!("web-{number}.img"), &disk::blocks(number..number + 20)));
    let (shell, mut daemons) = (shell(&lab).env("FERRY_TRACKER", port.url()), Vec::new());
    for line in readme.split("```").filter_map(|block| block.strip_prefix("sh\n")).flat_map(str::lines) {
        assert!(!line.contains("://"), "a line that names a host belongs in a `console` block: {line}");
        let Some((daemon, _)) = line.split_once(" &").filter(|(_, rest)| !rest.starts_with('&')) else {
            shell.clone().args([line]).succeeds();
            continue;
        };
        let address =
            if daemon.starts_with("tracker") { port.address().to_string() } else { "127.0.0.1:0".into() };
        let mut daemon = shell.clone().args([format!("exec {daemon} --listen {address}")]).spawn();
        wait_until(line, || daemon.output().contains("listening") || !daemon.is_running());
        daemons.push(daemon);
    }
    let status = lab.site("watcher", &port.url()).agent(["status", "web-2.img"]).json();
    disk::assert_same(&sources[1], &delivered(&status, "production"));
}

#[test]
fn the_pipeline_examples_run() {
    let (lab, page) = (lab(), page("docs/pipelines.md"));
    let page = page.replace("/var/lib/", &lab.path("").display().to_string());
    let tracker = lab.tracker_in(lab.path("blockferry-tracker")).args(["--tls"]).start();
    let enrolled = |name: &str, library: &str| {
        lab.tracker_command(args!["enroll", name, "--role", "site", "--data", tracker.directory()])
            .succeeds();
        lab.site_in(lab.path(library), name, &tracker.url())
            .with_env("FERRY_CREDENTIALS", format!("{name}.pem"))
    };
    let (staging, production) =
        (enrolled("staging", "staging"), enrolled("production", "blockferry-tracker/library"));
    let _daemon = staging.daemon().start();
    let shell = shell(&lab).env("FERRY_TRACKER", tracker.url());
    let run = |shell: &Program, heading: &str| -> Outcome {
        shell.clone().args([example(&page, heading)]).succeeds()
    };
    install(&lab, "sudo", r#"shift 2; exec "$@""#);
    run(&shell, "What a runner needs");

    let secret = fs::read_to_string(lab.path("web-ci.pem")).unwrap();
    let runner =
        |name: &str| shell.clone().env("FERRY_CREDENTIALS", &secret).env("XDG_DATA_HOME", lab.path(name));
    let builds =
        [1, 2, 3].map(|number| lab.disk(&format!("build-{number}"), &disk::blocks(number..number + 20)));
    let stable = production.library().join("tags/web:stable");
    for (number, system) in (1..).zip([ci::GITHUB, ci::GITLAB]) {
        install(&lab, "../build-disk.sh", &format!("cp build-{number} disk.img"));
        let mut pipeline = system.pipeline(&lab, runner(&number.to_string()), number);
        pipeline.job("build").succeeded();
        pipeline.job("promote").succeeded();
        disk::assert_same(&stable, &builds[number - 1]);
        let listed = agent(&production, &format!("list --label commit=abc{number}")).json();
        assert_eq!(list(&listed["images"])[0]["name"], format!("web-{number}"));
    }

    shell
        .clone()
        .args(["mkdir -p output libvirt/images; qemu-img convert -O qcow2 build-3 output/web.qcow2"])
        .succeeds();
    run(&runner("packer"), "Packer");
    disk::assert_same(&staging.library().join("tags/web:staging"), &builds[2]);
    assert!(run(&runner("promoter"), "Promoting and rolling back").text().ends_with("rollback"));
    disk::assert_same(&stable, &builds[1]);

    // libvirt's built-in mock hypervisor, which lives in the process that asks for it.
    install(
        &lab,
        "virt-install",
        "PATH=${PATH#*:} exec virt-install --connect test:///default --print-xml \"$@\"",
    );
    let domain =
        run(&shell.clone().env("FERRY_CREDENTIALS", "production.pem"), "Booting under libvirt").text();
    assert!(domain.contains("libvirt/images/web-1.qcow2\"/>"), "{domain}");
    let booted = image_of(&agent(&production, "status web:stable").json());
    runner("promoter").args(["agent tag web:stable web:staging"]).succeeds();
    shell.args(["qemu-img compare libvirt/images/web-1.qcow2 build-2"]).succeeds();
    assert!(!production.agent(["remove", &booted]).run().saying("pinned").status.success());
}

#[test]
fn the_way_from_commit_to_fleet_runs() {
    let (lab, page) = (lab(), page("docs/pipelines.md"));
    let tracker = lab.tracker().args(["--no-site"]).start();
    let (shell, mut daemons) = (shell(&lab).env("FERRY_TRACKER", tracker.url()), Vec::new());
    let lines = example(&page, "At each site");
    for (site, region) in [("canary", "eu"), ("paris", "eu"), ("tokyo", "asia")] {
        let line = format!("exec {} --listen 127.0.0.1:0", lines.trim_end());
        let daemon = shell
            .clone()
            .env("FERRY_SITE", site)
            .env("FERRY_LIBRARY", site)
            .env("REGION", region)
            .args([line])
            .spawn();
        wait_until(site, || daemon.output().contains("listening"));
        daemons.push(daemon);
    }
    install(&lab, "../restart-vms.sh", "echo $FERRY_SITE $FERRY_IMAGE_NAME >>restarted");
    install(&lab, "../smoke-test.sh", "[ $COMMIT != c3 ]");
    for number in 1..=3 {
        let (build, commit) =
            (lab.disk(&format!("build-{number}"), &disk::blocks(number..number + 20)), format!("c{number}"));
        install(&lab, "../build-disk.sh", &format!("cp {} disk.img", build.display()));
        let runner = shell.clone().env("XDG_DATA_HOME", lab.path(&commit)).env("COMMIT", commit);
        let outcome = runner.args([example(&page, "In the pipeline")]).run();
        assert_eq!(outcome.status.code(), Some(i32::from(number == 3)), "{outcome}");
    }
    ["canary", "paris", "tokyo"]
        .iter()
        .for_each(|site| disk::assert_same(&lab.path(site).join("tags/web:stable"), &lab.path("build-2")));
    let restarted = fs::read_to_string(lab.path("restarted")).unwrap();
    assert!(
        restarted.ends_with("canary web-c2\nparis web-c2\ntokyo web-c2\ncanary web-c3\ncanary web-c2\n"),
        "{restarted}"
    );
    assert!(shell.args([example(&page, "From any desk")]).succeeds().text().contains("rolled back"));
}

#[test]
fn the_export_example_gives_a_disk() {
    let lab = lab();
    let (tracker, source) = (lab.tracker().start(), lab.disk("web.img", &disk::blocks(1..300)));
    lab.site("dev", &tracker.url()).agent(["push", "web.img", "--tag", "web:stable"]).succeeds();
    let lines = example(&page("docs/nbd.md"), "Booting before it has arrived");
    let script = format!("trap 'kill $!' EXIT\n{lines}\nqemu-img compare vm.qcow2 {}", source.display());
    shell(&lab).env("FERRY_TRACKER", tracker.url()).args([script]).succeeds();
}

#[test]
fn every_command_has_an_example_and_every_option_is_in_the_manual() {
    let (lab, reference) = (lab(), page("docs/cli.md"));
    for name in ["agent", "tracker"] {
        let help = |words: &[&str]| {
            let command = if name == "agent" { lab.agent_command(words) } else { lab.tracker_command(words) };
            command.args(["-h"]).succeeds().text()
        };
        let top = help(&[]);
        let commands = top
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .take_while(|line| !line.is_empty())
            .filter(|line| !line.starts_with("   "))
            .filter_map(|line| line.split_whitespace().next());
        for command in commands.filter(|command| *command != "help") {
            let (text, line) = (help(&[command]), format!("{name} {command}"));
            assert!(
                text.split_once("\nExample").is_some_and(|(_, examples)| examples.contains(&line)),
                "{text}"
            );
            assert!(reference.contains(&format!("`{line}")), "docs/cli.md lacks `{line}`");
            let options = text.lines().filter(|line| line.trim().starts_with('-'));
            for option in
                options.filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--")))
            {
                assert!(reference.contains(option), "docs/cli.md lacks `{line} {option}`");
            }
        }
    }
}
