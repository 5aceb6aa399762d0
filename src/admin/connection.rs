//! Accepts clients, up to a number that leaves the node file descriptors for its own work.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::serve::Listener;
use futures_util::{Stream, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::transport::server::Connected;

use super::authority::Mender;

/// On each listener, so that clients on TCP cannot crowd out those on the Unix socket.
const MOST_CONNECTIONS: usize = 256;

pub struct Connection<S> {
    stream: S,
    mender: Option<Mender>,
    _place: OwnedSemaphorePermit,
}

/// The connections of `listener`, each with a copy of `mender`. One too many is closed at once.
pub fn accept<L: Listener>(
    listener: L,
    mender: Option<Mender>,
) -> impl Stream<Item = io::Result<Connection<L::Io>>> {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    stream::unfold(listener, move |mut listener| {
        let (places, mender) = (places.clone(), mender.clone());
        async move {
            loop {
                let (stream, _) = listener.accept().await;
                match places.clone().try_acquire_owned() {
                    Ok(_place) => {
                        return Some((Ok(Connection { stream, mender, _place }), listener));
                    }
                    Err(_) => {
                        tracing::warn!("refused an admin client: {MOST_CONNECTIONS} are connected")
                    }
                }
            }
        }
    })
}

impl<S: AsyncRead + Unpin> AsyncRead for Connection<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if let Some(mender) = &mut self.mender {
            mender.mend(&mut buffer.filled_mut()[before..]);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Connection<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S> Connected for Connection<S> {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use tokio::io::AsyncReadExt;
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    #[tokio::test]
    async fn a_client_over_the_limit_is_turned_away_until_another_leaves() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let mut incoming = Box::pin(accept(listener, None));
        let mut held = Vec::new();
        for _ in 0..MOST_CONNECTIONS {
            TcpStream::connect(address).await.unwrap();
            held.push(incoming.next().await);
        }

        let mut refused = TcpStream::connect(address).await.unwrap();
        let was_accepted = tokio::select! {
            _ = incoming.next() => true,
            _ = refused.read_u8() => false,
        };
        assert!(!was_accepted);

        held.pop();
        TcpStream::connect(address).await.unwrap();
        assert!(incoming.next().await.is_some());
    }
}
