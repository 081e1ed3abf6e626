//! Company networks: proxies on the way out, others in front of the tracker, and sites that can only dial out.

mod fronts;
mod proxies;
mod relays;

use blockferry_integration::{MIB, Site, delivered, disk};

use crate::{access::Realm, fleet::agent};

/// Uses every kind of connection that an agent makes to the tracker's port. `machine` gives a site its way there.
fn assert_all_works(realm: &Realm, machine: impl Fn(&str) -> Site) {
    let [paris, ci] = [("paris", "site"), ("ci", "publisher")].map(|(name, role)| {
        let token = realm.operator(&["enroll", name, "--role", role, "--token"]).succeeds().text();
        machine(name).agent(["join", &token]).succeeds();
        machine(name).with_env("FERRY_CREDENTIALS", format!("{name}.pem"))
    });
    let _daemon = paris.daemon().args(["--advertise", "none"]).start();
    let [first, second] = [1, 2].map(|seed| realm.lab.disk(&format!("v{seed}"), &disk::noise(seed, 3 * MIB)));
    disk::assert_same(&first, &delivered(&agent(&ci, "push v1 --tag web:stable").json(), "production"));
    disk::assert_same(&first, &delivered(&agent(&paris, "pull web:stable").json(), "paris"));
    agent(&ci, "push v2 --to paris --tag web:next").succeeds();
    disk::assert_same(&second, &paris.library().join("tags/web:next"));
}
