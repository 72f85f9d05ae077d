//! One blocking writer, several request bodies.

use std::io::{self, Write};

use bytes::Bytes;
use futures_util::{Stream, stream};
use tokio::sync::{mpsc, oneshot};

/// The chunks, of about 1 MiB at most, by which one server may lag behind the others.
const CHUNKS_AHEAD: usize = 8;

/// Only `None` ends a body. A channel that just closes cuts it, whatever became of the writer.
struct Tee {
    senders: Vec<mpsc::Sender<Option<Bytes>>>,
    bytes: u64,
}

impl Write for Tee {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::copy_from_slice(bytes);
        self.senders
            .retain(|sender| sender.blocking_send(Some(chunk.clone())).is_ok());
        if self.senders.is_empty() {
            return Err(io::Error::other("every server has stopped reading"));
        }
        self.bytes += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The writer's result, with the number of bytes that it wrote.
pub type Produced<T> = oneshot::Receiver<anyhow::Result<(T, u64)>>;

/// Runs `produce` on a thread, and gives `copies` streams of what it writes. Its result is ready
/// before any of them ends.
pub fn spawn<T: Send + 'static>(
    copies: usize,
    produce: impl FnOnce(&mut dyn Write) -> anyhow::Result<T> + Send + 'static,
) -> (Vec<impl Stream<Item = io::Result<Bytes>>>, Produced<T>) {
    let (senders, receivers): (_, Vec<_>) =
        (0..copies).map(|_| mpsc::channel(CHUNKS_AHEAD)).unzip();
    let (done, produced) = oneshot::channel();
    tokio::task::spawn_blocking(move || {
        let mut tee = Tee { senders, bytes: 0 };
        let outcome = produce(&mut tee).map(|value| (value, tee.bytes));
        let is_whole = outcome.is_ok();
        if done.send(outcome).is_ok() && is_whole {
            tee.senders
                .retain(|sender| sender.blocking_send(None).is_ok());
        }
    });
    let body = |mut receiver: mpsc::Receiver<Option<Bytes>>| {
        stream::poll_fn(move |context| {
            receiver.poll_recv(context).map(|item| match item {
                Some(chunk) => chunk.map(Ok),
                None => Some(Err(io::Error::other(
                    "the input could not be read to its end",
                ))),
            })
        })
    };
    (receivers.into_iter().map(body).collect(), produced)
}
