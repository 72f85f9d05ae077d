//! Request bodies, bounded in size and time.

use std::{
    error::Error,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{BoxError, extract::Request};
use bytes::Bytes;
use futures_util::StreamExt;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Sleep, sleep, timeout};
use tpir_core::problem::ProblemKind;

use super::ApiError;

/// A request extension: the time that [`read_body`] allows.
#[derive(Clone, Copy)]
pub(super) struct BodyTimeout(pub Duration);

/// Reads a whole body of at most `limit` bytes, within `--body-timeout`.
///
/// A body that is streamed instead has only `--idle-timeout`: see [`body_error`].
pub async fn read_body(request: Request, limit: u64) -> Result<Bytes, ApiError> {
    let too_long = || {
        let detail = format!("the body is longer than the limit of {limit} bytes");
        ApiError::new(ProblemKind::OverLimit, detail)
    };
    if request.body().size_hint().lower() > limit {
        return Err(too_long());
    }
    let allowed = request.extensions().get::<BodyTimeout>();
    let allowed = allowed.map_or(Duration::MAX, |timeout| timeout.0);
    let mut chunks = request.into_body().into_data_stream();
    let read = async {
        // Grown as bytes arrive: a Content-Length costs its sender nothing.
        let mut body = Vec::new();
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|error| body_error(&error))?;
            if (body.len() + chunk.len()) as u64 > limit {
                return Err(too_long());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    };
    timeout(allowed, read).await.unwrap_or_else(|_| {
        let detail = format!("the body did not arrive within {allowed:?}");
        Err(ApiError::new(ProblemKind::RequestTimeout, detail))
    })
}

/// The problem to report when reading a body failed, however the error has been wrapped since.
pub fn body_error(error: &(dyn Error + 'static)) -> ApiError {
    let mut causes = std::iter::successors(Some(error), |error| (*error).source());
    match causes.find_map(|cause| cause.downcast_ref::<Stalled>()) {
        Some(stalled) => ApiError::new(ProblemKind::RequestTimeout, stalled.to_string()),
        None => ApiError::new(ProblemKind::BadRequest, "the body was cut short"),
    }
}

#[derive(Debug, thiserror::Error)]
#[error("nothing more of the body arrived for {0:?}")]
struct Stalled(Duration);

/// A body that fails when its sender pauses too long, and records whether it was read to its end.
pub(super) struct WatchedBody {
    inner: Incoming,
    idle_timeout: Duration,
    pause: Option<Pin<Box<Sleep>>>,
    unread: Arc<AtomicBool>,
}

impl WatchedBody {
    pub fn new(inner: Incoming, idle_timeout: Duration, unread: Arc<AtomicBool>) -> Self {
        unread.store(!inner.is_end_stream(), Ordering::Relaxed);
        Self {
            inner,
            idle_timeout,
            pause: None,
            unread,
        }
    }
}

impl Body for WatchedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.inner).poll_frame(context) {
            self.pause = None;
            if frame.is_none() || self.inner.is_end_stream() {
                self.unread.store(false, Ordering::Relaxed);
            }
            return Poll::Ready(frame.map(|frame| frame.map_err(Into::into)));
        }
        let limit = self.idle_timeout;
        let pause = self.pause.get_or_insert_with(|| Box::pin(sleep(limit)));
        ready!(pause.as_mut().poll(context));
        Poll::Ready(Some(Err(Stalled(limit).into())))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
