//! Which tokens are worth a certificate, and for how long.

use std::fs;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use blockferry_integration::{BLOCK, Port, disk};
use blockferry_model::failure::Kind;
use serde_json::json;

use super::{CLAIMS, Issuer, Scene};
use crate::fleet::{agent, list};

#[test]
fn a_job_gets_its_rules_rights_and_the_history_names_its_run() {
    let scene = Scene::new("");
    let (lab, (_issuer, token)) = (&scene.realm.lab, scene.issuer().start(&scene.realm.lab));
    let source = lab.disk("web.img", &disk::noise(1, BLOCK));
    scene.job(&token, "push web.img --tag web:staging").succeeds();
    disk::assert_same(&source, &scene.realm.tagged("web:staging"));
    for line in ["tag db:stable web.img", "pull web:staging"] {
        scene.job(&token, line).fails(Kind::Denied);
    }
    assert!(
        !agent(&scene.runner, "list")
            .env("FERRY_ID_TOKEN_FILE", &token)
            .run()
            .saying("cannot read")
            .stderr
            .contains(&token[..40])
    );
    fs::write(lab.path("token"), token + "\n").unwrap();
    let history = scene.runner.tracker(["history"]).env("FERRY_ID_TOKEN_FILE", "token");
    let moved = &history.json()["history"][0];
    assert_eq!(
        [&moved["by"], &moved["origin"]],
        [&json!("web-ci"), &json!({"repository": "acme/web", "commit": CLAIMS[3].1, "run": "77"})]
    );
    assert!(history.succeeds().text().contains("from acme/web at 0123456789ab, run 77"));
    scene.job("", "list").fails(Kind::Denied).saying("id-token: write");
}

#[test]
fn a_token_of_the_wrong_issuer_audience_claim_algorithm_or_time_is_refused_with_the_reason() {
    let (scene, elsewhere) = (Scene::new(""), Port::reserve());
    let with = |index: usize, value| {
        let mut claims = CLAIMS;
        claims[index].1 = value;
        claims
    };
    let (fork, branch) = (with(0, "acme/web-fork"), with(1, "refs/heads/main2"));
    for (issuer, words) in [
        (Issuer { port: &elsewhere, ..scene.issuer() }, "no rule names its issuer"),
        (
            Issuer { audience: "another-service", ..scene.issuer() },
            "no rule takes its audience, another-service",
        ),
        (Issuer { claims: &fork, ..scene.issuer() }, "does not take the repository acme/web-fork"),
        (Issuer { claims: &branch, ..scene.issuer() }, "does not take the ref refs/heads/main2"),
        (Issuer { claims: &CLAIMS[..2], ..scene.issuer() }, "needs the claim environment"),
        (Issuer { signing: "rsa-pss", ..scene.issuer() }, "algorithm PS256"),
        (Issuer { signing: "sha", ..scene.issuer() }, "algorithm HS256"),
        (Issuer { clock: -3600, ..scene.issuer() }, "has expired"),
    ] {
        let (_running, token) = issuer.start(&scene.realm.lab);
        let refusal = scene.job(&token, "list").fails(Kind::Denied).saying(words);
        assert!(!refusal.stderr.contains(&token[token.len() - 30..]), "{refusal}");
    }

    let (_running, token) = Issuer { claims: &fork, ..scene.issuer() }.start(&scene.realm.lab);
    let [header, claims, signature] = token.split('.').collect::<Vec<_>>()[..] else { panic!("no JWT") };
    let claims =
        String::from_utf8(URL_SAFE_NO_PAD.decode(claims).unwrap()).unwrap().replace("web-fork", "web");
    let [claims, unsigned] = [&claims, r#"{"alg":"none"}"#].map(|part| URL_SAFE_NO_PAD.encode(part));
    scene
        .job(&format!("{header}.{claims}.{signature}"), "list")
        .fails(Kind::Denied)
        .saying("not its issuer's");
    scene
        .job(&format!("{unsigned}.{claims}."), "list")
        .fails(Kind::Denied)
        .saying("known signature algorithm");
    assert!(scene.realm.certificates("web-ci").is_empty());
}

#[test]
fn keys_are_rotated_and_rules_changed_with_no_restart_and_an_issuer_that_is_down_lets_no_new_key_in() {
    let scene = Scene::new("");
    let lab = &scene.realm.lab;
    let (_, never_seen) = scene.issuer().start(lab);
    scene.job(&never_seen, "list").fails(Kind::Interrupted).saying("cannot get the keys");
    let (first, old) = scene.issuer().start(lab);
    scene.job(&old, "list").succeeds();
    drop(first);
    scene.job(&old, "list").succeeds();

    let (_second, new) = scene.issuer().start(lab);
    scene.job(&new, "list").succeeds();
    scene.job(&old, "list").fails(Kind::Denied).saying("does not have the key");
    fs::write(lab.path("issuers.toml"), "").unwrap();
    scene.job(&new, "list").fails(Kind::Denied).saying("no rule names");
}

#[test]
fn a_push_that_outlasts_its_certificate_is_not_cut() {
    let scene = Scene::new("life = \"15s\"");
    let (_issuer, token) = scene.issuer().start(&scene.realm.lab);
    let source = scene.realm.lab.disk("web.img", &disk::noise(1, 2_000_000));
    let pushed = scene.job(&token, "push web.img --tag web:staging --limit 100kB --retry-for 0s").json();
    assert!(pushed["seconds"].as_f64().unwrap() > 16.0 && pushed["bytes"]["resumed"] == 0, "{pushed}");
    disk::assert_same(&source, &scene.realm.tagged("web:staging"));
    assert_eq!(scene.realm.certificates("web-ci").len(), 1);
    assert_eq!(list(&scene.realm.operator(&["history"]).json()["history"])[0]["origin"]["run"], "77");
}
