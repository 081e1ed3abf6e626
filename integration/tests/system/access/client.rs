//! A gRPC client that shares no code with the programs' own, so it makes none of their checks before it calls.

use std::{net::SocketAddr, path::Path, sync::Arc};

use blockferry_common::net::{SITE_HOST, Stream};
use blockferry_integration::PATIENCE;
use futures::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use prost::Message;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio::{net::TcpStream, runtime::Runtime};
use tokio_rustls::TlsConnector;
use tonic::{
    Request, Status, Streaming,
    client::Grpc,
    transport::{Channel, Endpoint},
};
use tonic_prost::ProstCodec;

pub(super) struct Client {
    channel: Channel,
    runtime: Arc<Runtime>,
    link: Option<String>,
    hello: Option<String>,
}

impl Client {
    pub(super) fn plain(address: SocketAddr) -> Self {
        Self::new(address, None)
    }

    /// Trusts `authority`, whoever wrote the credentials that it shows.
    pub(super) fn tls(address: SocketAddr, authority: &Path, credentials: Option<&Path>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(authority).unwrap()).unwrap();
        #[allow(deprecated, reason = "ring is the one provider that the programs are built with")]
        let config = ClientConfig::builder().with_root_certificates(roots);
        let config = match credentials {
            Some(path) => {
                let (own, key) = (CertificateDer::from_pem_file(path), PrivateKeyDer::from_pem_file(path));
                config.with_client_auth_cert(vec![own.unwrap()], key.unwrap()).unwrap()
            }
            None => config.with_no_client_auth(),
        };
        Self::new(address, Some(Arc::new(config).into()))
    }

    fn new(address: SocketAddr, tls: Option<TlsConnector>) -> Self {
        let connector = tower::service_fn(move |_| {
            let tls = tls.clone();
            async move {
                let socket = TcpStream::connect(address).await?;
                socket.set_nodelay(true)?;
                let stream: Box<dyn Stream> = match tls {
                    Some(tls) => Box::new(tls.connect(SITE_HOST.try_into().unwrap(), socket).await?),
                    None => Box::new(socket),
                };
                std::io::Result::Ok(TokioIo::new(stream))
            }
        });
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
        let channel = runtime.block_on(async { endpoint.connect_with_connector_lazy(connector) });
        Self { channel, runtime: runtime.into(), link: None, hello: None }
    }

    /// The same connection, naming this link in its calls.
    pub(super) fn on_link(&self, transfer: &str, source: &str, destination: &str) -> Self {
        let link = Some(format!("{transfer} 1 {source} {destination}"));
        Self { channel: self.channel.clone(), runtime: self.runtime.clone(), link, hello: self.hello.clone() }
    }

    /// The same, with this hello in its calls.
    pub(super) fn saying(self, hello: Option<&str>) -> Self {
        Self { hello: hello.map(Into::into), ..self }
    }

    /// Makes a call of any kind with one message, and returns the first of the answer.
    pub(super) fn call<R: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<Option<R>, Status> {
        self.start(method, stream::iter([request]))?.read()
    }

    /// Sends these messages, and leaves the call open as if more were to come.
    pub(super) fn open<R: Message + Default + 'static>(
        &self,
        method: &str,
        requests: Vec<impl Message + 'static>,
    ) -> Result<Replies<R>, Status> {
        self.start(method, stream::iter(requests).chain(stream::pending()))
    }

    /// A method is `package.Service/Method`, where Blockferry's package may be left out.
    pub(super) fn start<M: Message + 'static, R: Message + Default + 'static>(
        &self,
        method: &str,
        requests: impl futures::Stream<Item = M> + Send + 'static,
    ) -> Result<Replies<R>, Status> {
        let path =
            if method.contains('.') { format!("/{method}") } else { format!("/blockferry.v1.{method}") };
        let (mut grpc, mut request) = (Grpc::new(self.channel.clone()), Request::new(requests));
        if let Some(link) = &self.link {
            request.metadata_mut().insert("ferry-link", link.parse().unwrap());
        }
        if let Some(hello) = &self.hello {
            request.metadata_mut().insert("ferry-hello", hello.parse().unwrap());
        }
        let response = patiently(&self.runtime, async {
            grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
            grpc.streaming(request, path.parse().unwrap(), ProstCodec::<M, R>::default()).await
        });
        Ok(Replies { stream: response?.into_inner(), runtime: self.runtime.clone() })
    }
}

pub(super) struct Replies<R> {
    stream: Streaming<R>,
    runtime: Arc<Runtime>,
}

impl<R> Replies<R> {
    pub(super) fn read(&mut self) -> Result<Option<R>, Status> {
        patiently(&self.runtime, self.stream.message())
    }

    pub(super) fn read_all(mut self) -> Result<Vec<R>, Status> {
        std::iter::from_fn(|| self.read().transpose()).collect()
    }
}

fn patiently<T>(runtime: &Runtime, answer: impl Future<Output = T>) -> T {
    runtime.block_on(async { tokio::time::timeout(PATIENCE, answer).await }).expect("a call is answered")
}
