//! The action and the template, run as their systems would run them.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

use blockferry_integration::{BLOCK, disk};
use serde_json::json;

use super::{Issuer, Scene, write_rule};
use crate::manual::{page, shell};

/// The lines of a YAML file's one block of text.
fn script(file: &str) -> String {
    let lines = Vec::from_iter(file.lines().skip_while(|line| !line.ends_with(" |")).skip(1));
    let margin = lines[0].len() - lines[0].trim_start().len();
    lines
        .iter()
        .map_while(|line| line.strip_prefix(&" ".repeat(margin)))
        .map(|line| format!("{line}\n"))
        .collect()
}

#[test]
fn the_action_gets_a_token_as_github_gives_it_and_takes_its_inputs_as_text() {
    let scene = Scene::new("");
    let (lab, (_issuer, token)) = (&scene.realm.lab, scene.issuer().start(&scene.realm.lab));
    let (service, action) = (TcpListener::bind("127.0.0.1:0").unwrap(), page("deploy/github/action.yml"));
    let url = format!("http://{}/token?api-version=2.0", service.local_addr().unwrap());
    let asked = thread::spawn(move || {
        let (socket, body) = (service.accept().unwrap().0, json!({"value": token}).to_string());
        let heading = Vec::from_iter(
            BufReader::new(&socket).lines().map(Result::unwrap).take_while(|line| !line.is_empty()),
        );
        write!(&socket, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        heading.join("\n")
    });

    let source = lab.disk("-my $(disk).img", &disk::noise(1, BLOCK));
    lab.sh("ssh-keygen -q -t ed25519 -N '' -f key");
    let (tracker, key) = (scene.realm.tracker.url(), fs::read_to_string(lab.path("key")).unwrap());
    let inputs = json!({"image": "-my $(disk).img", "tracker": tracker, "authority": scene.authority, "tags": "web:a, web:b\n", "sign": key});
    let mut step =
        shell(lab).env("ACTIONS_ID_TOKEN_REQUEST_URL", url).env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "hush");
    for (variable, input) in
        action.lines().filter_map(|line| line.trim().strip_suffix(" }}")?.split_once(": ${{ inputs."))
    {
        step = step.env(variable, inputs[input].as_str().unwrap_or_default());
    }
    step.env("GITHUB_OUTPUT", "outputs").env("GITHUB_SHA", "abc").args([script(&action)]).succeeds();

    let asked = asked.join().unwrap();
    assert!(
        asked.contains(&format!("?api-version=2.0&audience={}", scene.authority.replace(':', "%3A"))),
        "{asked}"
    );
    assert!(asked.contains("authorization: Bearer hush"), "{asked}");
    disk::assert_same(&source, &scene.realm.tagged("web:b"));
    let moved = &scene.realm.operator(&["history", "web:a"]).json()["history"][0];
    assert_eq!(
        fs::read_to_string(lab.path("outputs")).unwrap(),
        format!("image={}\n", moved["image"].as_str().unwrap())
    );
    assert_eq!(moved["release"]["by"], "web-ci");
}

#[test]
fn the_template_pushes_with_gitlabs_token() {
    let scene = Scene::new("");
    let (lab, template) = (&scene.realm.lab, page("deploy/gitlab/blockferry.yml"));
    write_rule(lab, &scene.port, "In GitLab CI", "");
    let claims = [
        ("project_path", "acme/web"),
        ("ref", "main"),
        ("ref_type", "branch"),
        ("ref_protected", "true"),
        ("sha", "abc"),
        ("pipeline_id", "574"),
    ];
    let (_issuer, token) = Issuer { claims: &claims, ..scene.issuer() }.start(lab);
    assert!(template.contains("  id_tokens:\n    FERRY_ID_TOKEN:\n      aud: $FERRY_AUTHORITY\n"));

    let source = lab.disk("disk.img", &disk::noise(1, BLOCK));
    let job =
        shell(lab).env("FERRY_TRACKER", scene.realm.tracker.url()).env("FERRY_AUTHORITY", &scene.authority);
    job.env("FERRY_ID_TOKEN", token)
        .args([script(&template) + "ferry push disk.img --tag web:staging"])
        .succeeds();
    disk::assert_same(&source, &scene.realm.tagged("web:staging"));
    let origin = &scene.realm.operator(&["history"]).json()["history"][0]["origin"];
    assert_eq!(origin, &json!({"repository": "acme/web", "commit": "abc", "run": "574"}));
}
