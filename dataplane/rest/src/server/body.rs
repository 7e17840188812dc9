//! Takes in the bodies of requests, within limits on size, time and the memory that they hold together.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{EXPECT, HeaderMap};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use orrery_model::Error;
use orrery_model::document::ITEM_BYTES_MAX;
use orrery_model::error::substatus;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::Limits;

/// The largest item, with room for system properties and some white space.
pub const BYTES_MAX: usize = ITEM_BYTES_MAX + (64 << 10);
/// So much of a refused body is read and dropped, because most clients send all of it before they listen.
const DISCARDED_BYTES_MAX: u64 = 16 << 20;

pub struct Bodies {
    budget: Semaphore,
    timeout: Duration,
}

/// A whole body. It holds its share of the budget until it is dropped.
#[derive(Default)]
pub struct Received<'a> {
    pub bytes: Bytes,
    _share: Option<SemaphorePermit<'a>>,
}

impl Bodies {
    pub fn new(limits: &Limits) -> Bodies {
        Bodies { budget: Semaphore::new(limits.buffered_bytes_max), timeout: limits.body_timeout }
    }

    /// Reads the body of a request that was admitted, and drops that of one that was not.
    pub async fn take<T>(
        &self,
        admitted: Result<T, Error>,
        headers: &HeaderMap,
        mut body: Incoming,
    ) -> Result<(T, Received<'_>), Error> {
        if body.is_end_stream() {
            return Ok((admitted?, Received::default()));
        }
        let refusal = match admitted {
            Ok(_) if body.size_hint().lower() > BYTES_MAX as u64 => too_large(),
            Ok(admitted) => match timeout(self.timeout, self.read(&mut body)).await {
                Ok(Ok(received)) => return Ok((admitted, received)),
                Ok(Err(refusal)) => refusal,
                Err(_) => return Err(self.too_slow()),
            },
            Err(refusal) => refusal,
        };
        // A client that asked whether to send the body is listening.
        if !headers.contains_key(EXPECT) && body.size_hint().lower() <= DISCARDED_BYTES_MAX {
            let _ = timeout(self.timeout, discard(body)).await;
        }
        Err(refusal)
    }

    async fn read(&self, body: &mut Incoming) -> Result<Received<'_>, Error> {
        let (mut bytes, mut held) = (BytesMut::new(), None);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Error::bad_request(format!("The request's body is broken: {error}.")))?;
            let Ok(data) = frame.into_data() else { continue };
            if bytes.len() + data.len() > BYTES_MAX {
                return Err(too_large());
            }
            let mut permit = self.budget.try_acquire_many(data.len() as u32).map_err(|_| {
                Error::throttled(substatus::OVERLOADED, 100, "This node is taking in too many large requests.")
            })?;
            if let Some(earlier) = held.take() {
                permit.merge(earlier);
            }
            held = Some(permit);
            if bytes.is_empty() && body.is_end_stream() {
                return Ok(Received { bytes: data, _share: held });
            }
            bytes.extend_from_slice(&data);
        }
        Ok(Received { bytes: bytes.freeze(), _share: held })
    }

    fn too_slow(&self) -> Error {
        Error::new(408, format!("The request's body did not arrive within {:?}. Nothing was done.", self.timeout))
    }
}

async fn discard(mut body: Incoming) {
    let mut bytes = 0;
    while bytes <= DISCARDED_BYTES_MAX
        && let Some(Ok(frame)) = body.frame().await
    {
        bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
    }
}

/// Applications look for the first sentence, which is Azure's.
fn too_large() -> Error {
    Error::new(413, format!("Request size is too large. The limit is {} MB.", ITEM_BYTES_MAX >> 20))
}
