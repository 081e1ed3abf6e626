//! The contract's methods, each with the least role that may call it.

use blockferry_common::net::{Caller, Peer, Role};
use blockferry_proto::{tracker_server::Tracker, *};
use tonic::{Request, Response, Status, Streaming};

use super::{Service, Stream, listed, streamed};

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Tracker for Service {
    type ListImagesStream = Stream<Image>;
    type ListSitesStream = Stream<SiteSummary>;
    type GetMatrixStream = Stream<Cluster>;
    type ListTagsStream = Stream<Tag>;
    type AnnounceStream = Stream<AnnounceReply>;
    type DeliverStream = Stream<DeliverEvent>;
    type PlanStream = Stream<PlanPart>;
    type AttendStream = Stream<Job>;
    type BackupStream = Stream<CatalogRows>;

    async fn get_image(&self, request: Request<GetImageRequest>) -> Reply<Image> {
        self.authorize(&request, Role::Reader).await?;
        let reference = request.into_inner().reference;
        Ok(Response::new(
            self.read(move |txn| txn.resolve(&reference).and_then(|image| txn.describe(image))).await?.into(),
        ))
    }

    async fn list_images(&self, request: Request<ListImagesRequest>) -> Reply<Stream<Image>> {
        self.authorize(&request, Role::Reader).await?;
        Ok(listed(self.read(|txn| txn.describe_all()).await?))
    }

    async fn list_sites(&self, request: Request<ListSitesRequest>) -> Reply<Stream<SiteSummary>> {
        self.authorize(&request, Role::Reader).await?;
        Ok(listed(self.sites().await?))
    }

    async fn get_matrix(&self, request: Request<GetMatrixRequest>) -> Reply<Stream<Cluster>> {
        self.authorize(&request, Role::Reader).await?;
        Ok(self.matrix().await?)
    }

    async fn list_tags(&self, request: Request<ListTagsRequest>) -> Reply<Stream<Tag>> {
        self.authorize(&request, Role::Reader).await?;
        let name = request.into_inner().name.map(|name| name.parse()).transpose()?;
        Ok(listed(self.read(move |txn| txn.tags(name.as_ref())).await?))
    }

    async fn move_tag(&self, request: Request<MoveTagRequest>) -> Reply<TagMove> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(Response::new(self.point_tag(access, request.into_inner()).await?))
    }

    async fn sync(&self, request: Request<SyncRequest>) -> Reply<SyncReply> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(Response::new(self.sync_library(access, request.into_inner()).await?))
    }

    async fn announce(&self, request: Request<Streaming<Announcement>>) -> Reply<Stream<AnnounceReply>> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(streamed(|replies| self.clone().take_announcement(access, request.into_inner(), replies)))
    }

    async fn is_leased(&self, request: Request<IsLeasedRequest>) -> Reply<IsLeasedReply> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(Response::new(self.leased(access, request.into_inner()).await?))
    }

    async fn deliver(&self, request: Request<DeliverRequest>) -> Reply<Stream<DeliverEvent>> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(streamed(|replies| self.clone().follow_transfer(access, request.into_inner(), replies)))
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Reply<Stream<PlanPart>> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(streamed(|replies| self.clone().send_plan(access, request.into_inner(), replies)))
    }

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportReply> {
        let access = self.authorize(&request, Role::Site).await?;
        self.take_report(access, request.into_inner()).await?;
        Ok(Response::new(ReportReply {}))
    }

    async fn check_grant(&self, request: Request<CheckGrantRequest>) -> Reply<Grant> {
        let access = self.authorize(&request, Role::Publisher).await?;
        Ok(Response::new(self.grant(access, request.into_inner()).await?))
    }

    async fn check_peer(&self, request: Request<CheckPeerRequest>) -> Reply<CheckPeerReply> {
        self.authorize(&request, Role::Site).await?;
        self.check_standing(&Some(request.get_ref().peer.parse()?)).await?;
        Ok(Response::new(CheckPeerReply {}))
    }

    async fn attend(&self, request: Request<Streaming<Heartbeat>>) -> Reply<Stream<Job>> {
        let access = self.authorize(&request, Role::Site).await?;
        let built_in = matches!(Caller::of(&request).peer, Peer::Itself(_));
        let mut heartbeats = request.into_inner();
        let attendance = self.register(access, built_in, &mut heartbeats).await?;
        Ok(streamed(|jobs| attendance.run(heartbeats, jobs)))
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Stream<CatalogRows>> {
        self.authorize(&request, Role::Admin).await?;
        Ok(streamed(|replies| self.clone().send_catalog(replies)))
    }

    async fn check(&self, request: Request<CheckRequest>) -> Reply<CheckReply> {
        self.authorize(&request, Role::Admin).await?;
        Ok(Response::new(self.check_catalog().await?))
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeReply> {
        let access = self.authorize(&request, Role::Admin).await?;
        let enrolled = self.revoke_name(&access, request.into_inner().name.parse()?).await?;
        Ok(Response::new(RevokeReply { enrolled }))
    }
}
