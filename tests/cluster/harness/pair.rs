//! Go's server and ours side by side, for tests that take Go's answer as the right one.

use std::fmt::Debug;

use tonic::{Code, Response, Status};

use super::{Client, Cluster, Go, Kind, Ours, VolumeServer, VolumeServerBuilder};

/// Each has a master of its own, so the two can hold volumes of the same ids.
pub struct Pair {
    pub go: VolumeServer,
    pub ours: VolumeServer,
    pub go_cluster: Cluster,
    pub our_cluster: Cluster,
}

impl Pair {
    pub fn start() -> Self {
        Self::start_with(|server| server)
    }

    /// Both set up alike: `Pair::start_with(|server| server.flags(["-max=2"]))`.
    pub fn start_with(configure: impl Fn(VolumeServerBuilder) -> VolumeServerBuilder) -> Self {
        let start = |kind: Kind| {
            let cluster = Cluster::start();
            (configure(cluster.volume_server(kind)).start(), cluster)
        };
        let ((go, go_cluster), (ours, our_cluster)) = (start(Go), start(Ours));
        Self { go, ours, go_cluster, our_cluster }
    }

    /// Does the same to both.
    pub fn each(&mut self, mut act: impl FnMut(&mut VolumeServer)) {
        act(&mut self.go);
        act(&mut self.ours);
    }

    /// Asks both the same, asserts that they agree, and returns the answer.
    #[track_caller]
    pub fn same<T: PartialEq + Debug>(&self, what: &str, ask: impl Fn(&VolumeServer) -> T) -> T {
        let (go, ours) = (ask(&self.go), ask(&self.ours));
        assert!(go == ours, "{what}\n  Go: {go:?}\nours: {ours:?}");
        ours
    }

    /// Makes one call to both, which must give the same answer or the same code.
    #[track_caller]
    pub fn call<Q: Clone + Debug, A: PartialEq + Debug>(
        &self,
        method: impl AsyncFnOnce(&mut Client, Q) -> Result<Response<A>, Status> + Copy,
        request: Q,
    ) -> Result<A, Code> {
        let what = format!("{request:?}");
        self.same(&what, |server| server.rpc().call(method, request.clone()).map_err(|status| status.code()))
    }

    /// Makes a call that both must refuse with the same code, and with `words` in the message.
    #[track_caller]
    pub fn refused<Q: Clone + Debug, A: Debug>(
        &self,
        method: impl AsyncFnOnce(&mut Client, Q) -> Result<Response<A>, Status> + Copy,
        request: Q,
        words: &str,
    ) {
        self.same(&format!("{request:?}"), |server| match server.rpc().call(method, request.clone()) {
            Err(status) if status.message().contains(words) => status.code(),
            other => panic!("{:?} should refuse {request:?} with {words:?}, but gave {other:?}", server.kind),
        });
    }
}
