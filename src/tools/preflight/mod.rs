//! `preflight`: whether a server could take over with this command line, and Go take its place again afterwards.
//!
//! It runs beside the live server, so it takes no lock, listens on no port, and sees the directories through a
//! disk that refuses every change.

mod cluster;
mod directories;
mod findings;
mod settings;
mod volumes;
mod way_back;

use std::process::ExitCode;

use self::findings::{Findings, Level, Subject};
use super::{ToolError, arguments::Preflight, complain};
use crate::config::{self, ConfigError, Settings};

pub(super) fn run(arguments: &Preflight) -> ExitCode {
    let mut findings = Findings::default();
    let outcome = match config::from_arguments(arguments.flags.iter().cloned()) {
        Ok(settings) => examine(&settings, &mut findings).map(|()| findings.exit_status()),
        Err(error @ ConfigError::Information(_)) => return error.report(),
        Err(error) => {
            findings.add(Level::Blocker, Subject::Flags, &error);
            Ok(error.exit_status())
        }
    };
    let printed = outcome.and_then(|status| Ok(findings.print(arguments.json).map(|()| status)?));
    ExitCode::from(printed.unwrap_or_else(complain))
}

fn examine(settings: &Settings, findings: &mut Findings) -> Result<(), ToolError> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(ToolError::Runtime)?;
    settings::check_flags(settings, findings);
    let security = settings::check_security(&settings.security, findings);
    let folders = directories::check(settings, findings)?;
    let cluster =
        security.and_then(|security| runtime.block_on(cluster::check(settings, &security, findings)));
    let holdings = volumes::check(&folders, cluster.as_ref().map(|cluster| &*cluster.choice), findings)?;
    if let Some(cluster) = &cluster {
        runtime.block_on(cluster.check_object_stores(&holdings.objects, findings));
        way_back::check(settings, cluster, &holdings, findings);
    } else {
        findings.add(Level::NoWayBack, Subject::WayBack, "it cannot be judged without the cluster's release");
    }
    Ok(())
}
