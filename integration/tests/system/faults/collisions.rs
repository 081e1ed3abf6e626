//! Different blocks with one fingerprint. With one byte of it kept, a few hundred blocks collide many times.

use blockferry_integration::{BLOCK, Daemon, Lab, Site, args, delivered, disk};
use blockferry_model::failure::Kind;
use serde_json::Value;

use super::{assert_builds, audit, bytes, image_of, production};
use crate::lab;

const KEPT: (&str, &str) = ("FERRY_FINGERPRINT_BYTES", "1");

struct Colliding {
    dev: Site,
    production: Site,
    tracker: Daemon,
    lab: Lab,
}

impl Colliding {
    fn new() -> Self {
        let lab = lab();
        let tracker = lab.tracker().env(KEPT.0, KEPT.1).start();
        let [dev, production] = [lab.site("dev", &tracker.url()), production(&lab, &tracker)]
            .map(|site| site.with_env(KEPT.0, KEPT.1));
        Self { dev, production, tracker, lab }
    }

    fn push(&self, name: &str, content: &[u8], options: &[&str]) -> Value {
        self.dev.agent(args!["push", self.lab.disk(name, content)]).args(options).json()
    }
}

/// Two blocks whose SHA-1s begin alike.
fn twins() -> [Vec<u8>; 2] {
    use sha1::Digest;
    let first_byte = |block: &[u8]| sha1::Sha1::digest(block)[0];
    let one = disk::blocks([1]);
    let other = (2..).map(|label| disk::blocks([label])).find(|other| first_byte(other) == first_byte(&one));
    [one, other.unwrap()]
}

/// Has holes, repeats and a short last block.
fn crowded(seed: u64) -> Vec<u8> {
    let shared = disk::blocks((1..200).chain([0, 0, 7, 7, 7]));
    [shared, disk::noise(seed, 400 * BLOCK + 100)].concat()
}

#[test]
fn blocks_that_collide_in_one_image_arrive_as_themselves() {
    for content in [twins().concat(), crowded(1)] {
        let sites = Colliding::new();
        let pushed = sites.push("one.img", &content, &[]);
        disk::assert_holds(&delivered(&pushed, "production"), &content);
        assert!(bytes(&pushed, "repaired") > 0, "nothing collided: {pushed:#}");
    }
}

#[test]
fn a_block_that_collides_with_another_images_arrives_as_itself_and_no_holder_is_blamed() {
    for (contents, options) in
        [twins(), [crowded(1), crowded(2)]].iter().flat_map(|two| [(two, &[][..]), (two, &["--stage"])])
    {
        let sites = Colliding::new();
        let [one, two] = [0, 1].map(|index| sites.push(&format!("{index}.img"), &contents[index], options));
        assert!(bytes(&two, "repaired") > 0, "nothing collided: {two:#}");
        assert_eq!(crate::fleet::warnings(&two), [""; 0]);
        let disks =
            audit::Disks::from_iter([image_of(&one), image_of(&two)].into_iter().zip(contents.clone()));
        assert_eq!(audit::held(&sites.production, "production").len(), 2);
        audit::assert_in_order(&sites.production, "production", &disks);
    }
}

#[test]
fn a_staged_image_with_collisions_outlives_what_it_rested_on_and_supplies_others() {
    let sites = Colliding::new();
    // Mostly the same blocks, with no collision among them, so that the staged image does rest on the other.
    let common = disk::blocks(1..12);
    let [one, two] = twins().map(|twin| [&common[..], &[0; BLOCK * 300], &twin].concat());
    let base = image_of(&sites.push("one.img", &one, &[]));
    let bystander = image_of(&sites.push("crowded.img", &crowded(1), &[]));
    let staged = image_of(&sites.push("two.img", &two, &["--stage"]));
    let needs = audit::records(sites.production.library())[&staged]["staging"]["needs"].to_string();
    assert!(needs.contains(&base) || needs.contains(&bystander), "{needs}");

    for image in [&base, &bystander] {
        sites.production.agent(["remove", image]).succeeds();
        assert_builds(&sites.production, &staged, &two);
    }
    let edge = sites.lab.site("edge", &sites.tracker.url()).with_env(KEPT.0, KEPT.1);
    disk::assert_holds(&delivered(&edge.agent(["pull", &staged]).json(), "edge"), &two);
    let built = sites.production.agent(["reconstitute", &staged]).json();
    disk::assert_holds(&delivered(&built, "production"), &two);
    audit::assert_nothing_left_over(&sites.production);
}

#[test]
fn an_image_that_only_seems_reconstitutable_is_refused_and_can_be_pushed() {
    let (sites, [one, other]) = (Colliding::new(), twins());
    let held = image_of(&sites.push("one.img", &one, &[]));
    let image = sites.dev.add(&sites.lab.disk("other.img", &other));
    assert_eq!(sites.dev.status(&image, "production"), "reconstitutable");

    sites.production.agent(["reconstitute", &image]).fails(Kind::Verification);
    let output = sites.lab.path("built.img");
    sites.production.agent(args!["reconstitute", image, "--output", output]).fails(Kind::Verification);
    assert!(!output.exists());
    assert_eq!(sites.dev.status(&held, "production"), "available");
    disk::assert_holds(&delivered(&sites.dev.push(&image), "production"), &other);
}
