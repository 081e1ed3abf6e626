//! The Proxmox recipe, from the manual's lines through the packaged files. Scripts stand in for `qm` and `systemctl`,
//! and a thread for the socket unit.

use std::{
    fs,
    io::{Read, Write},
    os::{
        fd::OwnedFd,
        unix::net::{UnixListener, UnixStream},
    },
    path::Path,
};

use blockferry_integration::{Lab, MIB, Program, disk};
use blockferry_model::failure::Kind;

use super::{example, install, page, shell};
use crate::fleet::{Fleet, agent};

/// Moves the system's directories into the lab.
fn rooted(lab: &Lab, text: &str) -> String {
    let places =
        [("/etc/blockferry", "etc"), ("/usr/lib/blockferry", "bin"), ("/run", "."), ("/var/lib", ".")];
    places
        .iter()
        .fold(text.into(), |text, (from, to)| text.replace(from, &lab.path(to).display().to_string()))
}

fn settings(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('='))
}

fn setting(text: &str, key: &str) -> String {
    settings(text).find(|pair| pair.0 == key).expect(key).1.into()
}

/// Does what the two units say, and returns the socket's path.
fn listen(lab: &Lab) -> String {
    let unit = |name: &str| rooted(lab, &page(&format!("deploy/proxmox/blockferry-proxmox{name}")));
    let (path, service) = (setting(&unit(".socket"), "ListenStream"), unit("@.service"));
    let environment = fs::read_to_string(setting(&service, "EnvironmentFile")).unwrap();
    let program = shell(lab).args([setting(&service, "ExecStart")]);
    let program = settings(&environment).fold(program, |program, (key, value)| program.env(key, value));
    let listener = UnixListener::bind(&path).unwrap();
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let end = || OwnedFd::from(socket.try_clone().unwrap());
            program.command().stdin(end()).stdout(end()).stderr(end()).status().unwrap();
        }
    });
    path
}

#[test]
fn a_push_ends_as_the_import_does_and_root_gets_only_raw_disks_of_the_library() {
    let fleet = Fleet::new();
    let (lab, shell) = (&fleet.lab, shell(&fleet.lab));
    fs::create_dir(lab.path("etc")).unwrap();
    for (file, directory) in [
        ("systemd/agent.env", "etc"),
        ("proxmox/proxmox.env", "etc"),
        ("proxmox/proxmox-hook", "bin"),
        ("proxmox/proxmox-import", "bin"),
    ] {
        let path = lab.path(directory).join(Path::new(file).file_name().unwrap());
        fs::write(path, rooted(lab, &page(&format!("deploy/{file}")))).unwrap();
    }
    Program::new("chmod")
        .args(["+x", "bin/proxmox-hook", "bin/proxmox-import"])
        .in_directory(lab.path(""))
        .succeeds();
    install(lab, "systemctl", "");
    shell.clone().args([rooted(lab, &example(&page("docs/pipelines.md"), "Proxmox"))]).succeeds();
    let options = setting(&fs::read_to_string(lab.path("etc/agent.env")).unwrap(), "OPTIONS");
    let hook = options.split(' ').skip_while(|word| *word != "--on-available");
    let _daemon =
        lab.site_in(lab.path("blockferry"), "pve", &fleet.tracker.url()).daemon().args(hook).start();

    let source = lab.disk("web.img", &disk::noise(1, MIB));
    let push = agent(&fleet.dev, "push web.img --to pve");
    push.fails(Kind::Other).saying("systemctl enable");
    let socket = listen(lab);
    install(lab, "qm", "echo 'the storage is full' >&2; exit 255");
    push.fails(Kind::Other).saying("the storage is full");
    install(lab, "qm", r#"[ "$1 $2" = "disk import" ] && qemu-img convert "$4" "vm-$3-on-$5""#);
    push.succeeds();
    disk::assert_same(&source, &lab.path("vm-9000-on-local-lvm"));

    shell.args(["qemu-img create -f qcow2 nested 1M"]).succeeds();
    agent(&fleet.dev, "push nested --format raw --to pve").fails(Kind::Other).saying("as a raw disk");
    let (mut client, mut answer) = (UnixStream::connect(socket).unwrap(), String::new());
    client.write_all(b"../../web\n").and_then(|()| client.shutdown(std::net::Shutdown::Write)).unwrap();
    client.read_to_string(&mut answer).unwrap();
    assert_eq!(answer, "that is not an image's uuid\n");
    disk::assert_same(&source, &lab.path("vm-9000-on-local-lvm"));
}
