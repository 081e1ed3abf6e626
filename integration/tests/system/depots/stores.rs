//! One contract, which every kind of store keeps, and then what is each one's own.

use std::fs;

use blockferry_integration::{BLOCK, Nginx, delivered, disk};
use blockferry_model::failure::Kind;

use super::{
    BLOCKS, CHANGED, Scene,
    servers::{Server, log_in},
};
use crate::fleet::{bytes, image_of, list};

fn keeps_the_contract(scene: &Scene) {
    scene.at("paris", "pull web:stable").fails(Kind::NotFound);
    scene.at("paris", "depot list").fails(Kind::NotFound).saying("no depot");
    let first = scene.publishing(1).json();
    assert_eq!(bytes(&first, "missing"), BLOCKS * BLOCK);
    assert!((BLOCKS * BLOCK..BLOCKS * BLOCK * 11 / 10).contains(&bytes(&scene.pull("paris", 1), "wire")));

    let second = scene.publishing(2).json();
    assert_eq!(bytes(&second, "missing"), CHANGED * BLOCK);
    assert!(bytes(&second, "wire") < 2 * CHANGED * BLOCK, "{second:#}");
    let patched = scene.pull("paris", 2);
    assert_eq!(bytes(&patched, "missing"), CHANGED * BLOCK);
    assert!(bytes(&patched, "wire") < CHANGED * BLOCK / 10, "{patched:#}");
    assert_eq!(bytes(&scene.at("dev", "publish v2").json(), "missing"), 0);
    let by_name = scene.at("oslo", "pull v1").json();
    disk::assert_same(&scene.lab.path("v1"), &delivered(&by_name, "oslo"));

    // Any name that a tag may have is kept apart from its neighbours, in every store.
    let tags = ["Web:Stable", "web_3astable", "web.stable", &"long:".repeat(22)[..109]];
    let line = |(number, tag)| format!("publish {} --tag {tag}", scene.write(number));
    let publishers =
        Vec::from_iter((3..).zip(tags).map(|each| scene.at(&format!("ci-{}", each.0), &line(each)).spawn()));
    publishers.into_iter().for_each(|mut publisher| drop(publisher.wait().succeeded()));
    for (number, tag) in (3..).zip(tags) {
        let pulled = scene.at("oslo", &format!("pull {tag}")).json();
        disk::assert_same(&scene.lab.path(format!("v{number}")), &delivered(&pulled, "oslo"));
    }
    assert_eq!(scene.at("dev", "depot check").json()["images"], 6);

    scene.lab.disk("other", &disk::noise(9, 100 * BLOCK));
    scene.at("dev", "publish other --tag web:stable").succeeds();
    scene.publish(7);
    let pruned = scene.at("dev", "depot prune --keep 1 --grace 0s").json();
    assert_eq!(list(&pruned["removed"]).len(), 3);
    assert!(bytes(&pruned, "freed") > 100 * BLOCK, "{pruned:#}");
    assert_eq!(scene.at("dev", "depot check").json()["images"], 5);
    scene.at("rome", &format!("pull {}", image_of(&first))).fails(Kind::NotFound);
    scene.pull("rome", 7);
    assert_eq!(bytes(&scene.at("dev", "publish other").json(), "missing"), 100 * BLOCK);
}

#[test]
fn a_directory_keeps_the_contract() {
    keeps_the_contract(&Scene::new());
}

#[test]
fn a_bucket_keeps_the_contract() {
    let mut scene = Scene::new();
    let _minio = Server::minio(&mut scene);
    keeps_the_contract(&scene);
}

#[test]
fn a_registry_keeps_the_contract() {
    let mut scene = Scene::new();
    let _registry = Server::registry(&mut scene);
    keeps_the_contract(&scene);
}

/// A registry cannot compare and swap, so there the last move wins and the history may lack one.
#[test]
fn publishers_that_move_one_tag_at_once_each_get_a_move() {
    for is_bucket in [false, true] {
        let mut scene = Scene::new();
        let _minio = is_bucket.then(|| Server::minio(&mut scene));
        let publish = |number| format!("publish {} --tag web:stable --patches 0", scene.write(number));
        let publishers =
            [1, 2, 3, 4].map(|number| scene.at(&format!("ci-{number}"), &publish(number)).spawn());
        publishers.into_iter().for_each(|mut publisher| drop(publisher.wait().succeeded()));
        let listed = scene.at("dev", "depot list").json();
        let history = list(&listed["tags"]["web:stable"]["history"]);
        assert_eq!(Vec::from_iter(history.iter().map(|moved| &moved["move"])), [1, 2, 3, 4]);
        assert_eq!(scene.at("paris", "pull web:stable").json()["image"], history[3]["image"]);
        assert_eq!(scene.at("dev", "depot check").json()["images"], 4);
    }
}

#[test]
fn a_bucket_says_what_is_wrong_with_the_way_in_and_is_listed_past_its_first_page() {
    let mut scene = Scene::new();
    let minio = Server::minio(&mut scene);
    scene.publish(1);
    let by_variables = |secret| {
        let list = scene
            .at("dev", "depot list")
            .without_env("AWS_PROFILE")
            .env("AWS_ENDPOINT_URL", minio.port.url());
        list.env("AWS_ACCESS_KEY_ID", "publisher").env("AWS_SECRET_ACCESS_KEY", secret)
    };
    by_variables("very hush").succeeds();
    let refused = by_variables("guessed").fails(Kind::Denied).saying("check the AWS credentials");
    assert!(!refused.stderr.contains("guessed"));
    let anonymous = by_variables("").without_env("AWS_ACCESS_KEY_ID").without_env("AWS_SECRET_ACCESS_KEY");
    anonymous.fails(Kind::Denied).saying("no AWS credentials");
    scene.bare("dev", "publish v1 --depot s3://dsks").fails(Kind::NotFound).saying("no such bucket");

    // These come before every uuid.
    minio.put("disks/our%2Bfleet/images/0-[1-1001]").succeeds();
    scene.at("dev", &format!("publish {}", scene.write(2))).succeeds();
    assert_eq!(scene.names(), ["v1", "v2"]);
}

/// nginx adds what the large registries do, and the reference one does not.
#[test]
fn a_registry_may_want_a_token_page_its_tags_and_send_readers_elsewhere() {
    let mut scene = Scene::new();
    let registry = Server::registry(&mut scene);
    scene.publish(1);
    let locations = r#"
        set $basic "Basic cHVibGlzaGVyOmh1c2g=";
        proxy_set_header Authorization $basic; client_max_body_size 0;
        location = /token {
            if ($http_authorization != $basic) { return 401; }
            return 200 '{"token": "pass-$arg_service"}';
        }
        location /v2/ {
            add_header WWW-Authenticate 'Bearer realm="HTTP/token",service="disks"' always;
            if ($http_authorization != "Bearer pass-disks") { return 401; }
            if ($request ~ "^GET .*/tags/list ") {
                add_header Link '</v2/fleet/disks/tags/list?last=depot>; rel="next"';
                return 200 '{"tags": ["depot"]}';
            }
            if ($request ~ "^GET .*/blobs/sha256:(\w\w)(\w+)") { return 307 HTTPS/blobs/$1/$1$2/data; }
            proxy_pass REGISTRY;
        }
        location /blobs/ {
            if ($http_authorization) { return 400; }
            alias registry/docker/registry/v2/blobs/sha256/;
        }"#;
    let nginx = Nginx::start(&scene.lab, &locations.replace("REGISTRY", &registry.port.url()));
    scene.environment.push(("SSL_CERT_FILE", "ca.pem".into()));
    let host = nginx.address().to_string();
    log_in(&mut scene, &host, "guessed");
    scene.at("dev", "depot list").fails(Kind::Denied).saying(&format!("docker login {host}"));

    // The password now lies with a credential helper.
    fs::write(scene.lab.path(".docker/config.json"), r#"{"credsStore": "lab"}"#).unwrap();
    scene.lab.sh(r#"mkdir bin; cd bin
        printf '#!/bin/sh\ncat >/dev/null; echo %s\n' "'"'{"Username": "publisher", "Secret": "hush"}'"'" >docker-credential-lab
        chmod +x docker-credential-lab"#);
    scene.environment.push(("PATH", format!("{}:/usr/bin:/bin", scene.lab.path("bin").display())));
    scene.pull("paris", 1);
    scene.publish(2);
    assert_eq!(scene.names(), ["v1", "v2"]);
    scene.pull("paris", 2);
    nginx.wait_for_request("206 /blobs/");
}
