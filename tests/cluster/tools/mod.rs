//! Tests that need programs besides `weed`. `scripts/test` installs those and turns the `external-tools` feature on.

mod browser;
mod clouds;
mod pprof;
mod prometheus;

use std::sync::Arc;

use crate::harness::*;

fn start(sandbox: &Arc<Sandbox>, program: &str, args: impl IntoIterator<Item: ToString>) -> Process {
    let mut command = sandbox.command(program);
    Process::spawn(sandbox, program, command.args(args.into_iter().map(|arg| arg.to_string())))
}
