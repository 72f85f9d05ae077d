//! Decoding answers stripe by stripe, in constant memory.

use std::{
    fmt,
    io::{self, Read},
};

use super::{
    Retrieval,
    capacity::{
        Capacity,
        decoding::{Decoding, Place},
    },
    ramp::Ramp,
};
use crate::{
    kernel::Kernel,
    matrix::Matrix,
    plan::{Plan, Scheme},
};

/// Why answers cannot be decoded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The set of servers is not one that decodes.
    #[error("decoding needs the answers of exactly {needed} of the servers that were asked")]
    Servers {
        /// How many answers it needs.
        needed: usize,
    },
    /// An answer is too short or too long.
    #[error("an answer does not have the length that its query asks for")]
    Length,
    /// An answer is wrong. This counts as a failed verification.
    #[error("the padding of a decoded path is not zero")]
    Padding,
    /// Reading an answer or passing on a block failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Turns the answers of one set of servers into the [outputs](Retrieval::outputs) of a retrieval.
///
/// Its work does not depend on which blocks were wanted.
pub struct Decoder {
    plan: Plan,
    kernel: Kernel,
    method: Method,
    /// The number of sums in each answer.
    sums: Vec<usize>,
    outputs: usize,
    decoded: Vec<u8>,
    scratch: Vec<u8>,
}

enum Method {
    All,
    Ramp(Matrix),
    Capacity(Vec<Decoding>),
}

impl Decoder {
    pub(super) fn new(
        retrieval: &Retrieval,
        kernel: Kernel,
        servers: &[usize],
    ) -> Result<Self, DecodeError> {
        let plan = retrieval.plan;
        let needed = plan.answers_needed();
        let asked = |&server: &usize| server < plan.servers && retrieval.sums(server) > 0;
        let ascending = servers.is_sorted_by(|a, b| a < b);
        if servers.len() != needed || !ascending || !servers.iter().all(asked) {
            return Err(DecodeError::Servers { needed });
        }
        let method = match plan.scheme {
            Scheme::All => Method::All,
            Scheme::Ramp => Method::Ramp(Ramp::new(&plan).decoding(servers)),
            Scheme::Capacity => {
                let capacity = Capacity::new(&plan);
                let lookups = retrieval.wanted.iter().zip(&retrieval.unmixings);
                let decoding = |(&wanted, unmixing)| capacity.decoding(wanted, unmixing);
                Method::Capacity(lookups.map(decoding).collect())
            }
        };
        Ok(Self {
            plan,
            kernel,
            method,
            sums: servers.iter().map(|&j| retrieval.sums(j)).collect(),
            outputs: retrieval.outputs().len(),
            decoded: Vec::new(),
            scratch: Vec::new(),
        })
    }

    /// Decodes whole answers, one for each of the decoder's servers, and returns the Merkle path
    /// of each output.
    ///
    /// `sink` gets the number of an output and its next bytes, padding included, a stripe at a
    /// time. Each answer is read to its end.
    pub fn decode(
        &mut self,
        answers: &mut [impl Read],
        mut sink: impl FnMut(usize, &[u8]) -> io::Result<()>,
    ) -> Result<Vec<Vec<u8>>, DecodeError> {
        let mut parts = vec![Vec::new(); answers.len()];
        for stripe in self.plan.stripes().iter() {
            self.read(answers, stripe.width, &mut parts)?;
            for (output, bytes) in self.stripe(stripe.width, &parts)?.enumerate() {
                sink(output, bytes)?;
            }
        }
        self.read(answers, self.path_width(), &mut parts)?;
        for answer in answers {
            if io::copy(&mut answer.take(1), &mut io::sink())? > 0 {
                return Err(DecodeError::Length);
            }
        }
        self.paths(&parts)
    }

    /// Decodes one of the plan's [stripes](Plan::stripes), of which each answer has `width` bytes
    /// for each of its sums. Gives that stripe of each output.
    pub fn stripe(
        &mut self,
        width: usize,
        parts: &[impl AsRef<[u8]>],
    ) -> Result<impl Iterator<Item = &[u8]>, DecodeError> {
        let parts: Vec<&[u8]> = parts.iter().map(AsRef::as_ref).collect();
        let expected = self.sums.iter().map(|sums| sums.saturating_mul(width));
        if !parts.iter().map(|part| part.len()).eq(expected) {
            return Err(DecodeError::Length);
        }
        let stripe_bytes = width * self.plan.segments;
        self.decoded.clear();
        self.decoded.resize(self.outputs * stripe_bytes, 0);
        if width > 0 {
            self.combine(width, &parts);
        }
        let decoded = &self.decoded;
        Ok((0..self.outputs).map(move |output| &decoded[output * stripe_bytes..][..stripe_bytes]))
    }

    /// Decodes what follows the last stripe in each answer: the Merkle path of each output.
    pub fn paths(&mut self, parts: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, DecodeError> {
        let path_bytes = self.plan.shape().path_bytes();
        let mut paths = Vec::new();
        for padded in self.stripe(self.path_width(), parts)? {
            let (path, padding) = padded.split_at(path_bytes);
            if padding.iter().any(|&byte| byte != 0) {
                return Err(DecodeError::Padding);
            }
            paths.push(path.to_vec());
        }
        Ok(paths)
    }

    fn path_width(&self) -> usize {
        self.plan.shape().path_bytes().div_ceil(self.plan.segments)
    }

    fn read(
        &self,
        answers: &mut [impl Read],
        width: usize,
        parts: &mut [Vec<u8>],
    ) -> Result<(), DecodeError> {
        for ((answer, part), sums) in answers.iter_mut().zip(parts).zip(&self.sums) {
            part.resize(sums * width, 0);
            answer
                .read_exact(part)
                .map_err(|error| match error.kind() {
                    io::ErrorKind::UnexpectedEof => DecodeError::Length,
                    _ => error.into(),
                })?;
        }
        Ok(())
    }

    fn combine(&mut self, width: usize, parts: &[&[u8]]) {
        let slice = |answer: usize, sum: usize| &parts[answer][sum * width..][..width];
        let stripes = self.decoded.chunks_exact_mut(width * self.plan.segments);
        for (output, stripe) in stripes.enumerate() {
            match &self.method {
                Method::All => stripe.copy_from_slice(slice(0, output)),
                Method::Ramp(decoding) => {
                    let values = (0..parts.len()).map(|answer| slice(answer, output));
                    decoding.apply(self.kernel, values, stripe.chunks_exact_mut(width));
                }
                Method::Capacity(lookups) => {
                    let value = |Place { server, sum }| {
                        slice(server, self.sums[server] / lookups.len() * output + sum)
                    };
                    lookups[output].decode(self.kernel, value, &mut self.scratch, stripe);
                }
            }
        }
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder")
            .field("plan", &self.plan)
            .finish_non_exhaustive()
    }
}
