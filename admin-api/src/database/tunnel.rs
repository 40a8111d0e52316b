//! Carries the driver's connections to a server, over TLS where that is asked for.
//!
//! The driver has its own rules for certificates, which are not libpq's and cannot be replaced. So it talks in
//! the clear to a socket of this process's, and the TLS is the one that the nodes use too.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use mcx_postgres::{Options, Server, Use};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy, split},
    net::{TcpStream, UnixListener, UnixStream},
};
use tokio_rustls::TlsConnector;

/// The message `SSLRequest` of Postgres's protocol.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const CONNECT_DEADLINE: Duration = Duration::from_secs(10);

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// Gives what the driver is to take for the directory of the server's socket. It is in Linux's abstract
/// namespace, so no file is made.
pub fn open(options: Arc<Options>, server: Server) -> Result<String> {
    let directory = format!("\0mcx-admin-{}", hex::encode(super::random::<8>()));
    let listener = UnixListener::bind(format!("{directory}/.s.PGSQL.{}", server.port))?;
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((driver, _)) => drop(tokio::spawn(carry(driver, options.clone(), server.clone()))),
                // No file descriptor is free, for now.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(directory)
}

async fn carry(mut driver: UnixStream, options: Arc<Options>, server: Server) -> Result<()> {
    // Another process must not get the use of this one's certificate.
    ensure!(driver.peer_cred()?.pid().and_then(|pid| u32::try_from(pid).ok()) == Some(std::process::id()));
    let connecting = tokio::time::timeout(CONNECT_DEADLINE, connect(&options, &server));
    match connecting.await.context("it does not answer").flatten() {
        Ok(stream) => {
            let ((mut from_driver, mut to_driver), (mut from_server, mut to_server)) =
                (driver.split(), split(stream));
            // It ends with either side, since a frozen server would never close its own.
            tokio::select! {
                copied = copy(&mut from_driver, &mut to_server) => copied?,
                copied = copy(&mut from_server, &mut to_driver) => copied?,
            };
        }
        Err(why) => {
            driver.write_all(&error_response(&format!("{why:#}"))).await?;
            // Closing with the driver's greeting unread would discard that answer.
            copy(&mut driver, &mut tokio::io::sink()).await?;
        }
    }
    Ok(())
}

async fn connect(options: &Options, server: &Server) -> Result<Box<dyn Stream>> {
    let mut socket = match server.address {
        Some(address) => TcpStream::connect(SocketAddr::from((address, server.port))).await?,
        None => TcpStream::connect((&*server.host, server.port)).await?,
    };
    socket.set_nodelay(true)?;
    if options.encryption == Use::Never {
        return Ok(Box::new(socket));
    }
    if !options.starts_with_tls {
        socket.write_all(&SSL_REQUEST).await?;
        let answer = socket.read_u8().await?;
        if answer != b'S' {
            ensure!(answer == b'N', "it does not take the connection");
            ensure!(options.encryption == Use::Preferred, "it does not offer TLS");
            return Ok(Box::new(socket));
        }
    }
    let name = ServerName::try_from(server.host.clone()).context("its host name cannot be used for TLS")?;
    Ok(Box::new(TlsConnector::from(options.tls.clone()).connect(name, socket).await?))
}

/// The message `ErrorResponse`, with the code for a connection that could not be made.
fn error_response(why: &str) -> Vec<u8> {
    let fields = format!("SFATAL\0VFATAL\0C08001\0M{}\0\0", why.replace('\0', " "));
    let length = (size_of::<u32>() + fields.len()) as u32;
    [&b"E"[..], &length.to_be_bytes(), fields.as_bytes()].concat()
}
