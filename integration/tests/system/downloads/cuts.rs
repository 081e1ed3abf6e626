//! Bodies that end early, and servers that resume badly.

use std::{fs, time::SystemTime};

use blockferry_integration::{MIB, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{
    Scene,
    mock::{Mock, Reply},
};

const TAG: &str = "ETag: \"1\"";
const PART: usize = MIB + 1234;

#[test]
fn a_download_rides_out_cuts_and_a_busy_server_and_gets_no_byte_twice() {
    let scene = Scene::new();
    let dated = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT\nDate: Tue, 02 Jan 2024 00:00:00 GMT";
    for validator in [TAG, dated] {
        let bytes = scene.bytes.clone();
        let mock = Mock::start(move |number, from| match number {
            0 => Reply::new("429 Too Many Requests\nRetry-After: 0", b""),
            2 => Reply::new("502 Bad Gateway", b"no disk"),
            _ => Reply::file(&bytes, from, validator).cut_after(PART),
        });
        scene.assert_takes(&scene.agent(&format!("add {}", mock.url)), &scene.bytes);
        assert_eq!(mock.ranges(), [None, None, Some(PART), Some(PART), Some(2 * PART), Some(3 * PART)]);
    }
}

#[test]
fn parts_of_two_files_are_never_joined() {
    let scene = Scene::new();
    let now = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT\nDate: Mon, 01 Jan 2024 00:00:00 GMT";
    type Later = fn(&[u8], Option<usize>, &str) -> Reply;
    // The first file's validator, and how the server answers once it has another file.
    let servers: [(&str, Later); 8] = [
        ("ETag: W/\"1\"", Reply::file),
        ("Server: bare", Reply::file),
        (now, Reply::file),
        (TAG, |bytes, _, tag| Reply::file(bytes, None, tag)),
        (TAG, |bytes, from, _| Reply::file(bytes, from, "ETag: \"2\"")),
        (TAG, |bytes, from, tag| Reply::file(bytes, from.map(|from| from - 512), tag)),
        (TAG, |bytes, from, tag| Reply::file(&bytes[..bytes.len() - from.map_or(0, |_| 512)], from, tag)),
        (TAG, |bytes, from, tag| match from {
            Some(_) => Reply::new("416 Range Not Satisfiable", b""),
            None => Reply::file(bytes, None, tag),
        }),
    ];
    for (validator, later) in servers {
        let (old, new) = (disk::noise(9, scene.bytes.len()), scene.bytes.clone());
        let mock = Mock::start(move |number, from| match number {
            0 => Reply::file(&old, None, validator).cut_after(2 * PART),
            _ => later(&new, from, validator),
        });
        scene.assert_takes(&scene.agent(&format!("add {}", mock.url)), &scene.bytes);
    }
}

#[test]
fn a_body_that_is_always_short_is_given_up_on_and_one_of_no_length_is_warned_of() {
    let scene = Scene::new();
    for head in ["Content-Length: 9000", "Content-Length: 9000\nETag: \"1\"", "Transfer-Encoding: chunked"] {
        let mock = Mock::start(move |_, _| Reply::new(&format!("200 OK\n{head}"), b"4\r\ndisk\r\n"));
        scene.agent(&format!("push {} --tag web", mock.url)).fails(Kind::Interrupted).saying("cut short");
    }
    assert_eq!(scene.agent("list").json()["images"], serde_json::json!([]));

    let bytes = scene.bytes.clone();
    let mock = Mock::start(move |_, _| Reply::new("200 OK", &bytes));
    let warnings = scene.agent(&format!("add {}", mock.url)).json()["warnings"].to_string();
    assert!(warnings.contains("no length"), "{warnings}");
}

/// Its first answer stops halfway, and stays open.
fn stalling(scene: &Scene) -> Mock {
    let bytes = scene.bytes.clone();
    Mock::start(move |number, from| match number {
        0 => Reply::file(&bytes, from, TAG).cut_after(PART).hanging(),
        _ => Reply::file(&bytes, from, TAG),
    })
}

fn wait_until_noted(scene: &Scene) {
    let counts_it = |file| fs::read_to_string(file).is_ok_and(|note| note.contains(&PART.to_string()));
    let notes = || scene.unfinished().into_iter().filter(|file| file.extension().unwrap() == "resume");
    wait_until("the part to be durable", || notes().any(counts_it));
}

#[test]
fn a_silent_server_is_asked_again() {
    let scene = Scene::new();
    let mock = stalling(&scene);
    scene.assert_takes(&scene.agent(&format!("add {}", mock.url)), &scene.bytes);
    assert_eq!(mock.ranges(), [None, Some(PART)]);
}

#[test]
fn a_stuck_command_holds_up_no_other_and_what_it_leaves_when_killed_is_used() {
    let scene = Scene::new();
    let mock = stalling(&scene);
    let add = scene.agent(&format!("add {}", mock.url));
    let mut stuck = add.spawn();
    wait_until_noted(&scene);
    stuck.signal(rustix::process::Signal::STOP);
    scene.assert_takes(&add, &scene.bytes);
    stuck.kill();
    scene.assert_takes(&add, &scene.bytes);
    assert_eq!(mock.ranges(), [None, None, Some(PART)]);
    assert!(scene.unfinished().is_empty());
}

#[test]
fn with_a_checksum_a_new_signature_resumes_and_a_rotten_part_is_fetched_again() {
    let scene = Scene::new();
    let (mock, checksum) = (stalling(&scene), scene.checksum("sha256", "www/web.img"));
    let add =
        |signature| scene.agent(&format!("add {}?signature={signature} --checksum {checksum}", mock.url));
    let mut first = add(1).spawn();
    wait_until_noted(&scene);
    first.interrupt().failed(Kind::Interrupted);
    let part = scene.unfinished().into_iter().find(|file| file.extension().unwrap() == "download").unwrap();
    disk::patch(&part, 100, b"rot");
    scene.assert_takes(&add(2), &scene.bytes);
    assert_eq!(mock.ranges(), [None, Some(PART), None]);
}

#[test]
fn a_download_that_nobody_goes_on_with_is_swept_after_a_day() {
    let scene = Scene::new();
    let mock = stalling(&scene);
    let mut add = scene.agent(&format!("add {}", mock.url)).spawn();
    wait_until_noted(&scene);
    add.signal(rustix::process::Signal::STOP);
    let files_after_a_sweep = |time: SystemTime| {
        scene.unfinished().iter().for_each(|file| fs::File::open(file).unwrap().set_modified(time).unwrap());
        scene.agent("add www/web.img").succeeds();
        scene.unfinished().len()
    };
    assert_eq!(files_after_a_sweep(SystemTime::UNIX_EPOCH), 2);
    add.kill();
    assert_eq!([SystemTime::now(), SystemTime::UNIX_EPOCH].map(files_after_a_sweep), [2, 0]);
}
