//! Drops clients that stall or trickle while they read a response.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

/// A stream whose writes fail once its peer has used up its credit of time.
///
/// Waiting for the peer spends credit, and each byte that it takes earns some back. Time in which
/// there is nothing to send costs nothing, so a slow scan is never held against a client.
pub(super) struct Paced<S> {
    inner: S,
    credit: Duration,
    max_credit: Duration,
    min_bytes_per_second: u64,
    /// Runs while a write is blocked, and ends when the credit does.
    blocked: Option<Pin<Box<Sleep>>>,
}

impl<S> Paced<S> {
    pub fn new(inner: S, longest_pause: Duration, min_bytes_per_second: u64) -> Self {
        Self {
            inner,
            credit: longest_pause,
            max_credit: longest_pause,
            min_bytes_per_second,
            blocked: None,
        }
    }

    fn account(
        &mut self,
        context: &mut Context<'_>,
        write: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(written) = write? else {
            let credit = self.credit;
            let blocked = self.blocked.get_or_insert_with(|| Box::pin(sleep(credit)));
            ready!(blocked.as_mut().poll(context));
            let cause = "the client reads too slowly";
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, cause)));
        };
        if let Some(blocked) = self.blocked.take() {
            self.credit = blocked.deadline().saturating_duration_since(Instant::now());
        }
        let earned = Duration::from_secs_f64(written as f64 / self.min_bytes_per_second as f64);
        self.credit = (self.credit + earned).min(self.max_credit);
        Poll::Ready(Ok(written))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Paced<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Paced<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.inner).poll_write(context, bytes);
        self.account(context, write)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.inner).poll_write_vectored(context, slices);
        self.account(context, write)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
