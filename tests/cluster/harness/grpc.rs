//! Blocking gRPC calls.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tonic::{
    Response, Status, Streaming,
    transport::{Channel, Endpoint},
};

use super::PATIENCE;

#[allow(clippy::all)]
mod generated {
    pub mod master_pb {
        tonic::include_proto!("master_pb");
    }
    pub mod remote_pb {
        tonic::include_proto!("remote_pb");
    }
    pub mod volume_server_pb {
        tonic::include_proto!("volume_server_pb");
    }
}

pub use generated::{master_pb, remote_pb, volume_server_pb as pb};

pub type Client = pb::volume_server_client::VolumeServerClient<Channel>;

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
        Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a runtime")
    });
    RUNTIME.block_on(future)
}

/// Calls a volume server, on a new connection each time so that restarts do not matter.
///
/// ```ignore
/// let status = server.rpc().call(Client::volume_status, pb::VolumeStatusRequest { volume_id: 1 })?;
/// ```
#[derive(Clone)]
pub struct Rpc(Endpoint);

impl Rpc {
    /// Without TLS, to `host:port`.
    pub fn plain(address: &str) -> Self {
        Self::to(Endpoint::from_shared(format!("http://{address}")).expect("an address"))
    }

    pub fn to(endpoint: Endpoint) -> Self {
        Self(endpoint.timeout(PATIENCE))
    }

    /// For the clients of other services, inside [`block_on`].
    pub fn channel(&self) -> Channel {
        self.0.connect_lazy()
    }

    /// A call with one answer.
    pub fn call<Q, A>(
        &self,
        method: impl AsyncFnOnce(&mut Client, Q) -> Result<Response<A>, Status>,
        request: Q,
    ) -> Result<A, Status> {
        block_on(async { Ok(method(&mut self.client(), request).await?.into_inner()) })
    }

    /// A call with a stream of answers, read to its end.
    pub fn stream<Q, A>(
        &self,
        method: impl AsyncFnOnce(&mut Client, Q) -> Result<Response<Streaming<A>>, Status>,
        request: Q,
    ) -> Result<Vec<A>, Status> {
        block_on(async {
            let mut client = self.client();
            let mut stream = method(&mut client, request).await?.into_inner();
            let mut answers = Vec::new();
            while let Some(answer) = stream.message().await? {
                answers.push(answer);
            }
            Ok(answers)
        })
    }

    fn client(&self) -> Client {
        Client::new(self.channel()).max_decoding_message_size(usize::MAX)
    }
}
