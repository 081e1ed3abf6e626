//! `tracker serve`.

use blockferry_agent::{Agent, Daemon, DaemonOptions, Library};
use blockferry_common::{
    durable,
    failure::{Kind, Result},
    holding::LibraryName,
    names::SiteName,
    net::{self, Address, Credentials, Listener, MAX_MESSAGE, Role},
    time::Timestamp,
};
use blockferry_proto::{analysis_server::AnalysisServer, tracker_server::TrackerServer};
use futures::future::OptionFuture;
use tonic::{Request, codec::CompressionEncoding, service::interceptor::InterceptedService};

use super::{
    Session,
    session::{ADDRESS, DEFAULT_SITE, open_service},
};
use crate::{
    authority::{self, Authority, LONGEST_LIFE, OwnAuthority},
    catalog::{DaemonRow, LEASE},
    service::Service,
    web,
};

/// Run the tracker and, on the same port, the production site's agent
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tracker serve --data prod\n  tracker serve --data /var/lib/blockferry --listen 0.0.0.0:7420 --tls"
)]
pub(super) struct Serve {
    #[arg(long, default_value = "127.0.0.1:7420", value_name = "ADDR", help = "Where to listen")]
    listen: String,

    /// Also serve a read-only web page and /metrics here, to whoever may call the tracker, and /health to anyone
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,

    /// The name of the tracker's own site, whose library is DIR/library [default: production]
    #[arg(long, value_name = "NAME")]
    site: Option<SiteName>,

    /// Require mutual TLS, with credentials from `tracker enroll`
    #[arg(long, conflicts_with = "insecure")]
    tls: bool,

    #[command(flatten)]
    authority: OwnAuthority,
    #[command(flatten)]
    daemon: DaemonOptions,
}

impl Serve {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let data = session.data()?;
        let root = data.join("library");
        let remembered =
            Library::existing(&root, self.site.as_ref())?.map(|library| library.name().site.clone());
        let site = self.site.or(remembered).map_or_else(|| DEFAULT_SITE.parse(), Ok)?;
        let tls = self.tls || self.authority.is_given();
        let authority =
            if tls { Some(Authority::open(&data, &self.authority)?) } else { Authority::existing(&data)? };
        let itself = tls.then(|| authority::identity(site.clone(), Role::Site, LONGEST_LIFE));
        let credentials = authority
            .as_ref()
            .zip(itself.as_ref())
            .map(|(authority, itself)| Credentials::from_pem(&authority.issue(itself, true)?));
        let service = Service { itself, ..open_service(&data, site.clone(), authority)? };
        let (credentials, insecure) = (credentials.transpose()?, self.daemon.insecure);
        let listener = Listener::bind(&self.listen, credentials.clone(), insecure).await?;
        let page = match &self.http {
            Some(address) => Some(
                Listener::bind(address, credentials, insecure)
                    .await
                    .map_err(|failure| failure.during("--http"))?,
            ),
            None => None,
        };
        let url = listener.url();
        durable::write("tracker.address", &data.join(ADDRESS), format!("{url}\n").as_bytes(), 0o644)?;

        let library = Library::open(&root, Some(&site), &site)?;
        register(&service, library.name())?;
        let daemon = Daemon::new(Agent::new(library, listener.dialer()), None, &self.daemon)?;
        let tracker = TrackerServer::new(service.clone())
            .max_decoding_message_size(MAX_MESSAGE)
            .send_compressed(CompressionEncoding::Zstd);
        let (health, health_service) = tonic_health::server::health_reporter();
        health.set_serving::<TrackerServer<Service>>().await;
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(blockferry_proto::DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let failed =
            |error: &dyn std::fmt::Display| Kind::Other.because(format!("the server failed: {error}"));
        let readers = {
            let service = service.clone();
            move |request: Request<()>| Ok(service.admit_reader(&request).map(|()| request)?)
        };
        let server = net::server()
            .add_service(InterceptedService::new(tracker, readers.clone()))
            .add_service(InterceptedService::new(AnalysisServer::new(service.clone()), readers.clone()))
            .add_service(daemon.service())
            .add_service(InterceptedService::new(health_service, readers.clone()))
            .add_service(InterceptedService::new(
                reflection().build_v1().map_err(|error| failed(&error))?,
                readers.clone(),
            ))
            .add_service(InterceptedService::new(
                reflection().build_v1alpha().map_err(|error| failed(&error))?,
                readers,
            ))
            .serve_with_incoming(listener.incoming());
        let page = page.map(|page| web::serve(page, service.clone(), insecure));
        tokio::select! {
                    Some(stopped) = OptionFuture::from(page) => stopped.map_err(|error| failed(&error)),
        stopped = server => stopped.map_err(|error| failed(&error)),
                    failure = daemon.run(|| session.output.listening(&url)) => Err(failure),
                    never = service.keep_up() => match never {},
                }
    }
}

/// Makes the tracker's own site live before the first call is taken, so that no push can come too early for it.
fn register(service: &Service, library: &LibraryName) -> Result<()> {
    let daemon = DaemonRow {
        address: Some(Address::Tracker),
        live_until: Timestamp::now() + LEASE,
        connection: uuid::Uuid::nil(),
        tags_revision: 0,
        capacity: None,
    };
    service.catalog.attend(&service.itself, library, &daemon, true)
}
