//! The contract's methods, each with the least role that may call it.

use blockferry_common::net::{Caller, Peer, Role};
use blockferry_proto::{status::answer, tracker_server::Tracker, *};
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
        answer(async {
            self.authorize(&request, Role::Reader).await?;
            let reference = request.into_inner().reference;
            Ok(Response::new(
                self.read(move |txn| txn.resolve(&reference).and_then(|image| txn.describe(image)))
                    .await?
                    .into(),
            ))
        })
        .await
    }

    async fn list_images(&self, request: Request<ListImagesRequest>) -> Reply<Stream<Image>> {
        answer(async {
            self.authorize(&request, Role::Reader).await?;
            Ok(listed(self.read(|txn| txn.describe_all()).await?))
        })
        .await
    }

    async fn list_sites(&self, request: Request<ListSitesRequest>) -> Reply<Stream<SiteSummary>> {
        answer(async {
            self.authorize(&request, Role::Reader).await?;
            Ok(listed(self.sites().await?))
        })
        .await
    }

    async fn get_matrix(&self, request: Request<GetMatrixRequest>) -> Reply<Stream<Cluster>> {
        answer(async {
            self.authorize(&request, Role::Reader).await?;
            self.matrix().await
        })
        .await
    }

    async fn list_tags(&self, request: Request<ListTagsRequest>) -> Reply<Stream<Tag>> {
        answer(async {
            self.authorize(&request, Role::Reader).await?;
            let name = request.into_inner().name.map(|name| name.parse()).transpose()?;
            Ok(listed(self.read(move |txn| txn.tags(name.as_ref())).await?))
        })
        .await
    }

    async fn move_tag(&self, request: Request<MoveTagRequest>) -> Reply<TagMove> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(self.point_tag(access, request.into_inner()).await?))
        })
        .await
    }

    async fn sync(&self, request: Request<SyncRequest>) -> Reply<SyncReply> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(self.sync_library(access, request.into_inner()).await?))
        })
        .await
    }

    async fn announce(&self, request: Request<Streaming<Announcement>>) -> Reply<Stream<AnnounceReply>> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(streamed(|replies| self.clone().take_announcement(access, request.into_inner(), replies)))
        })
        .await
    }

    async fn is_leased(&self, request: Request<IsLeasedRequest>) -> Reply<IsLeasedReply> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(self.leased(access, request.into_inner()).await?))
        })
        .await
    }

    async fn deliver(&self, request: Request<DeliverRequest>) -> Reply<Stream<DeliverEvent>> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(streamed(|replies| self.clone().follow_transfer(access, request.into_inner(), replies)))
        })
        .await
    }

    async fn plan(&self, request: Request<PlanRequest>) -> Reply<Stream<PlanPart>> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(streamed(|replies| self.clone().send_plan(access, request.into_inner(), replies)))
        })
        .await
    }

    async fn get_overlap(&self, request: Request<GetOverlapRequest>) -> Reply<Overlap> {
        answer(async {
            let access = self.authorize(&request, Role::Site).await?;
            Ok(Response::new(self.overlap(access, request.into_inner()).await?))
        })
        .await
    }

    async fn report(&self, request: Request<ReportRequest>) -> Reply<ReportReply> {
        answer(async {
            let access = self.authorize(&request, Role::Site).await?;
            self.take_report(access, request.into_inner()).await?;
            Ok(Response::new(ReportReply {}))
        })
        .await
    }

    async fn check_grant(&self, request: Request<CheckGrantRequest>) -> Reply<Grant> {
        answer(async {
            let access = self.authorize(&request, Role::Publisher).await?;
            Ok(Response::new(self.grant(access, request.into_inner()).await?))
        })
        .await
    }

    async fn check_peer(&self, request: Request<CheckPeerRequest>) -> Reply<CheckPeerReply> {
        answer(async {
            self.authorize(&request, Role::Site).await?;
            self.check_standing(&Some(request.get_ref().peer.parse()?)).await?;
            Ok(Response::new(CheckPeerReply {}))
        })
        .await
    }

    async fn attend(&self, request: Request<Streaming<Heartbeat>>) -> Reply<Stream<Job>> {
        answer(async {
            let access = self.authorize(&request, Role::Site).await?;
            let built_in = matches!(Caller::of(&request).peer, Peer::Itself(_));
            let mut heartbeats = request.into_inner();
            let attendance = self.register(access, built_in, &mut heartbeats).await?;
            Ok(streamed(|jobs| attendance.run(heartbeats, jobs)))
        })
        .await
    }

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Stream<CatalogRows>> {
        answer(async {
            self.authorize(&request, Role::Admin).await?;
            Ok(streamed(|replies| self.clone().send_catalog(replies)))
        })
        .await
    }

    async fn check(&self, request: Request<CheckRequest>) -> Reply<CheckReply> {
        answer(async {
            self.authorize(&request, Role::Admin).await?;
            Ok(Response::new(self.check_catalog().await?))
        })
        .await
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Reply<RevokeReply> {
        answer(async {
            let access = self.authorize(&request, Role::Admin).await?;
            let enrolled = self.revoke_name(&access, request.into_inner().name.parse()?).await?;
            Ok(Response::new(RevokeReply { enrolled }))
        })
        .await
    }
}
