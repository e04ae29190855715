//! `ScrubVolume`.

use tonic::Status;

use super::Result;
use crate::{
    format::VolumeId,
    metrics,
    node::{Node, NodeError},
    proto::volume_server_pb::*,
    volume::{Access, Depth, JobError},
};

pub(super) async fn volumes(node: &Node, request: ScrubVolumeRequest) -> Result<ScrubVolumeResponse> {
    let named = |&id| {
        node.store().volume(VolumeId(id)).map_err(|_| Status::unknown(format!("volume id {id} not found")))
    };
    let volumes: Vec<_> = match &request.volume_ids[..] {
        [] => node.store().volumes().values().map(|mounted| mounted.volume.clone()).collect(),
        ids => ids.iter().map(named).collect::<Result<_>>()?,
    };

    let mut report = ScrubVolumeResponse::default();
    for volume in volumes {
        let findings = match node.scrub(&volume, depth(&request)?).await {
            // Scrubbing a whole server takes hours, in which volumes come and go.
            Err(NodeError::Job(JobError::Closed(_))) if request.volume_ids.is_empty() => continue,
            other => other?,
        };
        report.total_volumes += 1;
        report.total_files += findings.rows;
        report.broken_volume_ids.extend((!findings.flaws.is_empty()).then_some(volume.id().0));
        report.details.extend(findings.flaws.iter().map(|flaw| format!("volume {}: {flaw}", volume.id())));
    }
    metrics::maintenance::record_scrub(request.mode().as_str_name(), report.broken_volume_ids.len());

    if request.mark_broken_volumes_readonly {
        let mut outcome = Ok(());
        for &id in &report.broken_volume_ids {
            outcome = outcome.and(node.mark(VolumeId(id), Access::ReadOnly, true).await);
            report.details.push(format!("volume {id} is now read-only"));
        }
        outcome?;
    }
    Ok(report)
}

/// The modes that read data differ only for encoded volumes, and only those have checksum files.
fn depth(request: &ScrubVolumeRequest) -> Result<Depth> {
    match request.mode() {
        VolumeScrubMode::Index => Ok(Depth::Index),
        VolumeScrubMode::Full | VolumeScrubMode::Local | VolumeScrubMode::Reads => Ok(Depth::Data),
        VolumeScrubMode::Unknown | VolumeScrubMode::Checksum => {
            Err(Status::unknown(format!("unsupported volume scrub mode {}", request.mode)))
        }
    }
}
