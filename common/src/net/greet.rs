//! The listener's side of a handshake, which shows who is calling.

use std::io;

use rustls::{AlertDescription::CertificateExpired, Error::AlertReceived, server::Acceptor};
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;

use super::{Accepted, Credentials, Identity, Meter, Peer, clock, party::HTTP_2, pulse::Pulse};

const TLS_HANDSHAKE: u8 = 0x16;

pub(super) async fn greet(socket: TcpStream, credentials: Option<Credentials>) -> io::Result<Accepted> {
    let mut first = [0];
    socket.peek(&mut first).await?;
    let meter = Meter::default();
    let socket = meter.attach(socket)?;
    let credentials = match credentials {
        Some(credentials) if first == [TLS_HANDSHAKE] => credentials,
        wanted => {
            let peer = if wanted.is_some() { Peer::Stranger } else { Peer::Trusted };
            return Ok(Accepted::new(Box::new(Pulse::accepted(socket)), peer, meter));
        }
    };
    let hello = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
    // A browser or curl shows TLS's own refusal. A gRPC client, which offers only HTTP/2, often shows no more than
    // "connection closed", so it is let in to be told the dates.
    let is_grpc = hello.client_hello().alpn().is_some_and(|offered| offered.eq([HTTP_2]));
    let config = if is_grpc { credentials.server_at_any_time } else { credentials.server };
    let stream = hello.into_stream(config).await.map_err(name_the_clock)?;
    let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let peer = certificate.and_then(|der| {
        let identity = Identity::in_certificate(der).ok()?;
        Some(
            clock::check_dates(der, &identity.name)
                .map_or_else(Peer::Untimely, |()| Peer::Certified(identity)),
        )
    });
    if let Some(Peer::Untimely(failure)) = &peer {
        tracing::info!("refusing a caller: {failure}");
    }
    Ok(Accepted::new(Box::new(Pulse::accepted(stream)), peer.unwrap_or(Peer::Stranger), meter))
}

fn name_the_clock(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(AlertReceived(CertificateExpired)) => io::Error::other(clock::refused_by_caller()),
        _ => error,
    }
}
