//! Wrong commands, which must say what to do and leave nothing behind.

use blockferry_model::failure::Kind;

use super::Scene;

#[test]
fn a_wrong_command_says_what_to_do() {
    let scene = Scene::new();
    scene.write(1);
    let cases = [
        ("publish v1", Kind::Usage, "--depot"),
        ("publish v1 --depot www --depot mirror", Kind::Usage, "one depot"),
        ("publish v1 --depot gs://me:hush@disks", Kind::Usage, "s3://"),
        ("publish ./v7 --depot www", Kind::NotFound, "v7"),
        ("publish v1 --depot www --sign key", Kind::Usage, "--tag"),
        ("push v1 --depot www", Kind::Usage, "agent publish"),
        ("tag web:stable v1 --depot www", Kind::Usage, "agent publish"),
        ("pull web:stable --depot www", Kind::NotFound, "www"),
        ("serve --depot www", Kind::Usage, "--follow"),
        ("depot check --depot www", Kind::NotFound, "no depot"),
        ("depot prune --depot www", Kind::NotFound, "no depot"),
    ];
    for (line, kind, advice) in cases {
        assert!(!scene.bare("dev", line).fails(kind).saying(advice).stderr.contains("hush"));
        assert!(!scene.lab.path("www").exists(), "`{line}` made a depot");
    }
    scene.publish(1);
    scene.at("paris", "pull web:stabel").fails(Kind::NotFound).saying("agent depot list");
    scene.publishing(2).args(["--from", "v7"]).fails(Kind::NotFound).saying("--from");
    assert_eq!(scene.names(), ["v1"]);
}
