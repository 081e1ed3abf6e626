//! The contract's methods.

use blockferry_common::net::{Caller, Peer, access};
use blockferry_model::boot::BootOrder;
use blockferry_proto::{status::answer, tracker_server::Tracker, *};
use tonic::{Request, Streaming};

use super::{
    admin,
    announce::{Sites, take_announcement},
    attend::Daemons,
    credentials::AuthorityService,
    deliver::Deliveries,
    fleet,
    gate::Gate,
    herald::Herald,
    library,
    plan::Planning,
    queries,
    replies::{Reply, Stream, listed, streamed, unary},
    rollouts,
    shared::SharedCatalog,
    tags,
};
use crate::catalog::{boots, presence, references, sites};

pub(crate) struct TrackerService {
    pub(super) catalog: SharedCatalog,
    pub(super) gate: Gate,
    pub(super) herald: Herald,
    pub(super) credentials: AuthorityService,
    pub(super) sites: Sites,
    pub(super) daemons: Daemons,
    pub(super) deliveries: Deliveries,
    pub(super) planning: Planning,
    pub(super) depots: Vec<String>,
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
    type ListCertificatesStream = Stream<CertificateSummary>;
    type GetFleetStream = Stream<Posting>;
    type ListHooksStream = Stream<SiteHook>;
    type ListQuotasStream = Stream<Quota>;

    async fn get_image(&self, request: Request<GetImageRequest>) -> Reply<Image> {
        unary(async {
            let own = access(&request)?
                .filter(|identity| identity.role.is_of_a_site())
                .map(|identity| identity.name);
            let named = request.get_ref().site.as_ref().map(|site| site.parse()).transpose()?;
            let described = self.catalog.read(move |txn| {
                let site = named
                    .map(|site| sites::get(txn, &site))
                    .transpose()?
                    .flatten()
                    .map(|library| library.name.site)
                    .or(own);
                let image = references::resolve_at(txn, &request.get_ref().reference, site.as_ref())?;
                presence::describe(txn, image)
            });
            Ok(described.await?.into())
        })
        .await
    }

    async fn list_images(&self, _: Request<ListImagesRequest>) -> Reply<Stream<Image>> {
        answer(async { Ok(listed(self.catalog.read(presence::describe_all).await?)) }).await
    }

    async fn list_sites(&self, _: Request<ListSitesRequest>) -> Reply<Stream<SiteSummary>> {
        answer(async { Ok(listed(queries::sites(&self.catalog, self.sites.default.clone()).await?)) }).await
    }

    async fn get_matrix(&self, _: Request<GetMatrixRequest>) -> Reply<Stream<Cluster>> {
        answer(async { queries::matrix(self.catalog.settled().await?).await }).await
    }

    async fn list_tags(&self, request: Request<ListTagsRequest>) -> Reply<Stream<Tag>> {
        answer(async { tags::list(&self.catalog, request.into_inner()).await.map(listed) }).await
    }

    async fn move_tag(&self, request: Request<MoveTagRequest>) -> Reply<TagMove> {
        unary(async { tags::point(&self.catalog, access(&request)?, request.into_inner()).await }).await
    }

    async fn move_tag_at(&self, request: Request<MoveTagRequest>) -> Reply<TagMove> {
        self.move_tag(request).await
    }

    async fn delete_tag(&self, request: Request<DeleteTagRequest>) -> Reply<NamedImage> {
        unary(async { tags::delete(&self.catalog, access(&request)?, request.into_inner()).await }).await
    }

    async fn start_rollout(&self, request: Request<StartRolloutRequest>) -> Reply<Rollout> {
        unary(async {
            rollouts::start(&self.catalog, &self.herald, access(&request)?, request.into_inner()).await
        })
        .await
    }

    async fn steer_rollout(&self, request: Request<SteerRolloutRequest>) -> Reply<Rollout> {
        unary(async {
            rollouts::steer(&self.catalog, &self.herald, access(&request)?, request.into_inner()).await
        })
        .await
    }

    async fn get_rollout(&self, request: Request<GetRolloutRequest>) -> Reply<Rollout> {
        unary(rollouts::get(&self.catalog, &request.get_ref().tag)).await
    }

    async fn get_fleet(&self, request: Request<GetFleetRequest>) -> Reply<Stream<Posting>> {
        answer(async { fleet::postings(&self.catalog, request.into_inner().tag).await.map(listed) }).await
    }

    async fn list_hooks(&self, request: Request<ListHooksRequest>) -> Reply<Stream<SiteHook>> {
        answer(async { fleet::hooks(&self.catalog, &request.get_ref().image).await.map(listed) }).await
    }

    async fn ask_site(&self, request: Request<AskSiteRequest>) -> Reply<ChoreOutcome> {
        unary(async { fleet::ask(&self.catalog, &self.gate, access(&request)?, request.into_inner()).await })
            .await
    }

    async fn report_chore(&self, request: Request<ReportChoreRequest>) -> Reply<ReportReply> {
        unary(async {
            fleet::take_outcome(&self.catalog, access(&request)?, request.into_inner())
                .await
                .map(|()| ReportReply {})
        })
        .await
    }

    async fn retire_site(&self, request: Request<RetireSiteRequest>) -> Reply<Retirement> {
        unary(async { fleet::retire(&self.catalog, access(&request)?, request.into_inner()).await }).await
    }

    async fn draft_release(&self, request: Request<DraftReleaseRequest>) -> Reply<ReleaseDraft> {
        unary(async { tags::draft_release(&self.catalog, access(&request)?, request.into_inner()).await })
            .await
    }

    async fn get_releases(&self, request: Request<GetReleasesRequest>) -> Reply<Releases> {
        unary(tags::releases_of(&self.catalog, request.into_inner())).await
    }

    async fn sync(&self, request: Request<SyncRequest>) -> Reply<SyncReply> {
        let hello = hello::heard(request.metadata());
        unary(async {
            library::sync_library(&self.catalog, access(&request)?, hello, request.into_inner()).await
        })
        .await
    }

    async fn announce(&self, request: Request<Streaming<Announcement>>) -> Reply<Stream<AnnounceReply>> {
        answer(async {
            let access = access(&request)?;
            let (catalog, gate, sites) = (self.catalog.clone(), self.gate.clone(), self.sites.clone());
            Ok(streamed(|replies| {
                take_announcement(catalog, gate, sites, access, request.into_inner(), replies)
            }))
        })
        .await
    }

    async fn is_leased(&self, request: Request<IsLeasedRequest>) -> Reply<IsLeasedReply> {
        unary(async { library::leased(&self.catalog, access(&request)?, request.into_inner()).await }).await
    }

    async fn deliver(&self, request: Request<DeliverRequest>) -> Reply<Stream<DeliverEvent>> {
        answer(async {
            let access = access(&request)?;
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
            let access = access(&request)?;
            Ok(streamed(|replies| self.planning.clone().send_plan(access, request.into_inner(), replies)))
        })
        .await
    }

    async fn get_overlap(&self, request: Request<GetOverlapRequest>) -> Reply<Overlap> {
        unary(async { self.planning.overlap(access(&request)?, request.into_inner()).await }).await
    }

    async fn get_depots(&self, _: Request<GetDepotsRequest>) -> Reply<Depots> {
        unary(async { Ok(Depots { depots: self.depots.clone() }) }).await
    }

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportReply> {
        unary(async {
            self.deliveries.take_report(access(&request)?, request.into_inner()).await?;
            Ok(ReportReply {})
        })
        .await
    }

    async fn get_boot_order(&self, request: Request<GetBootOrderRequest>) -> Reply<KnownBootOrder> {
        unary(self.catalog.read(move |txn| boots::nearest(txn, request.get_ref().image.parse()?))).await
    }

    async fn keep_boot_order(&self, request: Request<KeepBootOrderRequest>) -> Reply<KeepBootOrderReply> {
        unary(async {
            let (image, order) =
                (request.get_ref().image.parse()?, BootOrder::decode(&request.get_ref().order)?);
            self.catalog
                .run(move |catalog| boots::keep(catalog, image, &order))
                .await
                .map(|()| KeepBootOrderReply {})
        })
        .await
    }

    async fn arrange_relay(&self, request: Request<ArrangeRelayRequest>) -> Reply<Relay> {
        unary(async { self.deliveries.arrange_relay(access(&request)?, request.into_inner()).await }).await
    }

    async fn check_grant(&self, request: Request<CheckGrantRequest>) -> Reply<Grant> {
        unary(async { self.deliveries.grant(access(&request)?, request.into_inner()).await }).await
    }

    async fn check_peer(&self, request: Request<CheckPeerRequest>) -> Reply<CheckPeerReply> {
        unary(async {
            self.gate.check_standing(&Some(request.get_ref().peer.parse()?)).await?;
            Ok(CheckPeerReply {})
        })
        .await
    }

    async fn attend(&self, request: Request<Streaming<Heartbeat>>) -> Reply<Stream<Job>> {
        answer(async {
            let access = access(&request)?;
            let built_in = matches!(Caller::of(&request).peer, Peer::Itself(_));
            let (hello, mut heartbeats) = (hello::heard(request.metadata()), request.into_inner());
            let attendance = self.daemons.register(access, hello, built_in, &mut heartbeats).await?;
            Ok(streamed(|jobs| attendance.run(heartbeats, jobs)))
        })
        .await
    }

    async fn backup(&self, _: Request<BackupRequest>) -> Reply<Stream<CatalogRows>> {
        answer(async {
            let catalog = self.catalog.settled().await?.clone();
            Ok(streamed(|replies| admin::send_catalog(catalog, replies)))
        })
        .await
    }

    async fn check(&self, _: Request<CheckRequest>) -> Reply<CheckReply> {
        unary(async { admin::check_catalog(self.catalog.settled().await?).await }).await
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeReply> {
        unary(async {
            let enrolled =
                self.credentials.revoke_name(&access(&request)?, request.get_ref().name.parse()?).await?;
            Ok(RevokeReply { enrolled })
        })
        .await
    }

    async fn revoke_certificate(
        &self,
        request: Request<RevokeCertificateRequest>,
    ) -> Reply<CertificateSummary> {
        let RevokeCertificateRequest { name, serial } = request.get_ref();
        unary(async { self.credentials.revoke_one(&access(&request)?, name.parse()?, serial.parse()?).await })
            .await
    }

    async fn list_certificates(
        &self,
        _: Request<ListCertificatesRequest>,
    ) -> Reply<Stream<CertificateSummary>> {
        answer(async { self.credentials.list().await.map(listed) }).await
    }

    async fn invite(&self, request: Request<InviteRequest>) -> Reply<InviteReply> {
        unary(async { self.credentials.invite(&access(&request)?, request.into_inner()).await }).await
    }

    async fn set_quota(&self, request: Request<Quota>) -> Reply<Quota> {
        unary(async { admin::set_quota(&self.catalog, &access(&request)?, request.into_inner()).await }).await
    }

    async fn list_quotas(&self, _: Request<ListQuotasRequest>) -> Reply<Stream<Quota>> {
        answer(async { admin::list_quotas(&self.catalog).await.map(listed) }).await
    }
}
