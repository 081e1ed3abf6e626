//! `--checksum`, wherever the file comes from.

use std::fs::File;

use blockferry_integration::Nginx;
use blockferry_model::failure::Kind;

use super::Scene;

#[test]
fn only_a_file_that_has_the_checksum_is_taken() {
    let scene = Scene::new();
    scene.sh("xz -0 --keep www/web.img");
    let nginx = Nginx::start(&scene.fleet.lab, "");
    let url = format!("{}/web.img.xz", nginx.http);
    let sources = [url.as_str(), "www/web.img.xz", "-"];
    let run = |source: &str, checksum: &str| {
        let mut push = scene.agent(&format!("push {source} --tag web --checksum {checksum}")).command();
        push.stdin(File::open(scene.fleet.lab.path("www/web.img.xz")).unwrap()).output().unwrap()
    };
    let (right, wrong) =
        (scene.checksum("sha256", "www/web.img.xz"), scene.checksum("sha256", "www/web.img"));
    for source in sources {
        let refused = run(source, &wrong);
        assert_eq!(refused.status.code(), Some(5), "{refused:?}");
        assert!(String::from_utf8_lossy(&refused.stderr).contains(&right), "{refused:?}");
    }
    scene.agent("status web").fails(Kind::NotFound);
    scene.assert_nothing_is_kept();

    let long = scene.checksum("sha512", "www/web.img.xz");
    for (source, checksum) in sources.into_iter().zip([&long, &right.to_uppercase(), &right]) {
        let taken = run(source, checksum);
        assert!(taken.status.success(), "{taken:?}");
        assert!(crate::fleet::streamed(&scene.fleet.production, "web") == scene.bytes);
    }
    assert!(scene.unfinished().is_empty());
}

#[test]
fn a_checksum_that_could_not_be_checked_is_refused() {
    let scene = Scene::new();
    let right = scene.checksum("sha256", "www/web.img");
    for unfit in [&right[7..], &right[..70], &right.replace("256", "512"), "sha256:", "md5:00"] {
        scene
            .agent(&format!("add www/web.img --checksum {unfit}"))
            .fails(Kind::Usage)
            .saying("64 hex digits");
    }
    scene
        .agent(&format!("add www/web.img www/web.img --checksum {right}"))
        .fails(Kind::Usage)
        .saying("one file");
    let image = scene.agent(&format!("add www/web.img --checksum {right}")).succeeds().text();
    scene.agent(&format!("push {image} --checksum {right}")).fails(Kind::NotFound);
}
