//! The contract's methods, each with the least role that may call it.

use std::sync::Arc;

use blockferry_common::net::{Caller, Peer, Role};
use blockferry_proto::{status::answer, tracker_server::Tracker, *};
use tonic::{Request, Response, Status, Streaming};

use super::{
    admin,
    announce::{Sites, take_announcement},
    attend::Daemons,
    deliver::Deliveries,
    gate::Gate,
    library,
    plan::Planning,
    queries,
    replies::{Stream, listed, streamed},
    shared::SharedCatalog,
};
use crate::{
    authority::Authority,
    catalog::{presence, references, tags},
};

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct TrackerService {
    pub(super) catalog: SharedCatalog,
    pub(super) gate: Gate,
    pub(super) authority: Option<Arc<Authority>>,
    pub(super) sites: Sites,
    pub(super) daemons: Daemons,
    pub(super) deliveries: Deliveries,
    pub(super) planning: Planning,
}

#[tonic::async_trait]
impl Tracker for TrackerService {
    type ListImagesStream = Stream<Image>;
    type ListSitesStream = Stream<SiteSummary>;
    type GetMatrixStream = Stream<Cluster>;
    type ListTagsStream = Stream<Tag>;
    type AnnounceStream = Stream<AnnounceReply>;
    type DeliverStream = Stream<DeliverEvent>;
    type DeliverStrictlyStream = Stream<DeliverEvent>;
    type PlanStream = Stream<PlanPart>;
    type AttendStream = Stream<Job>;
    type BackupStream = Stream<CatalogRows>;

    async fn get_image(&self, request: Request<GetImageRequest>) -> Reply<Image> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            let reference = request.into_inner().reference;
            Ok(Response::new(
                self.catalog
                    .read(move |txn| {
                        references::resolve(txn, &reference).and_then(|image| presence::describe(txn, image))
                    })
                    .await?
                    .into(),
            ))
        })
        .await
    }

    async fn list_images(&self, request: Request<ListImagesRequest>) -> Reply<Stream<Image>> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            Ok(listed(self.catalog.read(presence::describe_all).await?))
        })
        .await
    }

    async fn list_sites(&self, request: Request<ListSitesRequest>) -> Reply<Stream<SiteSummary>> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            Ok(listed(queries::sites(&self.catalog, self.sites.default.clone()).await?))
        })
        .await
    }

    async fn get_matrix(&self, request: Request<GetMatrixRequest>) -> Reply<Stream<Cluster>> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            queries::matrix(self.catalog.settled().await?).await
        })
        .await
    }

    async fn list_tags(&self, request: Request<ListTagsRequest>) -> Reply<Stream<Tag>> {
        answer(async {
            self.gate.authorize(&request, Role::Reader).await?;
            let name = request.into_inner().name.map(|name| name.parse()).transpose()?;
            Ok(listed(self.catalog.read(move |txn| tags::with_history(txn, name.as_ref())).await?))
        })
        .await
    }

    async fn move_tag(&self, request: Request<MoveTagRequest>) -> Reply<TagMove> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(library::point_tag(&self.catalog, access, request.into_inner()).await?))
        })
        .await
    }

    async fn sync(&self, request: Request<SyncRequest>) -> Reply<SyncReply> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            let hello = hello::heard(request.metadata());
            Ok(Response::new(
                library::sync_library(&self.catalog, access, hello, request.into_inner()).await?,
            ))
        })
        .await
    }

    async fn announce(&self, request: Request<Streaming<Announcement>>) -> Reply<Stream<AnnounceReply>> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            let (catalog, gate, sites) = (self.catalog.clone(), self.gate.clone(), self.sites.clone());
            Ok(streamed(|replies| {
                take_announcement(catalog, gate, sites, access, request.into_inner(), replies)
            }))
        })
        .await
    }

    async fn is_leased(&self, request: Request<IsLeasedRequest>) -> Reply<IsLeasedReply> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(library::leased(&self.catalog, access, request.into_inner()).await?))
        })
        .await
    }

    async fn deliver(&self, request: Request<DeliverRequest>) -> Reply<Stream<DeliverEvent>> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            let (deliveries, hello) = (self.deliveries.clone(), hello::heard(request.metadata()));
            Ok(streamed(|replies| deliveries.follow_transfer(access, hello, request.into_inner(), replies)))
        })
        .await
    }

    async fn deliver_strictly(&self, request: Request<DeliverRequest>) -> Reply<Stream<DeliverEvent>> {
        self.deliver(request).await
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Reply<Stream<PlanPart>> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            Ok(streamed(|replies| self.planning.clone().send_plan(access, request.into_inner(), replies)))
        })
        .await
    }

    async fn get_overlap(&self, request: Request<GetOverlapRequest>) -> Reply<Overlap> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Site).await?;
            Ok(Response::new(self.planning.overlap(access, request.into_inner()).await?))
        })
        .await
    }

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportReply> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Site).await?;
            self.deliveries.take_report(access, request.into_inner()).await?;
            Ok(Response::new(ReportReply {}))
        })
        .await
    }

    async fn check_grant(&self, request: Request<CheckGrantRequest>) -> Reply<Grant> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(self.deliveries.grant(access, request.into_inner()).await?))
        })
        .await
    }

    async fn check_peer(&self, request: Request<CheckPeerRequest>) -> Reply<CheckPeerReply> {
        answer(async {
            self.gate.authorize(&request, Role::Site).await?;
            self.gate.check_standing(&Some(request.get_ref().peer.parse()?)).await?;
            Ok(Response::new(CheckPeerReply {}))
        })
        .await
    }

    async fn attend(&self, request: Request<Streaming<Heartbeat>>) -> Reply<Stream<Job>> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Site).await?;
            let built_in = matches!(Caller::of(&request).peer, Peer::Itself(_));
            let (hello, mut heartbeats) = (hello::heard(request.metadata()), request.into_inner());
            let attendance = self.daemons.register(access, hello, built_in, &mut heartbeats).await?;
            Ok(streamed(|jobs| attendance.run(heartbeats, jobs)))
        })
        .await
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Stream<CatalogRows>> {
        answer(async {
            self.gate.authorize(&request, Role::Admin).await?;
            let catalog = self.catalog.settled().await?.clone();
            Ok(streamed(|replies| admin::send_catalog(catalog, replies)))
        })
        .await
    }

    async fn check(&self, request: Request<CheckRequest>) -> Reply<CheckReply> {
        answer(async {
            self.gate.authorize(&request, Role::Admin).await?;
            Ok(Response::new(admin::check_catalog(self.catalog.settled().await?).await?))
        })
        .await
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeReply> {
        answer(async {
            let access = self.gate.authorize(&request, Role::Admin).await?;
            let enrolled = admin::revoke_name(
                &self.catalog,
                self.authority.clone(),
                &access,
                request.into_inner().name.parse()?,
            )
            .await?;
            Ok(Response::new(RevokeReply { enrolled }))
        })
        .await
    }
}
