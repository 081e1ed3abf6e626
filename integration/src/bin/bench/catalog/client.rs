//! Speaks to the tracker as agents do, for libraries that do not exist.

use std::time::Duration;

use blockferry_common::net::{Channel, Dialer, Expect, MAX_MESSAGE, Meter};
use blockferry_integration::Port;
use blockferry_model::{address::Address, holding::Holding, ids::LibraryId, plan::Plan};
use blockferry_proto::{
    self as proto, AnnounceReply, Announcement, Library,
    announcement::{Branches, Close, Opening, Spans, Step},
    plan_request::{Preview, Subject},
    route::Destination,
    tracker_client::TrackerClient,
};
use tokio::{runtime::Runtime, sync::mpsc};
use tokio_stream::{
    StreamExt,
    wrappers::{IntervalStream, ReceiverStream},
};
use tonic::{Streaming, codec::CompressionEncoding};

use super::manifest::{Body, Manifest, Node, branch};

const NODES_PER_MESSAGE: usize = 512;

pub(super) fn library(site: &str) -> Library {
    Library { id: LibraryId(uuid::Uuid::new_v4()).to_string(), site: site.into() }
}

pub(super) struct Client {
    tracker: TrackerClient<Channel>,
    runtime: Runtime,
    /// Where the made-up daemons say that they listen.
    nowhere: Port,
}

impl Client {
    pub(super) fn connect(url: &str) -> Self {
        let runtime = Runtime::new().expect("a runtime starts");
        let dialer = Dialer::new(url.parse().expect("the tracker has an address"), None);
        let connection =
            runtime.block_on(async { dialer.connect(&Address::Tracker, Expect::Tracker, &Meter::default()) });
        let tracker = TrackerClient::new(connection).max_decoding_message_size(MAX_MESSAGE);
        Self {
            tracker: tracker.accept_compressed(CompressionEncoding::Zstd),
            runtime,
            nowhere: Port::reserve(),
        }
    }

    /// Keeps a library's site live, as its daemon would.
    pub(super) fn attend(&self, library: &Library) {
        let url = Some(self.nowhere.url());
        let capacity = Some(proto::Capacity { cpus: 8, disk: 1 << 40, ..Default::default() });
        let heartbeat =
            proto::Heartbeat { library: Some(library.clone()), url, capacity, ..Default::default() };
        let jobs = self.runtime.block_on(async {
            let ticks = IntervalStream::new(tokio::time::interval(Duration::from_secs(1)));
            self.tracker.clone().attend(ticks.map(move |_| heartbeat.clone())).await
        });
        let mut jobs = jobs.expect("the tracker takes on a daemon").into_inner();
        self.runtime.spawn(async move { while let Ok(Some(_)) = jobs.message().await {} });
    }

    pub(super) fn announce(&self, library: &Library, manifest: &Manifest) {
        let image = manifest.root.image();
        let opening = Opening {
            library: Some(library.clone()),
            holding: Some((image, &Holding::Available { path: format!("/made-up/{image}.img") }).into()),
            description: Some(proto::Description::default()),
            root: Some(manifest.root.into()),
        };
        let (steps, outgoing) = mpsc::channel(4);
        let _ = steps.try_send(Announcement { step: Some(Step::Opening(opening)), draft_for: None });
        let replies = self.runtime.block_on(self.tracker.clone().announce(ReceiverStream::new(outgoing)));
        let replies = replies.expect("the tracker takes an announcement").into_inner();
        let mut walk = Walk { runtime: &self.runtime, steps, replies };
        if !walk.reply().done {
            walk.descend(&[&manifest.top]);
            walk.send(Step::Close(Close {}));
            assert!(walk.reply().done, "the tracker did not finish an announcement");
        }
    }

    /// The plan for a push from one library to another's site.
    pub(super) fn plan(&self, from: &Library, to: &Library, manifest: &Manifest) -> Plan {
        let route = proto::Route {
            by_caller: false,
            caller: Some(from.clone()),
            destination: Some(Destination::Site(to.site.clone())),
        };
        let preview = Preview { image: manifest.root.image().to_string(), route: Some(route), local: false };
        let request = proto::PlanRequest { subject: Some(Subject::Preview(preview)), ..Default::default() };
        let mut parts = self.read_all(self.tracker.clone().plan(request)).into_iter();
        let mut plan = parts.next().expect("a plan has a heading").begin().expect("a plan is sound");
        parts.for_each(|part| part.append_to(&mut plan).expect("a plan is sound"));
        plan
    }

    /// The number of clusters, and of the blocks in them.
    pub(super) fn matrix_size(&self) -> (usize, u64) {
        let clusters = self.read_all(self.tracker.clone().get_matrix(proto::GetMatrixRequest {}));
        (clusters.len(), clusters.iter().map(|cluster| cluster.blocks).sum())
    }

    fn read_all<T>(
        &self,
        call: impl Future<Output = tonic::Result<tonic::Response<Streaming<T>>>>,
    ) -> Vec<T> {
        let all: tonic::Result<_> = self.runtime.block_on(async { call.await?.into_inner().collect().await });
        all.expect("the tracker answers")
    }
}

struct Walk<'a> {
    runtime: &'a Runtime,
    steps: mpsc::Sender<Announcement>,
    replies: Streaming<AnnounceReply>,
}

impl Walk<'_> {
    /// If the stream has failed, the next reply says why.
    fn send(&self, step: Step) {
        let _ = self.steps.blocking_send(Announcement { step: Some(step), draft_for: None });
    }

    fn reply(&mut self) -> AnnounceReply {
        let reply = self.runtime.block_on(self.replies.message());
        reply.expect("the tracker takes an announcement").expect("the tracker replies")
    }

    /// Sends these nodes, and all that the tracker lacks under them.
    fn descend(&mut self, nodes: &[&Node]) {
        for batch in nodes.chunks(NODES_PER_MESSAGE) {
            let (mut spans, mut branches, mut children) = (Vec::new(), Vec::new(), Vec::new());
            for node in batch {
                match &node.body {
                    Body::Span(span) => spans.push(span.clone().into()),
                    Body::Branch(below) => {
                        branches.push((&branch(below)).into());
                        children.extend(below);
                    }
                }
            }
            if !spans.is_empty() {
                self.send(Step::Spans(Spans { spans }));
            }
            if !branches.is_empty() {
                let count = branches.len() as u32;
                self.send(Step::Branches(Branches { branches }));
                let answers = children.into_iter().zip(self.reply().lacking);
                self.descend(
                    &answers.filter_map(|(child, lacks)| lacks.then_some(child)).collect::<Vec<_>>(),
                );
                self.send(Step::Store(count));
            }
        }
    }
}
