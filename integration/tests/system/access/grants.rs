//! An agent gives or takes blocks only for a transfer that the tracker granted.

use blockferry_integration::{Daemon, disk};
use blockferry_proto::{
    deliver_event::Event, from_destination::Message, plan_request::Subject, route::Destination, *,
};
use tonic::{Code, Status};

use super::{Client, Realm, client::Replies, library_id, new_id, new_library};

/// The site tokyo, played by the test, has been granted one of the two images that paris holds.
struct Scene {
    realm: Realm,
    paris: Daemon,
    tokyo: Client,
    transfer: String,
    library: String,
    granted: String,
    other: String,
}

impl Scene {
    fn new() -> Self {
        let realm = Realm::new();
        let site = realm.member("paris", "site");
        let [granted, other] =
            [1, 2].map(|seed| site.add(&realm.lab.disk(&format!("{seed}.img"), &disk::noise(seed, 8192))));
        let (paris, tokyo, caller) =
            (site.daemon().start(), realm.client("tokyo", "site"), new_library("tokyo"));
        let library = caller.clone().unwrap().id;
        let order = Some(Order { image: granted.clone(), ..Order::default() });
        let route = Some(Route { caller, destination: Some(Destination::ToCaller(true)), by_caller: false });
        let event = tokyo.call::<DeliverEvent>("Tracker/Deliver", DeliverRequest { order, route });
        let Some(Event::Started(started)) = event.unwrap().unwrap().event else { panic!("it did not start") };
        let subject = Some(Subject::Transfer(started.transfer.clone()));
        tokyo.call::<()>("Tracker/Plan", PlanRequest { subject, ..Default::default() }).unwrap();
        Self { realm, paris, tokyo, transfer: started.transfer, library, granted, other }
    }

    fn to_paris(&self, name: &str) -> Client {
        let credentials = self.realm.lab.path(format!("{name}.pem"));
        Client::tls(self.paris.address(), &self.realm.authority(), Some(&credentials))
    }

    /// Asks paris for the first block of an image.
    fn fetch(&self, name: &str, transfer: &str, image: &str) -> Result<Replies<FromSource>, Status> {
        self.fetch_requiring(name, transfer, image, Vec::new())
    }

    fn fetch_requiring(
        &self,
        name: &str,
        transfer: &str,
        image: &str,
        requires: Vec<String>,
    ) -> Result<Replies<FromSource>, Status> {
        let (images, gaps, lengths) = (vec![image.into()], vec![0], vec![1]);
        let wanted = Runs { images, gaps, lengths, holders: vec![0], shifts: vec![0], repeats: vec![false] };
        let request = Request {
            mode: request::Mode::Plain.into(),
            compression: Some(0),
            requires,
            ..Default::default()
        };
        let messages = [Message::Wanted(wanted), Message::Request(request)];
        let link = self.to_paris(name).on_link(transfer, &library_id(&self.paris), &self.library);
        link.open("Site/Fetch", messages.map(|message| FromDestination { message: Some(message) }).into())
    }
}

/// The blocks that come next on a link, or the kind of its failure.
fn answer(link: &mut Replies<FromSource>) -> Result<Vec<u8>, String> {
    match link.read().unwrap().unwrap().message.unwrap() {
        from_source::Message::Chunk(chunk) => {
            Ok(<Frame as prost::Message>::decode(chunk.data).unwrap().literals)
        }
        from_source::Message::Failure(failure) => Err(failure.kind),
        other => panic!("{other:?}"),
    }
}

fn refusal<T>(result: Result<T, Status>) -> Option<Code> {
    result.err().map(|status| status.code())
}

#[test]
fn a_source_gives_only_the_granted_images_to_the_granted_site_while_the_transfer_runs() {
    let scene = Scene::new();
    let Scene { transfer, granted, other, .. } = &scene;
    assert_eq!(answer(&mut scene.fetch("tokyo", transfer, granted).unwrap()), Ok(disk::noise(1, 4096)));
    assert_eq!(answer(&mut scene.fetch("tokyo", transfer, other).unwrap()), Err("denied".into()));
    assert_eq!(refusal(scene.fetch("tokyo", &new_id(), granted)), Some(Code::Aborted));
    for (name, role) in [("oslo", "site"), ("ci", "publisher")] {
        scene.realm.enroll(name, role);
        assert_eq!(refusal(scene.fetch(name, transfer, granted)), Some(Code::PermissionDenied));
    }

    let report = Some(report_request::Report::Failure(Failure::default()));
    let end = ReportRequest { transfer: transfer.clone(), report, ..Default::default() };
    let by_another = scene.realm.client("oslo", "site").call::<()>("Tracker/Report", end.clone());
    assert_eq!(refusal(by_another), Some(Code::PermissionDenied));
    scene.tokyo.call::<()>("Tracker/Report", end).unwrap();
    assert_eq!(refusal(scene.fetch("tokyo", transfer, granted)), Some(Code::Aborted));
}

#[test]
fn a_site_takes_no_blocks_that_it_was_not_told_to_receive() {
    let scene = Scene::new();
    let supply = |transfer: &str| {
        let link = scene.to_paris("tokyo").on_link(transfer, &scene.library, &library_id(&scene.paris));
        refusal(link.open::<()>("Site/Supply", vec![()]))
    };
    assert_eq!(supply(&new_id()), Some(Code::Aborted));
    // This transfer runs, but the other way.
    assert_eq!(supply(&scene.transfer), Some(Code::PermissionDenied));
}

#[test]
fn a_revocation_cuts_a_link_that_is_open_between_two_agents() {
    let scene = Scene::new();
    let mut link = scene.fetch("tokyo", &scene.transfer, &scene.granted).unwrap();
    assert!(answer(&mut link).is_ok());
    scene.realm.operator(&["revoke", "tokyo"]).succeeds();
    assert_eq!(refusal(scene.fetch("tokyo", &scene.transfer, &scene.granted)), Some(Code::PermissionDenied));
    assert_eq!(answer(&mut link), Err("denied".into()));
}

#[test]
fn a_source_answers_only_a_request_whose_requirements_it_meets() {
    let scene = Scene::new();
    let fetch = |feature: &str| {
        scene.fetch_requiring("tokyo", &scene.transfer, &scene.granted, vec![feature.into()]).unwrap()
    };
    assert_eq!(answer(&mut fetch("overlap")), Ok(disk::noise(1, 8192)[..4096].into()));
    let refusal = fetch("teleport").read().unwrap().unwrap().message;
    let Some(from_source::Message::Failure(refusal)) = refusal else { panic!("{refusal:?}") };
    assert!(refusal.message.contains("lacks the feature teleport"), "{refusal:?}");
}
